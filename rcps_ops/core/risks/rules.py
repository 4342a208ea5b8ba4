"""The decision rules, shared by calibration and serving so that both break ties alike."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints


def sigmoid(logits: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(0.5 * logits)


def softmax(logits: Floats) -> Floats:
    weights: Floats = np.exp(logits - logits.max(axis=-1, keepdims=True))
    # A running sum adds left to right, which other languages can repeat to the last bit.
    return weights / weights.cumsum(axis=-1)[..., -1:]  # type: ignore[no-any-return, unused-ignore]


def mass_above(scores: Floats) -> Floats:
    """For each class, the sum of the strictly higher scores, added from the highest down."""
    order = np.argsort(-scores, axis=-1)
    ranked = np.maximum(np.take_along_axis(scores, order, axis=-1), 0)
    above = np.zeros_like(ranked)
    is_lower = ranked[..., 1:] < ranked[..., :-1]
    above[..., 1:] = np.where(is_lower, ranked.cumsum(axis=-1)[..., :-1], 0)
    masses = np.empty_like(ranked)
    np.put_along_axis(masses, order, np.maximum.accumulate(above, axis=-1), axis=-1)
    return masses


def centre_and_scale(lower: Any, upper: Any) -> tuple[Any, Any]:
    """Two quantiles as a prediction and a scale, so that a threshold of 1 gives them back."""
    return (lower + upper) / 2, (upper - lower) / 2


def interval(prediction: Any, scale: Any, threshold: Any) -> tuple[Any, Any]:
    return prediction - threshold * scale, prediction + threshold * scale


def _below_or_everything(mass: Any, threshold: float) -> Any:
    return (mass < threshold) | (threshold == 1)


def _unchanged(scores: Floats) -> Floats:
    return scores


def _highest(scores: Floats) -> Floats:
    return scores.max(axis=-1)  # type: ignore[no-any-return, unused-ignore]


@dataclass(frozen=True)
class Rule:
    """Compares a measure of the scores with the threshold."""

    text: str
    decision: Literal["flag", "set", "answer"]
    compare: Callable[[Any, float], Any]
    measure: Callable[[Floats], Floats] = _unchanged
    takes_logits: bool = False

    def probabilities(self, scores: Floats) -> Floats:
        return softmax(scores) if self.takes_logits else scores

    def measured(self, scores: Floats) -> Floats:
        return self.measure(self.probabilities(scores))

    def decide(self, scores: Floats, threshold: float) -> Bools:
        return self.compare(self.measured(scores), threshold)  # type: ignore[no-any-return]

    def breakpoints(self, measured: Floats, thresholds: Floats) -> Ints:
        """The first index at which the decision is that of the safe end."""
        top = len(thresholds) - 1
        if self.compare is operator.ge:  # these thresholds fall toward the safe end
            breakpoints = top + 1 - np.searchsorted(thresholds[::-1], measured, "right")
        else:
            side: Literal["left", "right"] = "left" if self.compare is operator.gt else "right"
            breakpoints = np.searchsorted(thresholds, measured, side)
        return np.minimum(breakpoints, top)


ABOVE = Rule("score > threshold", "flag", operator.gt)
AT_LEAST = Rule("score >= threshold", "flag", operator.ge)
EACH_AT_LEAST = Rule("scores >= threshold", "set", operator.ge)
SOFTMAX_AT_LEAST = Rule("softmax(scores) >= threshold", "set", operator.ge, takes_logits=True)
CUMULATIVE = Rule(
    "mass_above(scores) < threshold or threshold == 1", "set", _below_or_everything, mass_above
)
SOFTMAX_CUMULATIVE = Rule(
    "mass_above(softmax(scores)) < threshold or threshold == 1",
    "set",
    _below_or_everything,
    mass_above,
    takes_logits=True,
)
CONFIDENT = Rule("max(scores) > threshold", "answer", operator.gt, _highest)
SOFTMAX_CONFIDENT = Rule(
    "max(softmax(scores)) > threshold", "answer", operator.gt, _highest, takes_logits=True
)
RULES = {
    rule.text: rule
    for rule in (
        ABOVE,
        AT_LEAST,
        EACH_AT_LEAST,
        SOFTMAX_AT_LEAST,
        CUMULATIVE,
        SOFTMAX_CUMULATIVE,
        CONFIDENT,
        SOFTMAX_CONFIDENT,
    )
}
INTERVAL = "prediction - threshold * scale <= y <= prediction + threshold * scale"
