"""A user's own risk."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rcps_ops._util.arrays import Floats, Items
from rcps_ops._util.containers import as_items, is_frame
from rcps_ops.core.inputs.values import (
    as_floats,
    as_scores,
    check_range,
    only_value,
    shown,
    stack_rows,
)
from rcps_ops.core.risks.base import Risk, StepFunctions
from rcps_ops.errors import ConfigError, InputError, InvalidRowsError


class CustomRisk(ABC):
    """Subclass this to hold the mean of your own loss at or below a target.

    Give an instance to `make_risk`, or name the class as `risk = "module:Class"`. A subclass
    sets `rule` and `thresholds`, and defines `loss`.

    Examples:
        >>> class MissedValue(CustomRisk):
        ...     "Fraud that passes. The label is the amount as a share of the largest, or 0."
        ...     rule = "score >= threshold"
        ...     thresholds = np.linspace(1, 0, 201)
        ...     def loss(self, scores, label, thresholds):
        ...         return label * (scores < thresholds)
        >>> MissedValue().loss(0.3, 0.5, np.array([0.9, 0.1]))
        array([0.5, 0. ])
    """

    rule: str
    """How the serving layer uses a threshold. It is published beside each one."""
    thresholds: ArrayLike
    """The candidates, from the most useful to the safe end, where no label gives any loss."""

    @abstractmethod
    def loss(self, scores: Any, label: Any, thresholds: Floats) -> ArrayLike:
        """Compute one event's loss at every threshold.

        Args:
            scores: The event's score or prediction as a float, or its scores as an array.
            label: The event's label, as the annotator gave it.
            thresholds: The class's `thresholds`, as a read-only array.

        Returns:
            A loss in [0, 1] for each threshold, and 0 for the last. If the result is anything
            else, or the method raises an exception, the label is refused.
        """


class CustomRiskAdapter(Risk):
    """Presents a `CustomRisk` as a `Risk`."""

    label_kind = "custom"
    fields = ("score", "scores", "prediction")

    def __init__(self, target: float, custom: CustomRisk) -> None:
        self._custom = custom
        self.name = type(custom).__name__
        self.description = f"the mean loss of {self.name}"
        if not isinstance(getattr(custom, "rule", None), str):
            raise ConfigError(f'{self.name} needs a `rule`, such as "score > threshold"')
        self.rule = custom.rule
        thresholds = as_floats(getattr(custom, "thresholds", ()), 1)
        if thresholds is None or len(thresholds) < 2 or not np.isfinite(thresholds).all():
            raise ConfigError(f"{self.name}.thresholds must list two or more finite numbers")
        thresholds = thresholds.copy()
        thresholds.flags.writeable = False
        super().__init__(target, thresholds, np.linspace(0, 1, len(thresholds)))

    def convert_scores(self, scores: Any) -> Items:
        """Give one item for each event, from any supported container."""
        return as_scores(as_items(scores), has_classes=False)

    def convert_labels(self, labels: Any) -> Items:
        """Give one label for each event, with as little change as possible."""
        # Only the user's `loss` knows what a label means, so a row of one value stays a row.
        rows = as_items(labels)
        return list(map(only_value, rows)) if is_frame(labels) else rows

    def read(self, items: Items) -> Floats:
        """Check the scores, and stack them into rows."""
        named = [row for row, item in enumerate(items) if isinstance(item, Mapping)]
        if named:
            raise InvalidRowsError(dict.fromkeys(named, f"{self.name} takes scores as a list"))
        rows, real = stack_rows([[item] if isinstance(item, Real) else item for item in items])
        return check_range(rows, bounded=False, real=real)

    def estimate(self, scores: Floats, index: int) -> Floats:
        """Predict the target for every event, since the scores say nothing of the loss."""
        return np.full(len(scores), self.target)

    def read_label(self, item: Any, label: Any) -> Floats:
        """Call the user's `loss`, and check what it gives for each threshold."""
        scores = float(item) if isinstance(item, Real) else np.array(item, np.float64)
        try:
            loss = np.array(self._custom.loss(scores, label, self.thresholds), np.float64)
        except Exception as error:  # the user's code: one odd label must not stop the stream
            raise InputError(f"{self.name}.loss failed on {shown(label)}: {error!r}") from error
        if loss.shape != self.thresholds.shape or not ((loss >= 0) & (loss <= 1)).all():
            raise InputError(
                f"{self.name}.loss must give a value in [0, 1] for each threshold, "
                f"and did not for label {shown(label)}"
            )
        if loss[-1]:
            raise InputError(f"{self.name}.loss must be 0 at the last threshold, the safe end")
        return loss

    def raw_losses(self, scores: Floats, labels: list[Any]) -> StepFunctions:
        """Turn the losses from `read_label` into functions with a step at every threshold."""
        shape = len(labels), self.safe_index + 1
        # The loss of a threshold beyond the grid, at the index −1, is unknown. It counts as 1.
        levels = np.column_stack([np.ones(len(labels)), np.reshape(labels, shape)])
        return StepFunctions(np.broadcast_to(np.arange(shape[1]), shape), levels)
