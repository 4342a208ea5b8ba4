"""Budgets by the hour, and the smaller one that takes over."""

import pytest

from tests.support.controllers import Office


def spend(office, seconds, events_a_second, step=20):
    labels = 0
    for _ in range(round(seconds / step)):
        office.now += step
        labels += office.work(round(events_a_second * step))
    return labels


@pytest.mark.parametrize(
    ("budget", "labels", "period"),
    [("500/hour", 500, 3600), ("300 / minute", 300, 60), ("2000/day", 2000, 86_400)],
)
def test_a_rate_holds_through_swings_a_burst_a_backlog_and_a_restart(budget, labels, period):
    office = Office(budget=budget, grid_size=100)
    low, step = 6 * labels / period, period / 120
    spent = [spend(office, period, traffic, step) for traffic in (low, 10 * low, low)]

    burst = spend(office, period / 2, low, step) + office.work(100 * labels)
    spent.append(burst + spend(office, period / 2, low, step))

    before = spend(office, period / 2, low, step)
    office.restart()
    spent.append(before + spend(office, period / 2, low, step))

    office.now += 5 * period
    office.restart()
    backlog = sum(office.work(3 * labels) for _ in range(10))
    spent.append(backlog + spend(office, period, low, step))

    assert spent == pytest.approx([labels] * 6, rel=0.1)
    assert office.report.update.status == "certified"


def test_restarting_again_and_again_earns_no_labels():
    office, spent = Office(budget="500/hour", grid_size=100), 0
    for _ in range(30):
        spent += spend(office, 60, 5)
        office.restart()
    assert spent <= 1.1 * 250


def test_the_monitor_budget_takes_over_and_still_sees_drift():
    office = Office(budget=0.3, monitor_budget=0.03, fallback=0.8, grid_size=1000)
    while not office.report.monitoring:
        office.work(1000)
        assert office.sent < 100_000
    assert (1 - office.report.update.threshold) ** 2 / 2 > 0.075, "it eased off too soon"
    assert office.work(30_000) == pytest.approx(900, rel=0.15)

    office.turned = 0.5
    while office.report.update.generation == 1:
        office.work(1000)
        assert office.sent < 200_000
    update = office.report.update
    assert (update.status, update.threshold, update.fallback) == ("drifted", 0.8, True)
    assert office.work(3000) > 600
    assert (office.report.update.status, office.report.update.fallback) == ("certified", False)
