"""The drift detector: quick after a shift, quiet without one, and safe again afterwards."""

import numpy as np
import pytest

from rcps_ops import Calibrator, make_risk
from tests.validity.stopping import most_failures

RUNS = 200
RISK = make_risk("false_positive", 0.1, grid_size=200)


class Stream:
    """The paper's simulation, in which a share of the positives can turn negative."""

    def __init__(self, seed, **options):
        self.calibrator = Calibrator(RISK, budget=0.5, seed=seed, **options)
        self.rng = np.random.default_rng(seed)
        self.turned = 0.0

    def true_risk(self):
        flagged = 1 - self.calibrator.threshold
        return flagged**2 / 2 + self.turned * (flagged - flagged**2 / 2)

    def shift_risk_to(self, risk):
        flagged = 1 - self.calibrator.threshold
        self.turned = (risk - flagged**2 / 2) / (flagged - flagged**2 / 2)

    def ask(self, labels, **options):
        scores = self.rng.random(2 * labels)
        requests = self.calibrator.observe(scores, **options)
        chances = scores[requests.rows] * (1 - self.turned)
        return np.array(requests.ids), self.rng.random(len(chances)) < chances

    def label(self, count):
        ids, labels = self.ask(count)
        self.calibrator.settle(ids, labels)
        return len(ids)

    def labels_until_alarm(self, step):
        spent = 0
        while not self.calibrator.progress.drift_alarms and spent < 20_000:
            spent += self.label(step)
        return spent


@pytest.mark.parametrize(("risk", "most_labels"), [(0.2, 400), (0.15, 1200)])
def test_a_jump_is_seen_soon_and_the_next_generation_is_safe(risk, most_labels):
    delays, unsafe = [], 0
    for seed in range(RUNS):
        stream = Stream(seed)
        stream.label(800)
        stream.shift_risk_to(risk)
        delays.append(stream.labels_until_alarm(most_labels // 6))
        calibrator = stream.calibrator
        assert (calibrator.generation, calibrator.status, calibrator.threshold) == (2, "drifted", 1)
        stream.label(400)
        assert calibrator.status == "certified"
        unsafe += stream.true_risk() > 0.1
    print(f"jump to {risk}: median {np.median(delays)} labels; {unsafe} runs ended unsafe")
    assert np.median(delays) <= most_labels
    assert unsafe <= most_failures(RUNS, 0.05)


@pytest.mark.parametrize("is_troubled", [False, True])
def test_no_shift_raises_no_alarm(is_troubled):
    alarms = 0
    for seed in range(RUNS):
        stream, late = Stream(seed), ([], [])
        asked = now = 0
        while asked < 10_000:
            ids, labels = stream.ask(2150, deadline=now + 2)
            asked, now = asked + len(ids), now + 1
            if is_troubled:
                # The errors come first, which is what could mislead a detector.
                is_late = labels & (stream.rng.random(len(ids)) < 0.97)
                stream.calibrator.settle(*late)
                late = ids[is_late], labels[is_late]
                ids, labels = ids[~labels], labels[~labels]
            stream.calibrator.settle(ids, labels)
            stream.calibrator.expire(now - 1)
        alarms += stream.calibrator.progress.drift_alarms > 0
    print(f"no shift: {alarms} runs raised an alarm")
    assert alarms <= 0.01 * RUNS


def test_alert_only_keeps_the_threshold():
    stream = Stream(0, on_drift="alert")
    stream.label(1000)
    served = stream.calibrator.threshold
    stream.shift_risk_to(0.3)
    stream.labels_until_alarm(100)
    calibrator = stream.calibrator
    assert (calibrator.progress.drift_alarms, calibrator.generation) == (1, 1)
    assert calibrator.threshold <= served


@pytest.mark.parametrize("name", ["false_negative_rate", "false_discovery_rate"])
def test_a_shift_in_a_rate_is_seen(name):
    calibrator, rng = Calibrator(make_risk(name, 0.2), budget=0.3), np.random.default_rng(0)
    for batch in range(20):
        scores = rng.random(1500)
        labels = rng.random(1500) < (scores if batch < 10 else 0.5)
        requests = calibrator.observe(scores)
        calibrator.settle(requests.ids, labels[requests.rows])
        if batch == 9:
            assert (calibrator.status, calibrator.generation) == ("certified", 1)
    assert calibrator.generation == 2
