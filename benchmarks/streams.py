"""Real streams in time order, and what a series of thresholds does on one."""

from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rcps_ops import make_risk

INTERVAL = "interval_miscoverage"


@dataclass(frozen=True)
class Stream:
    scores: np.ndarray
    labels: np.ndarray
    risk_name: str
    target: float
    budget: float = 0.05
    batch: int = 400

    @cached_property
    def risk(self):
        return make_risk(self.risk_name, self.target)

    def fitted_threshold(self, share):
        """The least conservative threshold that meets the target on the first part's labels."""
        part = slice(int(share * len(self.scores)))
        curve = self.risk.curve(self.scores[part], self.labels[part].tolist())
        return float(self.risk.thresholds[np.argmax(curve <= self.target)])

    @cached_property
    def initial_threshold(self):
        return self.fitted_threshold(0.02)

    @cached_property
    def best_cost(self):
        return self.cost(self.fitted_threshold(1))

    def losses(self, thresholds, rows=slice(None)):
        """The numerators and denominators, written out apart from the package."""
        scores, labels = self.scores[rows], self.labels[rows]
        if self.risk_name == INTERVAL:
            return np.abs(scores - labels) > thresholds, np.ones(len(scores))
        if self.risk_name == "false_positive":
            return (scores > thresholds) & (labels == 0), np.ones(len(scores))
        counted = labels == 1 if self.risk_name == "false_negative_rate" else np.ones(len(scores))
        return (scores < thresholds) & (labels == 1), counted

    def cost(self, thresholds):
        """What the thresholds cost on the other side: the median width, misses, or false alarms."""
        if self.risk_name == INTERVAL:
            return np.median(thresholds)
        if self.risk_name == "false_positive":
            return np.mean((self.scores <= thresholds) & (self.labels == 1))
        return np.mean((self.scores >= thresholds) & (self.labels == 0))

    def judge(self, thresholds):
        """Risk and worst tenth over the target, time at the safe end, and cost over the best."""
        errors, counted = (np.r_[0, each.cumsum()] for each in self.losses(thresholds))
        tenth = len(thresholds) // 10
        rolling = (errors[tenth:] - errors[:-tenth]) / (counted[tenth:] - counted[:-tenth])
        return (
            errors[-1] / counted[-1] / self.target,
            rolling.max() / self.target,
            np.mean(thresholds == self.risk.thresholds[-1]),
            self.cost(thresholds) / self.best_cost,
        )

    def batches(self):
        return (slice(at, at + self.batch) for at in range(0, len(self.scores), self.batch))

    def serve(self, calibrator, delay):
        """Each event's threshold, and the requests' rows and q. `delay` is in batches."""
        thresholds, waiting, sampled = np.empty(len(self.scores)), deque(), []
        for rows in self.batches():
            thresholds[rows] = calibrator.threshold
            requests = calibrator.observe(self.scores[rows])
            sampled.append((rows.start + requests.rows, requests.probabilities))
            waiting.append((requests.ids, self.labels[rows][requests.rows]))
            if len(waiting) > delay:
                calibrator.settle(*waiting.popleft())
        return thresholds, sampled


def read_arrays(directory, name):
    with np.load(directory / f"{name}.npz") as arrays:
        return {
            key: array.astype(np.float64) if array.dtype.kind == "f" else array
            for key, array in arrays.items()
        }


def flights(directory):
    """From the directory's file or, without a directory, scored afresh from nycflights13."""
    if directory:
        return read_arrays(directory, "flights_2013")
    from examples.late_flights import scored_flights

    names = {"score": "scores", "weak_score": "scores_weak", "label": "labels"}
    return {names.get(name, name): column.to_numpy() for name, column in scored_flights().items()}


def all_streams(directory):
    arrays = flights(directory)
    late, weak = arrays["labels"], arrays["scores_weak"]
    streams = {
        "flights": Stream(arrays["scores"], late, "false_negative", 0.05),
        "flights, weak scores": Stream(weak, late, "false_negative", 0.05),
        "the same, false positives": Stream(weak, late, "false_positive", 0.05),
        "flights, delay": Stream(arrays["predicted_delay"], arrays["actual_delay"], INTERVAL, 0.1),
    }
    if directory:
        arrays = read_arrays(directory, "census_employment")
        streams["census"] = Stream(arrays["scores"], arrays["labels"], "false_negative", 0.02)
        for market in ("np", "de"):
            arrays = read_arrays(directory, f"power_price_{market}")
            prices = Stream(arrays["scores"], arrays["labels"], INTERVAL, 0.1, budget=0.3, batch=24)
            streams[f"power prices, {market.upper()}"] = prices
    return streams
