"""Check the arguments of `Calibrator`, and bring them into one form."""

import math
from collections.abc import Mapping, Sequence, Sized
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Items
from rcps_ops._util.containers import as_items, as_plain
from rcps_ops.core.inputs.values import read_yes_no, unusable_weights
from rcps_ops.core.proof.control.group import Segments, ServedThresholds
from rcps_ops.core.proof.control.sample import Sample, sketch_of
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.settings import Settings, ThresholdSettings, check_number, from_percentage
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


def thresholds(
    risk: Any, initial: Any, threshold_range: Any = None, max_flagged_share: Any = None
) -> dict[str | None, ThresholdSettings]:
    risks = dict(risk) if isinstance(risk, Mapping) else {None: risk}
    names = list(risks)
    initials = _by_name("initial_threshold", initial, names)
    ranges = _for_each("threshold_range", threshold_range, names)
    shares = _for_each("max_flagged_share", max_flagged_share, names)
    return {
        name: ThresholdSettings(
            each,
            as_plain(initials.get(name)),
            threshold_range=_range(ranges.get(name)),
            max_flagged_share=from_percentage(shares.get(name)),
        )
        for name, each in risks.items()
    }


def of_thresholds(thresholds: dict[str | None, ThresholdSettings]) -> dict[str, Any]:
    """The arguments that give these thresholds again, as plain data apart from the risks."""
    given = {}
    for key in ("risk", "initial_threshold", "threshold_range", "max_flagged_share"):
        by_name = {name: getattr(own, key) for name, own in thresholds.items()}
        stated = {name: value for name, value in by_name.items() if value is not None}
        if stated:
            given[key] = stated.get(None, stated)  # An unnamed threshold takes no mapping.
    return given


def _range(value: Any) -> tuple[float, float] | None:
    if value is None:
        return None
    if np.shape(value) != (2,):
        raise ArgumentTypeError(f"threshold_range must be [low, high], not {value!r}")
    low, high = map(as_plain, value)
    return low, high


def _for_each(key: str, value: Any, names: list[str | None]) -> dict[str | None, Any]:
    """One value for all thresholds, or a mapping by their names."""
    if isinstance(value, Mapping):
        return _by_name(key, value, names)
    return dict.fromkeys(names, value)


def _by_name(key: str, value: Any, names: list[str | None]) -> dict[str | None, Any]:
    if value is None:
        return {}
    values = dict(value) if isinstance(value, Mapping) else {names[0]: value}
    lacks_names = len(names) > 1 and not isinstance(value, Mapping)
    if lacks_names or not values.keys() <= set(names):
        form = "no mapping" if names == [None] else f"a mapping with keys among {names}"
        raise ConfigError(f"{key} must be {form}")
    return values


def check_deadline(deadline: Any, settings: Settings) -> None:
    check_number("deadline", deadline, "time.time() + 3600")
    if settings.waits_for_deadlines and deadline == math.inf:
        raise ConfigError(
            "labels become final only at their deadline, so give observe a deadline, and call "
            "expire as time passes"
        )


def check_length(name: str, values: Sized, count: int, of: str = "scores") -> None:
    if len(values) != count:
        raise InputError(f"there are {count} {of} but {len(values)} {name}")


def column(name: str, values: Any, count: int) -> Items | None:
    if values is None:
        return None
    items = as_items(values)
    check_length(name, items, count)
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
    missing = [row for row, each in enumerate(ids) if each is None or each != each]
    if missing:
        raise InvalidRowsError(dict.fromkeys(missing, "the id is missing: give each event one"))
    return ids


def segment(value: Any) -> str | None:
    """A segment's name as text. The number 7, 7.0 and the text "7" are one segment."""
    value = as_plain(value)
    if value is None or isinstance(value, str):
        return value or None
    if isinstance(value, bool):
        return str(value)
    if isinstance(value, Real) and math.isnan(value):
        return None
    if isinstance(value, Real) and value % 1 == 0:
        return str(math.floor(value))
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
        is_single = np.ndim(value) == 0
        plain = as_plain(value) if is_single else column("served thresholds", value, count)
        try:
            columns[name] = np.broadcast_to(np.array(plain, np.float64), count)
        except (TypeError, ValueError):
            raise InputError("served_threshold must be a number, or one for each event") from None
    return columns


def _one_for_each(name: str, values: Any, count: int) -> Items:
    if np.ndim(values) == 0:
        return [as_plain(values)] * count
    items = as_items(values)
    check_length(name, items, count)
    return items[:, 0] if isinstance(items, np.ndarray) and items.shape[1:] == (1,) else items


def _amounts(name: str, values: Any, count: int) -> Floats:
    items = _one_for_each(f"{name}s", values, count)
    if isinstance(items, np.ndarray) and items.ndim == 1 and items.dtype.kind in "iuf":
        amounts = items.astype(np.float64)
    else:
        numbers = (each if isinstance(each, Real | Decimal) else np.nan for each in items)
        amounts = np.fromiter(map(float, numbers), np.float64, count)
    reasons = unusable_weights(amounts, name)
    if reasons:
        raise InvalidRowsError(reasons)
    return amounts


def weights(values: Any, count: int, settings: Settings) -> Floats | None:
    if settings.max_weight is None:
        if values is not None:
            raise ConfigError("this calibrator has no weights: make it with max_weight")
        return None
    if values is None:
        raise InputError("max_weight is set, so give a weight for each event, as weights")
    return _amounts("weight", values, count)


def reviewed(values: Any, count: int) -> Bools | None:
    if values is None:
        return None
    items = _one_for_each("reviewed marks", values, count)
    if isinstance(items, np.ndarray) and items.dtype == np.bool_ and items.ndim == 1:
        return items
    marks = np.zeros(count, np.bool_)
    reasons = {}
    for row, item in enumerate(items):
        try:
            marks[row] = item is not None and read_yes_no(item)
        except ValueError:
            reasons[row] = f"reviewed must be true or false, not {item!r}"
    if reasons:
        raise InvalidRowsError(reasons)
    return marks


def sample(
    risks: list[Risk],
    settings: Settings,
    scores: Any,
    labels: Any,
    segment_column: Any,
    weight_column: Any = None,
    sample_weight: Any = None,
) -> tuple[Sample, Segments | None]:
    """A warm start's rows and their segments, without those that the risk leaves out."""
    risk = risks[0]
    items = risk.convert_scores(scores)
    labels = risk.convert_labels(labels)
    check_length("labels", labels, len(items))
    names = segments(segment_column, len(items), settings)
    read = risk.read(items)
    if isinstance(labels, np.ndarray) and labels.ndim == 1:
        labels = labels.tolist()
    rows = [row for row, label in enumerate(labels) if label is not None]
    if len(rows) < len(labels) and not settings.has_exclusions:
        reason = 'the label is missing: label the row, or set missing_labels = "exclude_skipped"'
        raise InvalidRowsError(dict.fromkeys(set(range(len(labels))) - set(rows), reason))
    if not rows:
        raise InputError("a warm start needs at least one labelled row")
    shares = weights(weight_column, len(items), settings)
    if shares is not None and settings.max_weight is not None:
        shares = np.minimum(shares / settings.max_weight, 1)
    if sample_weight is not None:
        sample_weight = _amounts("sample weight", sample_weight, len(items))
        if not sample_weight[rows].any():
            raise InputError("a warm start needs at least one row whose sample weight is above 0")
        if np.ptp(sample_weight) == 0:
            sample_weight = None
    whole = Sample(read, list(items), list(labels), sketch_of(read), shares, sample_weight)
    taken = whole.take(np.array(rows))
    try:
        for each in risks:
            each.read_labels(taken.items, taken.labels)
    except InvalidRowsError as error:
        raise InvalidRowsError({rows[at]: why for at, why in error.reasons.items()}) from None
    return taken, None if names is None else [names[row] for row in rows]
