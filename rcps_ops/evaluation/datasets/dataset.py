"""Model outputs with their labels."""

from dataclasses import dataclass

from rcps_ops._util.arrays import Floats, Items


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
