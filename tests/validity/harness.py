"""Count the runs that ever publish an unsafe threshold, against a known true risk.

The target always sits just below the risk of one grid point: the hardest case to get right.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from rcps_ops import Calibrator, make_risk
from tests.validity.stopping import most_failures, run_until_decided

RUNS = 800
ALPHA = 0.1
MOST_UNSAFE = most_failures(RUNS, ALPHA)


@dataclass
class World:
    risk: object
    draw: object
    """(rng, n) -> (items, labels)"""
    true_risk: object


def binary_world(
    distort=lambda chance: chance, true_risk=lambda t: (1 - t) ** 2 / 2, boundary=0.56
):
    """The paper's simulation: the chance of a positive is uniform. `distort` makes the score."""

    def draw(rng, count):
        chance = rng.random(count)
        return distort(chance), rng.random(count) < chance

    return World(
        make_risk("false_positive", true_risk(boundary) - 1e-9, grid_size=100), draw, true_risk
    )


def population_world(population, near=0.25, grid_size=100):
    probe = population.make_risk(near, grid_size)
    curve = probe.curve(population.items, population.labels)
    target = curve[np.flatnonzero(curve > near)[-1]] - 1e-9
    return World(
        population.make_risk(target, grid_size),
        lambda rng, count: population.take(rng.integers(len(population.labels), size=count)),
        dict(zip(probe.thresholds, curve, strict=True)).__getitem__,
    )


def instantly(rng, label):
    return 0


def run(world, seed, *, delay=instantly, make=Calibrator, rounds=6, events=200, **options):
    """The highest true risk of a run's thresholds. `delay` is in rounds, None for never."""
    rng = np.random.default_rng(seed)
    calibrator = make(world.risk, confidence=1 - ALPHA, seed=seed, **{"budget": 0.3, **options})
    due, worst = defaultdict(dict), 0.0
    for now in range(rounds):
        items, labels = world.draw(rng, events)
        ids = np.arange(now * events, (now + 1) * events)
        requests = calibrator.observe(items, ids, deadline=now + 3)
        worst = max(worst, world.true_risk(calibrator.threshold))
        for row, event_id in zip(requests.rows, requests.ids, strict=True):
            if (wait := delay(rng, labels[row])) is not None:
                due[now + wait][event_id] = labels[row]
        calibrator.settle(list(due[now]), list(due[now].values()))
        if delay is errors_never:
            calibrator.expire(now)
        worst = max(worst, world.true_risk(calibrator.threshold))
    return worst


def errors_slow(rng, label):
    return int(rng.exponential(0.6 if label else 6))


def errors_never(rng, label):
    return 0 if label else None


def highest_risks(world, **options):
    """As shares of the target."""

    def share(seed):
        return run(world, seed, **options) / world.risk.target

    return np.array(run_until_decided(share, RUNS, ALPHA, fails=lambda share: share > 1))


def assert_valid(shares, useful=0.3):
    assert np.sum(shares > 1) <= MOST_UNSAFE
    assert np.median(shares) >= useful, "it stayed too near the safe end to prove anything"
