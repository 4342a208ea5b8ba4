"""The risk of answering only when confident."""

import warnings
from numbers import Real
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Ints, Items
from rcps_ops._util.containers import as_items, is_frame
from rcps_ops.core.inputs.classes import Classes, DeclaredClasses
from rcps_ops.core.inputs.values import (
    as_floats,
    as_scores,
    check_one_axis,
    only_value,
    read_yes_no,
)
from rcps_ops.core.risks import grids, rules
from rcps_ops.core.risks.base import Risk, StepFunctions

LONE_SCORE = (
    "accuracy takes a lone score for the probability of class 1, so 0.05 counts as 95% sure of "
    "class 0. If it is the confidence in an answer, use precision, with the label 1 for a right "
    "answer. If it is that probability, say so with classes = [0, 1]"
)


def with_two_classes(items: Items, *, logits: bool) -> Items:
    """The items, with each binary model's one score as the scores of class 0 and class 1."""

    def pair(score: Any) -> list[Any]:
        return [np.zeros_like(score) if logits else 1 - score, score]

    if isinstance(items, np.ndarray) and items.dtype.kind in "biuf":
        is_binary = items.size == len(items)
        return np.column_stack(pair(items.astype(np.float64).ravel())) if is_binary else items
    return [pair(float(only_value(item))) if _is_one_score(item) else item for item in items]


def _is_one_score(item: Any) -> bool:
    value = only_value(item)
    return isinstance(value, float) or (isinstance(value, Real) and as_floats(value) is not None)


class SelectiveError(Risk):
    """The risk of answering with the top class, where the model may abstain."""

    name = "selective_error"
    description = "the share of answered events whose top class is wrong"
    measure = "accuracy"
    label_kind = "one_class"
    fields = ("scores", "score")
    options = ("logits", "classes", "grid_size")
    denominator = ((1, 1), (0, 0))

    def __init__(
        self,
        target: float,
        *,
        logits: bool = False,
        classes: DeclaredClasses = None,
        grid_size: int = 2000,
    ) -> None:
        self._rule = rules.SOFTMAX_CONFIDENT if logits else rules.CONFIDENT
        self.rule = self._rule.text
        self.logits = logits
        self._classes = Classes(classes)
        self.class_names = self._classes.names
        self.class_count = self._classes.count
        self.synonyms = self._classes.synonyms
        self.fixed_width = classes is None
        betas = grids.probabilities(grid_size)
        super().__init__(target, betas, betas)

    def convert_scores(self, scores: Any) -> Items:
        if is_frame(scores) and scores.shape[1] == 1:
            items = as_scores(as_items(scores))
        else:
            items = check_one_axis(self._classes.convert(scores))
        if self.class_count is None and self.has_doubtful_score(items):
            warnings.warn(LONE_SCORE, RuntimeWarning, stacklevel=3)
        return items

    def has_doubtful_score(self, items: Items) -> bool:
        """Whether a lone score is so low that it counts as confidence in the other class."""
        even = 0.0 if self.logits else 0.5
        if isinstance(items, np.ndarray):
            return items.size == len(items) and bool((items < even).any())
        return any(_is_one_score(item) and only_value(item) < even for item in items)

    def read(self, items: Items) -> Floats:
        return self._classes.stack(with_two_classes(items, logits=self.logits), logits=self.logits)

    def breakpoints(self, scores: Floats) -> Ints:
        return self._rule.breakpoints(self._rule.measured(scores), self.thresholds)

    def estimate(self, scores: Floats, index: int) -> Floats:
        return 1 - self._rule.measured(scores)

    def read_label(self, item: Any, label: Any) -> int:
        if not _is_one_score(item):
            return self._classes.position(item, label)
        label = self._classes.without_synonym(label)
        if self._classes.declared_position(label) is None and self._classes.takes_indices:
            return int(read_yes_no(label))
        return self._classes.position([0.0, 0.0], label)

    def raw_losses(self, scores: Floats, labels: list[Any]) -> StepFunctions:
        return StepFunctions.constant(
            (scores.argmax(axis=1) != np.array(labels)).astype(np.float64)
        )
