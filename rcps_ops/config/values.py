"""The base of every section, and the values that are written in words."""

import re
from collections.abc import Iterator, Mapping
from decimal import Decimal
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, PlainValidator

from rcps_ops.core.heuristics.rate_limit import LabelRate

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86_400}
_PERIODS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400}
_NUMBER = r"\s*(\d+(?:\.\d+)?)\s*"


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)


def flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """A client's settings as text. Without quotes, TOML reads a dotted key as a nested table."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        elif isinstance(value, list):
            yield prefix + key, ",".join(map(str, value))
        elif isinstance(value, bool):
            yield prefix + key, str(value).lower()
        else:
            yield prefix + key, str(value)


def _number(value: Any) -> float:
    """The value as a float, or NaN if it is no number. Text is read too, since ${VAR} gives it."""
    try:
        return float("nan") if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        return float("nan")


def duration(value: Any) -> float:
    match = re.fullmatch(_NUMBER + r"(ms|s|m|h|d)\s*", str(value))
    seconds = float(match[1]) * _SECONDS[match[2]] if match else _number(value)
    if not 0 < seconds <= 3650 * _SECONDS["d"]:
        raise ValueError(f'write a duration such as "30s", "15m", "24h" or "7d", not {value!r}')
    return seconds


def _budget(value: Any) -> float | LabelRate:
    if isinstance(value, LabelRate):
        return value
    percentage = re.fullmatch(_NUMBER + r"%\s*", str(value))
    if percentage:
        value = float(Decimal(percentage[1]) / 100)
    match = re.fullmatch(_NUMBER + r"/\s*(second|minute|hour|day)\s*", str(value))
    if match and float(match[1]):
        return LabelRate(float(match[1]), _PERIODS[match[2]])
    if not 0 < _number(value) <= 1:
        raise ValueError(
            "write a share of events above 0 and at most 1, such as 0.05, "
            f'or a rate such as "500/hour" (or /minute, /day), not {value!r}'
        )
    return _number(value)


Seconds = Annotated[float, PlainValidator(duration)]
Budget = Annotated[float | LabelRate, PlainValidator(_budget)]
Count = Annotated[int, Field(ge=1)]
TopicName = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,240}$")]
