"""The decision rules, shared by calibration and serving so that both break ties alike."""

import operator
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints


def sigmoid(logits: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(0.5 * logits)


def softmax(logits: Floats) -> Floats:
    weights: Floats = np.exp(logits - logits.max(axis=-1, keepdims=True))
    # A running sum adds left to right, which other languages can repeat to the last bit.
    return weights / weights.cumsum(axis=-1)[..., -1:]  # type: ignore[no-any-return, unused-ignore]


def _sum_above(scores: Floats, weights: Floats) -> Floats:
    """For each class, the sum of the weights of those with a strictly higher score."""
    order = np.argsort(-scores, axis=-1)
    ranked = np.take_along_axis(scores, order, axis=-1)
    sums = np.take_along_axis(weights, order, axis=-1).cumsum(axis=-1)
    above = np.zeros_like(sums)
    above[..., 1:] = np.where(ranked[..., 1:] < ranked[..., :-1], sums[..., :-1], 0)
    np.put_along_axis(sums, order, np.maximum.accumulate(above, axis=-1), axis=-1)
    return sums


def mass_above(scores: Floats) -> Floats:
    """For each class, the sum of the strictly higher scores, added from the highest down."""
    scores = np.maximum(scores, 0)
    return _sum_above(scores, scores)


def rank(scores: Floats) -> Floats:
    """For each class, 1 plus the number of strictly higher scores."""
    return 1 + _sum_above(scores, np.ones_like(scores))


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
    penalty: float = 0.0
    """In RAPS, what each rank past `free_classes` adds to the measure."""
    free_classes: int = 0

    @property
    def is_cumulative(self) -> bool:
        return self.measure is mass_above

    @property
    def flags_low_scores(self) -> bool:
        return self.decision == "flag" and self.compare in (operator.lt, operator.le)

    @property
    def flags_at_safe_end(self) -> bool:
        """Whether the safe end flags every event, so that the risk is about those that pass."""
        return self.decision == "flag" and self.compare in (operator.ge, operator.le)

    @property
    def falls(self) -> bool:
        """Whether the thresholds fall toward the safe end."""
        return self.compare is (operator.lt if self.flags_low_scores else operator.ge)

    def penalties(self, ranks: Any) -> Floats:
        return self.penalty * np.maximum(0.0, ranks - self.free_classes)  # type: ignore[no-any-return]

    def probabilities(self, scores: Floats) -> Floats:
        return softmax(scores) if self.takes_logits else scores

    def measured(self, scores: Floats) -> Floats:
        probabilities = self.probabilities(scores)
        measured = self.measure(probabilities)
        return measured + self.penalties(rank(probabilities)) if self.penalty else measured

    def decide(self, scores: Floats, threshold: float) -> Bools:
        return self.compare(self.measured(scores), threshold)  # type: ignore[no-any-return]

    def breakpoints(self, measured: Floats, thresholds: Floats) -> Ints:
        """The first index at which the decision is that of the safe end."""
        top = len(thresholds) - 1
        if self.falls:
            breakpoints = top + 1 - np.searchsorted(thresholds[::-1], measured, "right")
        else:
            is_tie_safe = self.compare in (operator.gt, operator.le)
            side: Literal["left", "right"] = "left" if is_tie_safe else "right"
            breakpoints = np.searchsorted(thresholds, measured, side)
        return np.minimum(breakpoints, top)


ABOVE = Rule("score > threshold", "flag", operator.gt)
AT_LEAST = Rule("score >= threshold", "flag", operator.ge)
BELOW = Rule("score < threshold", "flag", operator.lt)
AT_MOST = Rule("score <= threshold", "flag", operator.le)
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
_FIXED = {
    rule.text: rule
    for rule in (
        ABOVE,
        AT_LEAST,
        BELOW,
        AT_MOST,
        EACH_AT_LEAST,
        SOFTMAX_AT_LEAST,
        CUMULATIVE,
        SOFTMAX_CUMULATIVE,
        CONFIDENT,
        SOFTMAX_CONFIDENT,
    )
}
_RAPS = re.compile(r".* \+ ([0-9.e-]{1,30}) \* max\(0, rank\(.*\) - ([0-9]{1,9})\) < threshold")


def raps(penalty: float, free_classes: int, takes_logits: bool) -> Rule:
    """Regularised adaptive prediction sets (Angelopoulos and others, 2021), not randomised."""
    scores = "softmax(scores)" if takes_logits else "scores"
    text = (
        f"mass_above({scores}) + {penalty!r} * max(0, rank({scores}) - {free_classes}) < threshold"
    )
    return Rule(text, "set", operator.lt, mass_above, takes_logits, penalty, free_classes)


@lru_cache(maxsize=1024)
def find_rule(text: str) -> Rule | None:
    """The rule that is published as this text, if it is one of ours and gives no interval."""
    match = _RAPS.fullmatch(text)
    if match:
        with suppress(ValueError):
            rule = raps(float(match[1]), int(match[2]), "softmax" in text)
            return rule if rule.text == text and rule.penalty > 0 else None
    return _FIXED.get(text)


class _Rules(Mapping[str, Rule]):
    """The rules by their text. RAPS is found with any parameters, so iteration leaves it out."""

    def __getitem__(self, text: str) -> Rule:
        rule = find_rule(text)
        if rule is None:
            raise KeyError(text)
        return rule

    def __iter__(self) -> Iterator[str]:
        return iter(_FIXED)

    def __len__(self) -> int:
        return len(_FIXED)


RULES = _Rules()
INTERVAL = "prediction - threshold * scale <= y <= prediction + threshold * scale"
