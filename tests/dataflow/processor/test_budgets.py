"""Budgets by the hour, and the smaller one that takes over."""

import numpy as np
import pytest

from benchmarks.shared_labels import serve_versions
from tests.support.processors import ProcessorDriver


def spend(driver, seconds, events_a_second, step=20):
    labels = 0
    for _ in range(round(seconds / step)):
        driver.now += step
        labels += driver.work(round(events_a_second * step))
    return labels


@pytest.mark.parametrize(
    ("budget", "labels", "period"),
    [("500/hour", 500, 3600), ("300 / minute", 300, 60), ("2000/day", 2000, 86_400)],
)
def test_a_rate_holds_through_swings_a_burst_a_backlog_and_a_restart(budget, labels, period):
    driver = ProcessorDriver(budget=budget, grid_size=100)
    low, step = 6 * labels / period, period / 120
    spent = [spend(driver, period, traffic, step) for traffic in (low, 10 * low, low)]

    burst = spend(driver, period / 2, low, step) + driver.work(100 * labels)
    spent.append(burst + spend(driver, period / 2, low, step))

    before = spend(driver, period / 2, low, step)
    driver.restart()
    spent.append(before + spend(driver, period / 2, low, step))

    driver.now += 5 * period
    driver.restart()
    backlog = sum(driver.work(3 * labels) for _ in range(10))
    spent.append(backlog + spend(driver, period, low, step))

    assert spent == pytest.approx([labels] * 6, rel=0.1)
    assert driver.report.update.status == "certified"


def test_two_versions_spend_little_more_than_one_even_on_unrelated_scores():
    rng = np.random.default_rng(0)
    columns = rng.random((2, 80_000))
    labels = rng.random(80_000) < columns.mean(axis=0)
    asked = serve_versions(columns, labels, grid_size=100)[0]
    # Apart they would ask for 8,000. The binomial's five standard deviations are 350.
    assert 4000 < asked < 1.3 * 4000 + 350


def test_restarting_again_and_again_earns_no_labels():
    driver, spent = ProcessorDriver(budget="500/hour", grid_size=100), 0
    for _ in range(30):
        spent += spend(driver, 60, 5)
        driver.restart()
    assert spent <= 1.1 * 250


def test_the_monitor_budget_takes_over_and_still_sees_drift():
    driver = ProcessorDriver(budget=0.3, monitor_budget=0.03, fallback=0.9, grid_size=1000)
    while not driver.report.monitoring:
        driver.work(1000)
        assert driver.sent < 100_000
    assert (1 - driver.report.update.threshold) ** 2 / 2 > 0.075, "it eased off too soon"
    assert driver.work(30_000) == pytest.approx(900, rel=0.15)

    driver.turned = 0.5
    while driver.report.update.generation == 1:
        driver.work(1000)
        assert driver.sent < 200_000
    update = driver.report.update
    assert (update.status, update.threshold, update.fallback) == ("drifted", 0.9, True)
    assert driver.work(3000) > 600
    while driver.report.update.fallback:
        driver.work(1000)
        assert driver.sent < 300_000
    assert driver.report.update.status == "certified"
    assert driver.report.update.threshold <= 0.9
