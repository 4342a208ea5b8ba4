"""The claims of benchmarks/README.md, on fewer trials. Each allows three standard errors."""

import functools

import numpy as np
import pytest

from benchmarks import label_efficiency
from benchmarks.label_efficiency_cases import (
    FILE_CASES,
    SIMULATED_CASES,
    hidden_cause_population,
)
from rcps_ops.evaluation.simulation import Outcomes, run_trials
from tests.support.needs import CHECKOUT, needs_torch, shared_data

DATA = CHECKOUT.parent / "shared" / "data"


@functools.cache
def population(case):
    if case in SIMULATED_CASES:
        return SIMULATED_CASES[case]()
    shared_data(FILE_CASES[case].file)
    return FILE_CASES[case].population(DATA)


def slack(case, policy, labels, trials):
    return run_trials(population(case), policy, [labels], trials).slack_at(labels)


def assert_at_most(estimate, reference, factor=1):
    error = np.hypot(estimate[1], factor * reference[1])
    assert estimate[0] <= factor * reference[0] + 3 * error


def test_auto_on_the_papers_simulation():
    auto = run_trials(population("simulation"), "auto", [1200, 2500], 100)
    assert_at_most(auto.slack_at(2500), (0.012, 0))
    assert_at_most(auto.slack_at(1200), slack("simulation", "all", 2500, 60))
    assert auto.share_labelled <= 1.05 * 0.3


@pytest.mark.parametrize("case", ["census-fp", "census-fn"])
def test_auto_needs_under_half_the_labels_on_census(case):
    assert_at_most(slack(case, "auto", 1200, 40), slack(case, "all", 2500, 40))


def test_a_miscalibrated_model_costs_auto_little():
    auto, everything = (slack("miscalibrated", policy, 2500, 30) for policy in ("auto", "all"))
    assert_at_most(auto, everything, factor=1.15)


def test_features_that_the_scores_lack_save_labels():
    needs_torch()
    run = functools.partial(run_trials, hidden_cause_population(20_000), stops=[1200], budget=0.05)
    predictor = "benchmarks.feature_network:FeatureNetwork"
    helped = run("learned", trials=10, predictor=predictor).slack_at(1200)
    unhelped = run("all", trials=60).slack_at(1200)
    # The gap is about six standard errors.
    assert unhelped[0] - helped[0] > 2 * np.hypot(helped[1], unhelped[1])


@pytest.mark.parametrize("case", FILE_CASES)
def test_the_default_grid_costs_at_most_a_thousandth(case):
    shared_data(FILE_CASES[case].file)
    assert label_efficiency.grid_costs(FILE_CASES[case], DATA, [FILE_CASES[case].target]) <= 0.001


def test_labels_to_match_reads_a_known_curve():
    def outcomes(width):
        stops = [400, 1000, 2500]
        slacks = np.outer([0.9, 1.1] * 50, width / np.sqrt(stops))
        return Outcomes(stops, slacks, slacks, slacks, np.zeros(100, bool))

    for width in (0.5, 1.2):
        labels, error = label_efficiency.labels_to_match(outcomes(width), outcomes(1), 2500)
        assert labels == pytest.approx(2500 * width**2)
        assert error / labels == pytest.approx(2 * 0.01 * 2**0.5, rel=0.2)


def test_the_benchmark_prints_its_tables_and_draws(tmp_path, capsys):
    needs_torch()
    label_efficiency.main(["--cases", "simulation", "--trials", "2", "--images", str(tmp_path)])
    assert capsys.readouterr().out.count("| simulation |") == 5
    assert len(list(tmp_path.glob("*.png"))) == 4
