"""Risks of flagging an event by one score."""

from contextlib import suppress
from typing import Any, ClassVar

import numpy as np

from rcps_ops._util.arrays import Floats, Ints, Items
from rcps_ops._util.containers import is_frame
from rcps_ops.core.inputs.classes import BinaryClasses, DeclaredClasses, PositiveClass
from rcps_ops.core.inputs.two_columns import only_scores, positive_scores, refuse_top_class
from rcps_ops.core.inputs.values import (
    as_rows,
    as_scores,
    check_range,
    map_labels,
    stack_numbers,
    yes_no,
)
from rcps_ops.core.risks import rules
from rcps_ops.core.risks.base import Risk, StepFunctions
from rcps_ops.core.risks.scales import Scale

# By whether the harm is a positive that passes, and whether low scores are the positive ones.
_RULES = {
    (False, False): rules.ABOVE,
    (True, False): rules.AT_LEAST,
    (False, True): rules.BELOW,
    (True, True): rules.AT_MOST,
}


class BinaryRisk(Risk):
    """A risk of comparing one score, that of the positive class, with the threshold."""

    fields = ("score",)
    label_kind = "yes_no"
    options = ("logits", "score_range", "lower_is_positive", "classes", "positive", "grid_size")
    errs_on_positives: ClassVar[bool]
    """Whether the harm is a positive that passes, rather than a negative that is flagged."""

    def __init__(
        self,
        target: float,
        *,
        logits: bool = False,
        score_range: Any = None,
        lower_is_positive: bool = False,
        classes: DeclaredClasses = None,
        positive: PositiveClass = None,
        grid_size: int = 2000,
    ) -> None:
        self._classes = BinaryClasses(classes, positive)
        self.class_names = self._classes.negative_and_positive
        self.synonyms = self._classes.synonyms
        self._scale = Scale(grid_size, logits=logits, score_range=score_range)
        self.logits = self._scale.is_unbounded
        self.score_range = self._scale.score_range
        self.lower_is_positive = lower_is_positive
        self._rule = _RULES[self.errs_on_positives, lower_is_positive]
        self.rule = self._rule.text
        super().__init__(target, *self._scale.grid(falls=self._rule.falls))
        positives = self._classes.words_for(self.class_names[1]) if self.class_names else []
        if any(yes_no(word) != 1 for word in positives):
            # Evidence about one positive class says nothing about another.
            *settings, digest = self.fingerprint
            self.fingerprint = (*settings, f"{digest} positive={'|'.join(sorted(positives))}")

    def convert_scores(self, scores: Any) -> Items:
        items = as_scores(refuse_top_class(as_rows(scores)))
        if isinstance(items, np.ndarray) and items.ndim == 1:
            return items
        if self.score_range is not None or self.lower_is_positive:
            items = only_scores(items)
        if is_frame(scores) and scores.shape[1] == 2:
            items = self._classes.convert(scores)
        column = self._classes.positive_column
        names = self._classes.negative_and_positive
        return positive_scores(items, column, names, logits=self.logits)

    def read(self, items: Items) -> Floats:
        return check_range(stack_numbers(items), bounded=not self.logits)

    def breakpoints(self, scores: Floats) -> Ints:
        return self._rule.breakpoints(scores, self.thresholds)

    def estimate(self, scores: Floats, index: int) -> Floats:
        high = self._scale.as_probabilities(scores)
        return high if self._rule.falls else 1 - high

    def read_label(self, item: Any, label: Any) -> float:
        return self._classes.is_positive(label)

    def read_labels(self, items: Items, labels: Items) -> list[Any]:
        # A binary label's meaning does not depend on its event, so equal labels are read once.
        if len(items) == len(labels):
            with suppress(ValueError):  # The general method below names each unusable row.
                return map_labels(self._classes.is_positive, labels)
        return super().read_labels(items, labels)

    def raw_losses(self, scores: Floats, labels: list[Any]) -> StepFunctions:
        positive = np.array(labels, np.float64)
        return StepFunctions.constant(positive if self.errs_on_positives else 1 - positive)


class FalsePositive(BinaryRisk):
    name = "false_positive"
    description = "the share of all events that are flagged and negative"
    errs_on_positives = False


class FalseNegative(BinaryRisk):
    name = "false_negative"
    description = "the share of all events that pass and are positive"
    errs_on_positives = True


class FalsePositiveRate(BinaryRisk):
    name = "false_positive_rate"
    description = "the share of negatives that are flagged"
    measure = "specificity"
    errs_on_positives = False
    denominator = ((0, 1), (0, 1))


class FalseNegativeRate(BinaryRisk):
    name = "false_negative_rate"
    description = "the share of positives that pass"
    measure = "recall"
    errs_on_positives = True
    denominator = ((0, 1), (0, 1))


class FalseDiscoveryRate(BinaryRisk):
    name = "false_discovery_rate"
    description = "the share of flagged events that are negative"
    measure = "precision"
    errs_on_positives = False
    denominator = ((1, 1), (0, 0))
