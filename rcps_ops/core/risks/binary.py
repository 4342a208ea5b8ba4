"""Risks of flagging an event by one score."""

from typing import Any, ClassVar

import numpy as np

from rcps_ops._util.arrays import Floats, Ints, Items
from rcps_ops.core.risks import grids, rules
from rcps_ops.core.risks.base import Risk, StepFunctions
from rcps_ops.core.risks.inputs import check_range, read_yes_no, stack_numbers


class BinaryRisk(Risk):
    fields = ("score",)
    options = ("logits", "grid_size")
    errs_on_positives: ClassVar[bool]
    """Whether the harm is a positive that passes, rather than a negative that is flagged."""

    def __init__(self, target: float, *, logits: bool = False, grid_size: int = 2000) -> None:
        self.logits = logits
        self._rule = rules.AT_LEAST if self.errs_on_positives else rules.ABOVE
        self.rule = self._rule.text
        betas = grids.probabilities(grid_size)
        thresholds = grids.logits(grid_size) if logits else betas
        super().__init__(target, thresholds[::-1] if self.errs_on_positives else thresholds, betas)

    def read(self, items: Items) -> Floats:
        return check_range(stack_numbers(items), bounded=not self.logits)

    def breakpoints(self, scores: Floats) -> Ints:
        return self._rule.breakpoints(scores, self.thresholds)

    def estimate(self, scores: Floats, index: int) -> Floats:
        positive = rules.sigmoid(scores) if self.logits else scores
        return positive if self.errs_on_positives else 1 - positive

    def read_label(self, item: Any, label: Any) -> float:
        return read_yes_no(label)

    def raw_losses(self, scores: Floats, labels: list[Any]) -> StepFunctions:
        positive = np.array(labels, np.float64)
        return StepFunctions.constant(positive if self.errs_on_positives else 1 - positive)


class FalsePositive(BinaryRisk):
    """The share of all events that are flagged and negative."""

    name = "false_positive"
    errs_on_positives = False


class FalseNegative(BinaryRisk):
    """The share of all events that pass and are positive."""

    name = "false_negative"
    errs_on_positives = True


class FalsePositiveRate(BinaryRisk):
    """The share of negatives that are flagged: 1 − specificity."""

    name = "false_positive_rate"
    errs_on_positives = False
    denominator = ((0, 1), (0, 1))


class FalseNegativeRate(BinaryRisk):
    """The share of positives that pass: 1 − recall."""

    name = "false_negative_rate"
    errs_on_positives = True
    denominator = ((0, 1), (0, 1))


class FalseDiscoveryRate(BinaryRisk):
    """The share of flagged events that are negative: 1 − precision."""

    name = "false_discovery_rate"
    errs_on_positives = False
    denominator = ((1, 1), (0, 0))
