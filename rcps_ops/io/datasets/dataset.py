"""Model outputs with their labels."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints, Items
from rcps_ops.core.inputs.values import LARGEST_INPUT
from rcps_ops.core.risks.base import Risk
from rcps_ops.io.tables.table import quoted, take

_ROW_FIELDS = (
    *("items", "labels", "features", "segments", "times"),
    *("weights", "sample_weights", "reviewed"),
)


@dataclass(frozen=True)
class Dataset:
    """Events with one entry a row in each field, in the forms that their risk reads."""

    items: Items
    labels: Items
    features: Floats | None = None
    segments: list[str | None] | None = None
    """Each row's segment, or None for a row that has none."""
    times: Floats | None = None
    """Each row's time. Dates are seconds since 1970 in UTC, and numbers are as in the file."""
    score_columns: list[str] = field(default_factory=list)
    label_columns: list[str] = field(default_factory=list)
    times_are_dates: bool = False
    unlabelled_rows: int = 0
    """How many of the file's rows were left out for an empty label."""
    unlabelled_items: Items = ()
    """The model's outputs in those rows, if they can be read."""
    weights: Floats | None = None
    """Each event's own weight, such as its amount, before any cap."""
    sample_weights: Floats | None = None
    """For how many events of the traffic each row stands, in any unit."""
    reviewed: Bools | None = None
    """Whether each event's label comes without being requested."""
    weight_column: str | None = None
    """The title of the file's column of weights, also if they are unusable and not needed."""

    @property
    def has_reviews(self) -> bool:
        return self.reviewed is not None and bool(self.reviewed.any())

    def take(self, rows: Ints | slice) -> "Dataset":
        """These rows alone."""
        taken = {}
        for name in _ROW_FIELDS:
            column = getattr(self, name)
            if column is not None and len(column):
                taken[name] = take(column, rows)
        return replace(self, **taken)

    def read_labels(self, risk: Risk) -> list[Any]:
        """The labels, if any, as the risk reads them. Arrays take no call for each row."""
        items = self.items
        labels = self.labels
        if not len(labels):
            return []
        if isinstance(items, np.ndarray) and isinstance(labels, np.ndarray) and labels.ndim == 1:
            if risk.label_kind == "number" and (np.abs(labels) <= LARGEST_INPUT).all():
                return labels.astype(np.float64).tolist()  # type: ignore[no-any-return]
            if risk.label_kind in ("yes_no", "one_class") and labels.dtype != object:
                distinct = np.unique(labels)
                read = [risk.read_label(items[0], label) for label in distinct.tolist()]
                return np.array(read, object)[distinct.searchsorted(labels)].tolist()  # type: ignore[no-any-return]
        return risk.read_labels(items, labels)

    def describe_columns(self) -> str:
        labels = f", and the labels from {quoted(self.label_columns)}" if self.label_columns else ""
        return f"The scores are read from {quoted(self.score_columns)}{labels}."
