import sys

import pytest

from rcps_ops.cli import main
from tests.support.needs import needs_torch


def simulate(directory, *flags):
    return main(
        ["simulate", "--trials", "2", "--max-labels", "150", "--output", str(directory), *flags]
    )


def policies_in(output):
    return [line.split()[0] for line in output.splitlines() if line.count("%") == 1]


def test_runs_five_policies_and_draws_three_figures(tmp_path, capsys):
    needs_torch()
    assert simulate(tmp_path / "new") == 0
    output = capsys.readouterr().out
    assert policies_in(output) == ["all", "uniform", "pretrain", "learned", "auto"]
    figures = list((tmp_path / "new").iterdir())
    assert len({figure.read_bytes() for figure in figures}) == 3
    for figure in figures:
        assert figure.read_bytes().startswith(b"\x89PNG")
        assert str(figure) in output


def test_without_torch_it_says_so_and_runs_the_other_four(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    assert simulate(tmp_path) == 0
    output, errors = capsys.readouterr()
    assert policies_in(output) == ["all", "uniform", "pretrain", "auto"]
    assert 'pip install ".[torch]"' in errors


def test_without_matplotlib_it_stops_before_the_trials(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert simulate(tmp_path) == 1
    output, errors = capsys.readouterr()
    assert not output
    assert 'pip install ".[plots]"' in errors


@pytest.mark.parametrize(
    "flags", [("--trials", "1"), ("--max-labels", "0"), ("--seed", "-1"), ("--output", __file__)]
)
def test_names_a_wrong_flag(tmp_path, capsys, flags):
    assert simulate(tmp_path, *flags) == 2
    assert flags[0] in capsys.readouterr().err
