"""Real streams in time order, and what a series of thresholds does on one."""

from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rcps_ops import make_risk

INTERVAL = "interval_miscoverage"
RECALL = "false_negative_rate"
PRECISION = "false_discovery_rate"


@dataclass(frozen=True)
class Stream:
    scores: np.ndarray
    labels: np.ndarray
    risk_name: str
    target: float
    budget: float = 0.05
    batch: int = 400
    first_share: float = 0.02
    """The initial threshold is fitted to this first part of the stream."""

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
        return self.fitted_threshold(self.first_share)

    @cached_property
    def best_cost(self):
        return self.cost(self.fitted_threshold(1))

    def losses(self, thresholds, rows=slice(None)):
        """The numerators and denominators, written out apart from the package."""
        scores = self.scores[rows]
        labels = self.labels[rows]
        if self.risk_name == INTERVAL:
            return np.abs(scores - labels) > thresholds, np.ones(len(scores))
        if self.risk_name == "false_positive":
            return (scores > thresholds) & (labels == 0), np.ones(len(scores))
        if self.risk_name == PRECISION:
            return (scores > thresholds) & (labels == 0), scores > thresholds
        counted = labels == 1 if self.risk_name == RECALL else np.ones(len(scores))
        return (scores < thresholds) & (labels == 1), counted

    def cost(self, thresholds):
        """What the thresholds cost on the other side: the median width, misses, or false alarms."""
        if self.risk_name == INTERVAL:
            return np.median(thresholds)
        if self.risk_name in ("false_positive", PRECISION):
            return np.mean((self.scores <= thresholds) & (self.labels == 1))
        return np.mean((self.scores >= thresholds) & (self.labels == 0))

    def judge(self, thresholds):
        """Risk and worst tenth over the target, time at the safe end, and cost over the best."""
        errors, counted = (np.r_[0, each.cumsum()] for each in self.losses(thresholds))
        tenth = len(thresholds) // 10
        counted_in_tenth = np.maximum(counted[tenth:] - counted[:-tenth], 1)
        rolling = (errors[tenth:] - errors[:-tenth]) / counted_in_tenth
        return (
            errors[-1] / counted[-1] / self.target,
            rolling.max() / self.target,
            np.mean(thresholds == self.risk.thresholds[-1]),
            self.cost(thresholds) / self.best_cost,
        )

    def with_odds(self, factor):
        """The same stream from a model whose odds are all too high by this factor."""
        scaled = factor * self.scores
        return replace(self, scores=scaled / (scaled + 1 - self.scores))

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


def common_streams(directory):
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


def _with_fewer_positives(arrays, share):
    draws = np.random.default_rng(0).random(len(arrays["labels"]))
    kept = (arrays["labels"] == 0) | (draws < share)
    return arrays["scores"][kept], arrays["labels"][kept]


def _drawn(arrays, size):
    rows = np.random.default_rng(0).integers(len(arrays["labels"]), size=size)
    return arrays["scores"][rows], arrays["labels"][rows]


def _with_new_false_alarms(scores, labels):
    """From halfway on, 1% of the negatives score high."""
    generator = np.random.default_rng(1)
    is_late = np.arange(len(scores)) >= len(scores) // 2
    is_changed = is_late & (labels == 0) & (generator.random(len(scores)) < 0.01)
    return np.where(is_changed, generator.uniform(0.5, 0.99, len(scores)), scores), labels


def rare_streams(directory):
    """Streams with 1% to 3% positives."""
    arrays = flights(directory)
    very_late = (arrays["actual_delay"] > 120).astype(int)
    few_late = _with_fewer_positives(arrays, 0.06)
    streams = {
        "A": Stream(arrays["scores"], very_late, RECALL, 0.1, budget=0.05),
        "B": Stream(*few_late, RECALL, 0.3, budget=0.02),
        "E": Stream(*few_late, PRECISION, 0.3, budget=0.01),
    }
    if directory:
        census = _with_fewer_positives(read_arrays(directory, "census_employment"), 0.02)
        comments = _drawn(read_arrays(directory, "toxicity_perspective"), 500_000)
        relations = _drawn(read_arrays(directory, "ontonotes_relation"), 500_000)
        shifted = _with_new_false_alarms(*relations)
        streams["C"] = Stream(*census, RECALL, 0.2, budget=0.02)
        streams["D"] = Stream(*comments, RECALL, 0.2, budget=0.02, batch=1000)
        streams["F"] = Stream(*shifted, PRECISION, 0.2, budget=0.01, batch=1000)
    return {name: replace(streams[name], first_share=0.05) for name in sorted(streams)}


def moderation_stream(directory):
    """Three days of 2 million comments, in batches of an hour, with 2,000 labels a day."""
    comments = _drawn(read_arrays(directory, "toxicity_perspective"), 6_000_000)
    return Stream(*comments, RECALL, 0.1, budget=0.001, batch=83_334)
