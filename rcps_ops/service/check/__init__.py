"""`rcps-ops check`: find out whether a configuration would work."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    """One line of the output."""

    verdict: Literal["ok", "warn", "FAIL"]
    subject: str
    text: str
