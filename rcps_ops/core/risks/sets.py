"""Risks of returning a set of classes or pixels."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Items
from rcps_ops._util.containers import is_frame
from rcps_ops.core.inputs import masks
from rcps_ops.core.inputs.classes import UNLISTED, Classes, DeclaredClasses
from rcps_ops.core.inputs.values import as_rows, check_not_pairs, check_one_axis, only_value
from rcps_ops.core.risks import grids, rules
from rcps_ops.core.risks.base import Risk, StepFunctions
from rcps_ops.core.risks.scales import Scale
from rcps_ops.errors import ConfigError


def _raps_settings(penalty: Any, free_classes: Any) -> tuple[float, int]:
    """The λ and k_reg of RAPS. They are fixed in advance, so they use up no labels."""
    penalty = 0.01 if penalty is None else penalty
    free_classes = 5 if free_classes is None else free_classes
    if not isinstance(penalty, Real) or not 1e-6 <= float(penalty) <= 10:
        raise ConfigError(f"raps_penalty must be from 1e-6 to 10, such as 0.01, not {penalty!r}")
    if not isinstance(free_classes, Integral) or not 0 <= int(free_classes) < 10**9:
        raise ConfigError(f"raps_free_classes must be a count, such as 5, not {free_classes!r}")
    return float(penalty), int(free_classes)


class Miscoverage(Risk):
    """The risk of a set of classes, for events with one true class."""

    name = "miscoverage"
    description = "the share of events whose set lacks the true class"
    measure = "coverage"
    label_kind = "one_class"
    fields = ("scores",)
    options = ("sets", "raps_penalty", "raps_free_classes", "logits", "classes", "grid_size")

    def __init__(
        self,
        target: float,
        *,
        sets: str = "cumulative",
        raps_penalty: float | None = None,
        raps_free_classes: int | None = None,
        logits: bool = False,
        classes: DeclaredClasses = None,
        grid_size: int = 2000,
    ) -> None:
        if sets not in ("cumulative", "threshold", "raps"):
            raise ConfigError(f'sets must be "cumulative", "threshold" or "raps", not {sets!r}')
        if sets != "raps" and (raps_penalty, raps_free_classes) != (None, None):
            raise ConfigError('raps_penalty and raps_free_classes need sets = "raps": add that')
        thresholds = betas = grids.probabilities(grid_size)
        if sets == "threshold":
            self._rule = rules.SOFTMAX_AT_LEAST if logits else rules.EACH_AT_LEAST
            thresholds = betas[::-1]
        elif sets == "cumulative":
            self._rule = rules.SOFTMAX_CUMULATIVE if logits else rules.CUMULATIVE
        else:
            self._rule = rules.raps(*_raps_settings(raps_penalty, raps_free_classes), logits)
            thresholds = grids.penalised_masses(grid_size, self._rule.penalty)
            betas = np.linspace(0, 1, len(thresholds))
        self.rule = self._rule.text
        self.logits = logits
        self._classes = Classes(classes)
        self.class_names = self._classes.names
        self.class_count = self._classes.count
        self.synonyms = self._classes.synonyms
        self.fixed_width = classes is None
        super().__init__(target, thresholds, betas)

    def convert_scores(self, scores: Any) -> Items:
        return check_one_axis(self._classes.convert(scores))

    def read(self, items: Items) -> Floats:
        return self._classes.stack(items, logits=self.logits)

    def estimate(self, scores: Floats, index: int) -> Floats:
        # An estimate may ignore ties and rounding, and single precision sorts twice as fast.
        probabilities = self._rule.probabilities(scores).astype(np.float32)
        np.maximum(probabilities, 0, out=probabilities)
        threshold = np.float32(min(self.thresholds[index], 1e30))
        if self._rule.is_cumulative:
            probabilities.sort()
            masses = probabilities[:, ::-1].cumsum(axis=1)
            next_penalties = self._rule.penalties(np.arange(masses.shape[1]) + 2)
            is_last = masses >= threshold - next_penalties.astype(np.float32)
            is_last[:, -1] = True
            covered = masses[np.arange(len(masses)), is_last.argmax(axis=1)]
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
    options = ("logits", "score_range", "classes", "grid_size")

    def __init__(
        self,
        target: float,
        *,
        logits: bool = False,
        score_range: Any = None,
        classes: DeclaredClasses = None,
        grid_size: int = 2000,
    ) -> None:
        self._scale = Scale(grid_size, logits=logits, score_range=score_range)
        self.logits = self._scale.is_unbounded
        self.score_range = self._scale.score_range
        self._classes = Classes(classes)
        self.class_names = self._classes.names
        self.class_count = self._classes.count
        self.synonyms = self._classes.synonyms
        super().__init__(target, *self._scale.grid(falls=True))

    def convert_scores(self, scores: Any) -> Items:
        return check_not_pairs(self._classes.convert(scores), logits=self.logits)

    def convert_labels(self, labels: Any) -> Items:
        rows = as_rows(labels)
        if is_frame(labels) and labels.shape[1] == 1:
            # The one column may hold each event's list of classes.
            cells = list(map(only_value, rows))
            rows = rows if all(isinstance(cell, Real) for cell in cells) else cells
        elif is_frame(labels):
            self._classes.check_numbered_columns(labels)
        return self.standard_labels(masks.mark_short_arrays(rows))

    def read(self, items: Items) -> Floats:
        return self._classes.stack(items, logits=self.logits)

    def estimate(self, scores: Floats, index: int) -> Floats:
        chances = np.maximum(self._scale.as_probabilities(scores), 0)
        expected = np.maximum(chances.sum(axis=1), 1e-12)
        left_out = chances.sum(axis=1, where=scores < self.thresholds[index])
        has_true_class = -np.expm1(-expected)  # the chance of that, if their number is Poisson
        return left_out / expected * has_true_class  # type: ignore[no-any-return, unused-ignore]

    def read_label(self, item: Any, label: Any) -> list[int]:
        return masks.true_positions(self._classes, item, label)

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
