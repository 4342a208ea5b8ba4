"""Risks of returning a set of classes or pixels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Items
from rcps_ops.core.risks import grids, rules
from rcps_ops.core.risks.base import Risk, StepFunctions
from rcps_ops.core.risks.classes import UNLISTED, Classes, DeclaredClasses
from rcps_ops.core.risks.inputs import shown
from rcps_ops.errors import ConfigError


class Miscoverage(Risk):
    """The risk of a set of classes, for events with one true class."""

    name = "miscoverage"
    description = "the share of events whose set lacks the true class"
    measure = "coverage"
    label_kind = "one_class"
    fields = ("scores",)
    options = ("sets", "logits", "classes", "grid_size")

    def __init__(
        self,
        target: float,
        *,
        sets: str = "cumulative",
        logits: bool = False,
        classes: DeclaredClasses = None,
        grid_size: int = 2000,
    ) -> None:
        if sets not in ("cumulative", "threshold"):
            raise ConfigError(f'sets must be "cumulative" or "threshold", not {sets!r}')
        self._cumulative = sets == "cumulative"
        if self._cumulative:
            self._rule = rules.SOFTMAX_CUMULATIVE if logits else rules.CUMULATIVE
        else:
            self._rule = rules.SOFTMAX_AT_LEAST if logits else rules.EACH_AT_LEAST
        self.rule, self.logits = self._rule.text, logits
        self._classes = Classes(classes)
        self.class_names, self.class_count = self._classes.names, self._classes.count
        self.fixed_width = classes is None
        betas = grids.probabilities(grid_size)
        super().__init__(target, betas if self._cumulative else betas[::-1], betas)

    def read(self, items: Items) -> Floats:
        return self._classes.stack(items, logits=self.logits)

    def estimate(self, scores: Floats, index: int) -> Floats:
        # An estimate may ignore ties and rounding, and single precision sorts twice as fast.
        probabilities = self._rule.probabilities(scores).astype(np.float32)
        np.maximum(probabilities, 0, out=probabilities)
        threshold = np.float32(self.thresholds[index])
        if self._cumulative:
            probabilities.sort()
            masses = probabilities[:, ::-1].cumsum(axis=1)
            masses_reach = masses >= threshold
            masses_reach[:, -1] = True
            covered = masses[np.arange(len(masses)), masses_reach.argmax(axis=1)]
        else:
            covered = probabilities.sum(axis=1, where=probabilities >= threshold)
        return np.clip(1 - covered.astype(np.float64), 0, 1)  # type: ignore[no-any-return, unused-ignore]

    def read_label(self, item: Any, label: Any) -> int:
        return self._classes.position(item, label)

    def raw_losses(self, scores: Floats, labels: list[Any]) -> StepFunctions:
        positions = np.array(labels, np.intp)
        measured = self._rule.measured(scores)[np.arange(len(scores)), positions]
        breakpoints = self._rule.breakpoints(measured, self.thresholds)
        return StepFunctions.one_until(
            np.where(positions == UNLISTED, self.safe_index, breakpoints)
        )


class MissedLabels(Risk):
    """The risk of a set of classes or pixels. An event with no true class has a loss of 0."""

    name = "missed_labels"
    description = "the mean share of an event's true classes that its set leaves out"
    label_kind = "several_classes"
    rule = rules.EACH_AT_LEAST.text
    fields = ("scores",)
    options = ("logits", "classes", "grid_size")

    def __init__(
        self,
        target: float,
        *,
        logits: bool = False,
        classes: DeclaredClasses = None,
        grid_size: int = 2000,
    ) -> None:
        self.logits = logits
        self._classes = Classes(classes)
        self.class_names, self.class_count = self._classes.names, self._classes.count
        betas = grids.probabilities(grid_size)
        super().__init__(target, (grids.logits(grid_size) if logits else betas)[::-1], betas)

    def read(self, items: Items) -> Floats:
        return self._classes.stack(items, logits=self.logits)

    def estimate(self, scores: Floats, index: int) -> Floats:
        chances = rules.sigmoid(scores) if self.logits else np.maximum(scores, 0)
        expected = np.maximum(chances.sum(axis=1), 1e-12)
        left_out = chances.sum(axis=1, where=scores < self.thresholds[index])
        return left_out / expected * -np.expm1(-expected)  # type: ignore[no-any-return, unused-ignore]

    def read_label(self, item: Any, label: Any) -> list[int]:
        if isinstance(label, np.ndarray):
            flat = label.ravel().tolist()
        elif isinstance(label, list | tuple | set | frozenset):
            flat = list(label)
        else:
            raise ValueError(f"label {shown(label)} is not a list of classes or a mask")
        if self._is_mask(item, flat, is_array=isinstance(label, np.ndarray)):
            return [position for position, is_true in enumerate(flat) if is_true]
        positions = {str(name): self._classes.position(item, name) for name in flat}.values()
        listed = {position for position in positions if position != UNLISTED}
        return sorted(listed) + [position for position in positions if position == UNLISTED]

    @staticmethod
    def _is_mask(item: Any, flat: list[Any], *, is_array: bool) -> bool:
        if isinstance(item, Mapping) or len(flat) != np.size(item):
            return False
        if not all(isinstance(value, int | float) and value in (0, 1) for value in flat):
            return False
        if not is_array and not isinstance(flat[0], bool) and flat in ([0], [0, 1], [1, 0]):
            raise ValueError(f"label {flat} could be a mask or indices: write true and false")
        return True

    def raw_losses(self, scores: Floats, labels: list[Any]) -> StepFunctions:
        counts = np.array([len(positions) for positions in labels], np.intp)
        positions = np.array([position for row in labels for position in row], np.intp)
        true_scores = scores[np.repeat(np.arange(len(labels)), counts), positions]
        found = rules.EACH_AT_LEAST.breakpoints(true_scores, self.thresholds)
        ranks = np.arange(counts.max(initial=0) + 1)
        breakpoints = np.full((len(labels), len(ranks) - 1), self.safe_index, np.intp)
        breakpoints[ranks[:-1] < counts[:, None]] = np.where(
            positions == UNLISTED, self.safe_index, found
        )
        left_out = np.maximum(counts[:, None] - ranks, 0)
        return StepFunctions(np.sort(breakpoints), left_out / np.maximum(counts[:, None], 1))
