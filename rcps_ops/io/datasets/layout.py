"""What the user says about a file."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Layout:
    """The columns and classes that the user names. Anything else is found from the file itself."""

    scores: str | None = None
    label: str | None = None
    scale: str | None = None
    lower: str | None = None
    upper: str | None = None
    features: str | None = None
    classes: list[str] | None = None
    positive: str | None = None
    skip_labels: Sequence[str] = ()
    segment: str | None = None
    time: str | None = None
    finds_time: bool = False
    """Whether to look for a time column by its usual names, if none is named."""
    drops_unlabelled: bool = False
    """Whether a row with an empty label is left out. Otherwise such a row is an error."""
    drops_skips: bool = False
    """Whether a row whose label is a skip is left out. `drops_unlabelled` implies that."""
    empty_is_negative: bool = False
    """Whether an empty label means the negative class."""
    weight: str | None = None
    sample_weight: str | None = None
    reviewed: str | None = None
    needs_weights: bool = False
    """Whether the risk is weighted, so that every row must have a weight."""

    @property
    def main_columns(self) -> tuple[str | None, ...]:
        """The user's choices for the model's outputs and the labels."""
        return self.scores, self.label, self.scale, self.lower, self.upper
