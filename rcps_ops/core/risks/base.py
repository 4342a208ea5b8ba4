"""The interface of a risk.

A risk is E[numerator] / E[denominator]. For a plain mean, the denominator is 1. Thresholds are
indexed from the least conservative (0) to the safe end. An event's decision changes once along
this grid, at its *breakpoint*: side 0 lies before that index, and side 1 from it on. On each side
the loss is `loss_intercept + loss_slope * raw_loss`, where the raw loss, in [0, 1], comes from
the label.

Take `false_positive` and a score of 0.7. Thresholds below 0.7 flag the event, so its loss is 1 if
the label is negative (intercept 0, slope 1). From 0.7 up it is not flagged, and its loss is 0
whatever the label (slope 0).
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar, Literal, NamedTuple, Self, SupportsIndex, TypeVar

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints, Items
from rcps_ops.core.inputs.values import as_rows, as_scores, find_word, map_labels, only_value
from rcps_ops.errors import InputError, InvalidRowsError

LabelKind = Literal["yes_no", "one_class", "several_classes", "number", "custom"]
LossTable = tuple[tuple[int, int], tuple[int, int]]
"""Indexed by the side of the breakpoint, then by a raw loss of 0 or 1."""

_Value = TypeVar("_Value", float, Floats)
_Labels = TypeVar("_Labels", bound=Items)


class StepFunctions(NamedTuple):
    """A function of the grid index for each event.

    `breakpoints` has shape (n_events, n_steps), and `levels` (n_events, n_steps + 1).
    `levels[i, k]` holds at the indices that have reached k of `breakpoints[i]`.
    """

    breakpoints: Ints
    levels: Floats

    @classmethod
    def constant(cls, levels: Floats) -> "StepFunctions":
        return cls(np.empty((len(levels), 0), np.intp), levels[:, None])

    @classmethod
    def one_until(cls, breakpoints: Ints) -> "StepFunctions":
        return cls(breakpoints[:, None], np.tile([1.0, 0.0], (len(breakpoints), 1)))

    def at(self, index: int | Ints) -> Floats:
        reached = (self.breakpoints <= np.reshape(index, (-1, 1))).sum(axis=1)
        return self.levels[np.arange(len(reached)), reached]  # type: ignore[no-any-return, unused-ignore]

    def take(self, rows: Ints | Bools) -> "StepFunctions":
        return StepFunctions(self.breakpoints[rows], self.levels[rows])

    def split_at(self, breakpoints: Ints) -> "StepFunctions":
        """The same functions with one more step, the last, at each event's breakpoint."""
        last = breakpoints[:, None]
        return StepFunctions(
            np.hstack([np.minimum(self.breakpoints, last), last]),
            np.hstack([self.levels, self.levels[:, -1:]]),
        )


def sides_of(levels: Floats) -> Ints:
    """The side of each level of split step functions: only the last lies past the breakpoint."""
    sides: Ints = np.arange(levels.shape[-1]) // (levels.shape[-1] - 1)
    return sides


class Risk(ABC):
    """A ratio E[numerator] / E[denominator], held at or below `target`."""

    name: str
    description: str
    """One plain phrase, such as "the share of positives that pass"."""
    label_kind: ClassVar[LabelKind]
    """What an annotator answers."""
    class_names: tuple[str, ...] | None = None
    """The declared names, in the order of the scores. A binary risk has (negative, positive)."""
    class_count: int | None = None
    """How many scores an event has, if `classes` declares that."""
    measure: ClassVar[str | None] = None
    """The usual name of 1 − risk, such as "recall", if it has one."""
    at_least: float | None = None
    """The lower limit on `measure`, if the user stated the target in that form."""
    rule: str
    """The serving rule, as published beside each threshold."""
    fields: ClassVar[tuple[str, ...]]
    """The event fields that can hold its input, in order of preference."""
    options: ClassVar[tuple[str, ...]] = ()
    numerator: ClassVar[LossTable] = ((0, 1), (0, 0))
    denominator: ClassVar[LossTable] = ((1, 1), (1, 1))
    logits: bool = False
    """Whether scores may lie outside [0, 1]: they are logits, or have a `score_range`."""
    score_range: tuple[float, float] | None = None
    lower_is_positive: bool = False
    synonyms: Mapping[str, str] = MappingProxyType({})
    """The name of the class for which each further word stands."""
    skip_labels: frozenset[str] = frozenset()
    """The labels which mean that the annotator gave up."""
    fixed_width: bool = False
    """Whether every list of scores must be as long as the first one seen."""
    arguments: dict[str, Any] | None = None
    """The plain values from which `make_risk(**arguments)` builds this risk again."""

    def __init__(self, target: float, thresholds: Floats, betas: Floats) -> None:
        self.target = target
        self.thresholds = thresholds
        self.betas = betas
        self.safe_index = len(thresholds) - 1
        # The ratio is at most θ exactly when the mean of numerator + θ(1 − denominator) is.
        terms = np.array([self.numerator, self.denominator], np.float64)
        loss = terms[0] + target * (1.0 - terms[1])
        # The three axes are: intercept or slope, numerator or denominator, and the side.
        self._terms = np.array([terms[..., 0], terms[..., 1] - terms[..., 0]])
        # Each of these four has an entry for each side.
        self.loss_intercept: Floats = loss[:, 0]
        self.loss_slope: Floats = loss[:, 1] - loss[:, 0]
        self.lowest_loss: Floats = loss.min(axis=1)
        self.highest_loss: Floats = loss.max(axis=1)
        self.test_starts = self._choose_test_starts()
        self.fingerprint: tuple[Any, ...] = (
            self.name,
            self.rule,
            target,
            _digest(np.r_[thresholds, self.test_starts]),
        )

    def __repr__(self) -> str:
        key = "target" if self.at_least is None else "at_least"
        return f"Risk({self.stated_name!r}, {key}={self.stated_target}, rule={self.rule!r})"

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        """Pickle only the arguments, which a later version can read whatever its internals."""
        from rcps_ops.core.risks import from_arguments  # That module imports this one.

        if self.arguments is None:
            return super().__reduce_ex__(protocol)
        return from_arguments, (self.arguments,)

    def __copy__(self) -> Self:
        """Copy without `arguments`, which would be wrong once the copy is changed."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), arguments=None)
        return copy

    @property
    def stated_name(self) -> str:
        """The name that the user gave: the measure's, such as "recall", or else the risk's."""
        return self.measure if self.measure and self.at_least is not None else self.name

    @property
    def stated_target(self) -> float:
        return self.target if self.at_least is None else self.at_least

    @property
    def counts_nothing_at_safe_end(self) -> bool:
        """Whether the ratio is over the events acted on, as precision is over the flagged ones."""
        return self.denominator[1] == (0, 0)

    def stated(self, value: _Value) -> _Value:
        """A risk, or an array of them, in the user's measure: 0.04 is a recall of 0.96."""
        return value if self.at_least is None else 1 - value

    def _choose_test_starts(self) -> tuple[int, ...]:
        """The indices at which fixed-sequence tests start, highest first."""
        if not self.counts_nothing_at_safe_end:
            return (self.safe_index - 1,)
        # Nothing is counted near the safe end, so no evidence could ever arrive there.
        starts = np.searchsorted(self.betas, [0.999, 0.98, 0.9, 0.8, 0.65, 0.5, 0.25])
        return tuple(sorted(set(np.minimum(starts, self.safe_index - 1).tolist()), reverse=True))

    def convert_scores(self, scores: Any) -> Items:
        """A user's batch of model outputs, in any container, as the items that `read` takes."""
        return as_scores(scores)

    def convert_labels(self, labels: Any) -> Items:
        """A user's batch of labels, in any container, by position. None is a missing label."""
        rows = as_rows(labels)
        if isinstance(rows, np.ndarray) and rows.ndim == 1:
            return self.standard_labels(rows)
        return self.standard_labels(list(map(only_value, rows)))

    def standard_labels(self, labels: _Labels) -> _Labels | list[Any]:
        """The labels with None for each skip, and with its class's name for each synonym."""
        if not self.skip_labels and not self.synonyms:
            return labels
        return map_labels(self._standard_label, labels)

    def _standard_label(self, label: Any) -> Any:
        if isinstance(label, np.ndarray) and label.dtype.kind in "UO":
            label = label.tolist()
        if not isinstance(label, list | tuple | set | frozenset):
            if find_word(label, self.skip_labels) is not None:
                return None
            word = find_word(label, self.synonyms)
            return label if word is None else self.synonyms[word]
        if not all(isinstance(each, str) for each in label):
            return label  # It may be a mask.
        names = list(dict.fromkeys(map(self._standard_label, label)))
        return None if None in names else names

    @abstractmethod
    def read(self, items: Items) -> Floats:
        """Check a batch of model outputs and stack it. Raises `InvalidRowsError`."""

    def breakpoints(self, scores: Floats) -> Ints:
        return np.full(len(scores), self.safe_index, np.intp)

    @abstractmethod
    def estimate(self, scores: Floats, index: int) -> Floats:
        """The model's own expectation of each event's raw loss at one threshold."""

    @abstractmethod
    def read_label(self, item: Any, label: Any) -> Any:
        """The label in the form that `raw_losses` takes. Raises `ValueError` with the reason."""

    @abstractmethod
    def raw_losses(self, scores: Floats, labels: list[Any]) -> StepFunctions:
        """Each event's raw loss along the grid. Past its breakpoint, the last level holds."""

    def read_labels(self, items: Items, labels: Items) -> list[Any]:
        if len(items) != len(labels):
            raise InputError(f"there are {len(items)} scores but {len(labels)} labels")
        read = []
        reasons = {}
        for row, (item, label) in enumerate(zip(items, labels, strict=True)):
            try:
                read.append(self.read_label(item, label))
            except ValueError as error:
                is_nan = isinstance(label, float | np.floating) and np.isnan(label)
                reasons[row] = "label nan: write a missing label as None" if is_nan else str(error)
        if reasons:
            raise InvalidRowsError(reasons)
        return read

    def losses(self, raw_levels: Floats) -> Floats:
        """The losses for the levels of split step functions, which run along the last axis."""
        sides = sides_of(raw_levels)
        return self.loss_intercept[sides] + self.loss_slope[sides] * raw_levels

    def ratio_terms(self, sides: Ints, raw_losses: Floats) -> Floats:
        """The numerators and the denominators, of shape (2, *raw_losses.shape)."""
        sides = sides.reshape((1,) * (raw_losses.ndim - sides.ndim) + sides.shape)
        at_0, slope = self._terms.take(sides, axis=2)
        return at_0 + raw_losses * slope  # type: ignore[no-any-return]

    def missing_label_costs(self, sides: Ints, r_hat: Floats) -> Floats:
        """What the highest loss adds to the loss at the predicted raw losses `r_hat`."""
        predicted = self.loss_intercept[sides] + self.loss_slope[sides] * r_hat
        return self.highest_loss[sides] - predicted

    def totals(
        self, breakpoints: Ints, raw_losses: StepFunctions, weights: Floats | None = None
    ) -> Floats:
        """The numerator and denominator summed over events, of shape (2, n_thresholds)."""
        steps = raw_losses.split_at(breakpoints)
        indices = steps.breakpoints.ravel()
        size = self.safe_index + 1
        both_terms = self.ratio_terms(sides_of(steps.levels), steps.levels)
        if weights is not None:
            both_terms *= weights[:, None]
        return np.array(
            [
                terms[:, 0].sum() + np.bincount(indices, np.diff(terms).ravel(), size).cumsum()
                for terms in both_terms
            ]
        )

    def curve(self, items: Items, labels: Items) -> Floats:
        """The risk of every threshold over a labelled data set. An empty ratio counts as 0."""
        items = self.convert_scores(items)
        labels = self.convert_labels(labels)
        scores = self.read(items)
        raw_losses = self.raw_losses(scores, self.read_labels(items, labels))
        numerator, denominator = self.totals(self.breakpoints(scores), raw_losses)
        return np.maximum(numerator, 0) / np.maximum(denominator, 1)  # type: ignore[no-any-return]


def _digest(thresholds: Floats) -> str:
    return hashlib.sha256(thresholds.astype("<f8").tobytes()).hexdigest()[:16]
