"""Decide one event with few classes in plain Python, since each numpy call costs a microsecond.

Whatever is unusual here, such as a score that is out of range, is left to the general path in
`ServedThreshold`. The arithmetic is that of `rules`, in the same order, so that both agree exactly.
"""

from typing import Any

import numpy as np

from rcps_ops.core.inputs.values import LARGEST_INPUT
from rcps_ops.core.risks.rules import Rule

_MOST_CLASSES = 200  # Beyond about this many, numpy is as fast.


def plain_scores(scores: Any, *, bounded: bool) -> list[float] | None:
    """The scores as a list, if they are one event's floats and need no clipping."""
    kind = type(scores)
    if not (kind is list or kind is dict or (kind is np.ndarray and scores.ndim == 1)):
        return None
    if len(scores) > _MOST_CLASSES:
        return None
    values: list[float]
    if kind is list:
        values = scores
    elif kind is dict:
        values = list(scores.values())
    else:
        values = scores.tolist()
    low, high = (0.0, 1.0) if bounded else (-LARGEST_INPUT, LARGEST_INPUT)
    for value in values:
        if type(value) is not float or not low <= value <= high:
            return None
    return values


def _softmax(logits: list[float]) -> list[float]:
    highest = max(logits)
    # math.exp may differ from numpy's in the last bit, and sum() compensates for rounding.
    weights: list[float] = np.exp(np.array([logit - highest for logit in logits], float)).tolist()
    total = 0.0
    for weight in weights:
        total += weight
    return [weight / total for weight in weights]


def top_position(rule: Rule, scores: list[float], threshold: float) -> int | None:
    """The position of the answer, or None to abstain."""
    confidence = max(_softmax(scores) if rule.takes_logits else scores)
    return scores.index(max(scores)) if confidence > threshold else None


def set_positions(rule: Rule, scores: list[float], threshold: float) -> list[int]:
    """The positions of the classes that are in the set, short of a cumulative rule's safe end."""
    values = _softmax(scores) if rule.takes_logits else scores
    lowest_kept = threshold
    if rule.is_cumulative:
        penalty = rule.penalty
        free_classes = rule.free_classes
        mass = 0.0
        lowest_kept = np.inf
        for rank, value in enumerate(sorted(values, reverse=True), 1):
            if penalty and rank > free_classes:
                if mass + penalty * (rank - free_classes) >= threshold:
                    break
            elif mass >= threshold:
                break
            lowest_kept = value
            if value > 0.0:
                mass += value
    return [position for position, value in enumerate(values) if value >= lowest_kept]
