"""Check the arguments of `Calibrator`, and bring them into one form."""

import math
from collections.abc import Mapping, Sequence, Sized
from numbers import Real
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Items
from rcps_ops._util.containers import as_items, as_plain
from rcps_ops.core.group import Segments, ServedThresholds
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.settings import Settings, ThresholdSettings, check_number
from rcps_ops.core.warm_start import Sample, sketch_of
from rcps_ops.errors import ArgumentTypeError, ConfigError, InputError, InvalidRowsError


def budget(share: Any) -> float:
    if isinstance(share, str) and "/" in share:
        raise ArgumentTypeError(
            f"budget {share!r} needs a clock, which only the service has: give a share of events, "
            "such as 0.05"
        )
    check_number("budget", share, "0.05")
    if not 0 < share <= 1:
        raise ConfigError(f"budget must be above 0 and at most 1, such as 0.05, not {share}")
    return share  # type: ignore[no-any-return]


def thresholds(risk: Any, initial: Any) -> dict[str | None, ThresholdSettings]:
    risks = dict(risk) if isinstance(risk, Mapping) else {None: risk}
    initials = _by_name("initial_threshold", initial, list(risks))
    return {
        name: ThresholdSettings(each, as_plain(initials.get(name))) for name, each in risks.items()
    }


def _by_name(key: str, value: Any, names: list[str | None]) -> dict[str | None, Any]:
    if value is None:
        return {}
    values = dict(value) if isinstance(value, Mapping) else {names[0]: value}
    if not values.keys() <= set(names) or (len(names) > 1 and not isinstance(value, Mapping)):
        form = "no mapping" if names == [None] else f"a mapping with keys among {names}"
        raise ConfigError(f"{key} must be {form}")
    return values


def check_length(name: str, values: Sized, count: int, of: str = "scores") -> None:
    if len(values) != count:
        raise InputError(f"there are {count} {of} but {len(values)} {name}")


def column(name: str, values: Any, count: int) -> Items | None:
    if values is None:
        return None
    check_length(name, items := as_items(values), count)
    return items


def event_ids(values: Any) -> Items:
    """One id for each event, also from a column of shape (n, 1)."""
    ids = as_items(values)
    if isinstance(ids, np.ndarray):
        ids = ids[:, 0] if ids.shape[1:] == (1,) else ids
        if ids.ndim > 1:
            raise InputError(f"the ids have shape {ids.shape}: give one for each event")
        if ids.dtype.kind in "iuU":
            return ids
        ids = ids.tolist()
    if set(map(type, ids)) <= {int, str}:
        return ids
    ids = [each[0] if type(each) is list and len(each) == 1 else each for each in ids]
    # All events without an id would pass for repeats of the first.
    if missing := [row for row, each in enumerate(ids) if each is None or each != each]:
        raise InvalidRowsError(dict.fromkeys(missing, "the id is missing: give each event one"))
    return ids


def segment(value: Any) -> str | None:
    """A segment's name as text. The number 7, 7.0 and the text "7" are one segment."""
    value = as_plain(value)
    if value is None or isinstance(value, str):
        return value or None
    if isinstance(value, Real) and (math.isnan(value) or value % 1 == 0):
        return None if math.isnan(value) else str(value if isinstance(value, bool) else int(value))  # type: ignore[call-overload]
    raise InputError(f"the segment {value!r} is neither text nor a whole number")


def listed_segments(names: bool | Sequence[Any]) -> bool | tuple[str, ...]:
    if isinstance(names, bool) or names is None:
        return bool(names)
    if isinstance(names, str):
        raise ArgumentTypeError(f"segments must be True or a list, such as [{names!r}]")
    return tuple(filter(None, dict.fromkeys(map(segment, as_items(names)))))


def segments(values: Any, count: int, settings: Settings) -> Segments | None:
    if values is None:
        return None
    if not settings.segments:
        raise ConfigError("this calibrator has no segments: make it with segments=True, or a list")
    items = [values] * count if isinstance(values, str) else as_items(values)
    check_length("segments", items, count)
    plain = items.tolist() if isinstance(items, np.ndarray) else items
    try:
        names = {value: segment(value) for value in set(plain)}
    except TypeError:
        raise InputError("give one segment for each event, as text or a whole number") from None
    return [names.get(value) for value in plain]


def served(values: Any, count: int, names: list[str | None]) -> ServedThresholds:
    columns = {}
    for name, value in _by_name("served_threshold", values, names).items():
        plain = (
            as_plain(value) if np.ndim(value) == 0 else column("served thresholds", value, count)
        )
        try:
            columns[name] = np.broadcast_to(np.array(plain, np.float64), count)
        except (TypeError, ValueError):
            raise InputError("served_threshold must be a number, or one for each event") from None
    return columns


def sample(
    risks: list[Risk], settings: Settings, scores: Any, labels: Any, segment_column: Any
) -> tuple[Sample, Segments | None]:
    """A warm start's rows and their segments, without those that the risk leaves out."""
    risk = risks[0]
    items, labels = risk.convert_scores(scores), risk.convert_labels(labels)
    check_length("labels", labels, len(items))
    names, read = segments(segment_column, len(items), settings), risk.read(items)
    if isinstance(labels, np.ndarray) and labels.ndim == 1:
        labels = labels.tolist()
    rows = [row for row, label in enumerate(labels) if label is not None]
    if len(rows) < len(labels) and settings.missing_labels == "error":
        reason = 'the label is missing: label the row, or set missing_labels = "exclude_skipped"'
        raise InvalidRowsError(dict.fromkeys(set(range(len(labels))) - set(rows), reason))
    if not rows:
        raise InputError("a warm start needs at least one labelled row")
    taken = Sample(read, list(items), list(labels), sketch_of(read)).take(np.array(rows))
    try:
        for each in risks:
            each.read_labels(taken.items, taken.labels)
    except InvalidRowsError as error:
        raise InvalidRowsError({rows[at]: why for at, why in error.reasons.items()}) from None
    return taken, None if names is None else [names[row] for row in rows]
