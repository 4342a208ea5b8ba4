"""`make mutants` is too slow for every run, but its list must keep up with the code."""

import pytest

from scripts.mutants import CHECKOUT, MUTANTS


@pytest.mark.parametrize("file", MUTANTS)
def test_each_mutant_changes_one_place(file):
    source = (CHECKOUT / "rcps_ops" / "core" / file).read_text()
    assert [fault for fault, old, _ in MUTANTS[file] if source.count(old) != 1] == []
