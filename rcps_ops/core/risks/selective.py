"""The risk of answering only when confident."""

from numbers import Real
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Ints, Items
from rcps_ops.core.risks import grids, rules
from rcps_ops.core.risks.base import Risk, StepFunctions
from rcps_ops.core.risks.classes import Classes, DeclaredClasses
from rcps_ops.core.risks.inputs import read_yes_no


def two_classes(score: Any, *, logits: bool) -> list[Any]:
    """A binary model's one score, or an array of them, as the scores of class 0 and class 1."""
    return [0.0 * score if logits else 1 - score, score]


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
        self.rule, self.logits = self._rule.text, logits
        self._classes = Classes(classes)
        self.class_names, self.class_count = self._classes.names, self._classes.count
        self.fixed_width = classes is None
        betas = grids.probabilities(grid_size)
        super().__init__(target, betas, betas)

    def read(self, items: Items) -> Floats:
        if not (isinstance(items, np.ndarray) and items.ndim > 1):
            items = [
                two_classes(item, logits=self.logits) if isinstance(item, Real) else item
                for item in items
            ]
        return self._classes.stack(items, logits=self.logits)

    def breakpoints(self, scores: Floats) -> Ints:
        return self._rule.breakpoints(self._rule.measured(scores), self.thresholds)

    def estimate(self, scores: Floats, index: int) -> Floats:
        return 1 - self._rule.measured(scores)

    def read_label(self, item: Any, label: Any) -> int:
        if not isinstance(item, Real):
            return self._classes.position(item, label)
        if self._classes.names and label in self._classes.names:
            return self._classes.names.index(label)
        return int(read_yes_no(label))

    def raw_losses(self, scores: Floats, labels: list[Any]) -> StepFunctions:
        return StepFunctions.constant(
            (scores.argmax(axis=1) != np.array(labels)).astype(np.float64)
        )
