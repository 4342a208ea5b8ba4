"""A small labelled population for every risk, with that risk written out in plain words."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from operator import add

import numpy as np

from rcps_ops import CustomRisk, make_risk


class MissedValue(CustomRisk):
    rule = "score >= threshold"
    thresholds = np.linspace(1, 0, 51)

    def loss(self, scores, label, thresholds):
        return label * (scores < thresholds)


@dataclass
class Population:
    risk: object
    items: object
    labels: object
    plain: Callable
    """(item, label, threshold) -> (numerator, denominator), sharing no code with the package."""
    options: dict = field(default_factory=dict)

    def make_risk(self, target, grid_size=100):
        grid = {"grid_size": grid_size} if isinstance(self.risk, str) else {}
        return make_risk(self.risk, target, **self.options, **grid)

    def take(self, rows):
        return [
            column[rows] if isinstance(column, np.ndarray) else [column[row] for row in rows]
            for column in (self.items, self.labels)
        ]

    def true_risk(self, threshold):
        pairs = [self.plain(*row, threshold) for row in zip(self.items, self.labels, strict=True)]
        numerator, denominator = np.sum(pairs, axis=0)
        return numerator / denominator if denominator else 0.0


def by_class(item):
    return item if isinstance(item, dict) else dict(enumerate(item))


def cumulative_loss(item, label, threshold):
    scores = by_class(item)
    if threshold == 1 or label not in scores:
        return threshold < 1, 1
    return sum(
        sorted((s for s in scores.values() if s > scores[label]), reverse=True)
    ) >= threshold, 1


def raps_loss(item, label, threshold):
    higher = sorted((score for score in item if score > item[label]), reverse=True)
    mass = reduce(add, higher, 0.0)
    return mass + 0.1 * max(0, len(higher) + 1 - 2) >= threshold, 1


def threshold_loss(item, label, threshold):
    return by_class(item).get(label, 0) < threshold, 1


def missed_share(item, mask, threshold):
    true_scores = [score for score, is_true in zip(item, mask, strict=True) if is_true]
    return sum(score < threshold for score in true_scores) / max(len(true_scores), 1), 1


def interval_loss(item, value, threshold):
    centre, scale = item if np.ndim(item) else (item, 1)
    return not centre - threshold * scale <= value <= centre + threshold * scale, 1


def selective_loss(item, label, threshold):
    scores = list(item) if np.ndim(item) else [1 - item, item]
    answers = max(scores) > threshold
    return answers and scores.index(max(scores)) != label, answers


def with_softmax(plain):
    def on_logits(item, label, threshold):
        weights = np.exp(item - max(item))
        return plain(weights / sum(weights), label, threshold)

    return on_logits


def _build(size=400):
    rng = np.random.default_rng(0)
    # Two decimals put many scores exactly on a threshold, and some on 0 and 1.
    score = np.r_[0, 0, 1, 1, rng.random(size - 4).round(2)]
    positive = np.r_[0, 1, 0, 1, rng.random(size - 4) < score[4:]].astype(int)
    logit = np.log((score + 0.001) / (1.001 - score))
    exact = rng.dirichlet([0.4] * 5, size)
    rounded = exact.round(2)
    classes = (rng.random((size, 1)) > exact.cumsum(axis=1)[:, :-1]).sum(axis=1)
    top_3 = [{"abcde"[at]: row[at] for at in np.argsort(-row)[:3]} for row in rounded]
    names = ["abcde"[at] for at in classes]
    chances = rng.beta(0.5, 1.2, (size, 4)).round(2)
    masks = rng.random(chances.shape) < chances
    centre, scale = rng.normal(5e4, 1e4, size).round(), rng.uniform(50, 900, size).round()
    value = (centre + scale * rng.normal(size=size)).round()

    def false_positive(score, label, threshold):
        return score > threshold and not label, 1

    def false_negative(score, label, threshold):
        return score < threshold and label, 1

    def binary(name, numerator, denominator):
        def plain(*row):
            return numerator(*row)[0], denominator(*row)

        return Population(name, score, positive, plain)

    as_logits, as_threshold = {"logits": True}, {"sets": "threshold"}
    return {
        "false_positive": Population("false_positive", score, positive, false_positive),
        "false_negative": Population("false_negative", score, positive, false_negative),
        "false_negative, logits": Population(
            "false_negative", logit, positive, false_negative, as_logits
        ),
        "false_positive_rate": binary("false_positive_rate", false_positive, lambda s, y, t: 1 - y),
        "false_negative_rate": binary("false_negative_rate", false_negative, lambda s, y, t: y),
        "false_discovery_rate": binary(
            "false_discovery_rate", false_positive, lambda s, y, t: s > t
        ),
        "miscoverage": Population("miscoverage", rounded, classes, cumulative_loss),
        "miscoverage, threshold": Population(
            "miscoverage", rounded, classes, threshold_loss, as_threshold
        ),
        "miscoverage, raps": Population(
            "miscoverage",
            rounded,
            classes,
            raps_loss,
            {"sets": "raps", "raps_penalty": 0.1, "raps_free_classes": 2},
        ),
        "miscoverage, top-k": Population("miscoverage", top_3, names, cumulative_loss),
        "miscoverage, threshold, top-k": Population(
            "miscoverage", top_3, names, threshold_loss, as_threshold
        ),
        "miscoverage, logits": Population(
            "miscoverage", np.log(exact) + 3, classes, with_softmax(cumulative_loss), as_logits
        ),
        "missed_labels": Population("missed_labels", chances, masks, missed_share),
        "missed_labels, logits": Population(
            "missed_labels", 8 * chances - 4, masks, missed_share, as_logits
        ),
        "interval_miscoverage": Population("interval_miscoverage", centre, value, interval_loss),
        "interval_miscoverage, scale": Population(
            "interval_miscoverage", np.column_stack([centre, scale]), value, interval_loss
        ),
        "selective_error": Population("selective_error", rounded, classes, selective_loss),
        "selective_error, binary": Population("selective_error", score, positive, selective_loss),
        "custom": Population(
            MissedValue(), score, positive * rng.random(size), lambda s, y, t: (y * (s < t), 1)
        ),
    }


POPULATIONS = _build()
