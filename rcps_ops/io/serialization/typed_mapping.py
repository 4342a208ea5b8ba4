"""Compile a simple mapping of JSON into a typed decoder, which takes only clean records."""

from collections.abc import Callable, Mapping, Sequence
from itertools import starmap
from operator import attrgetter
from typing import Annotated, Any

import msgspec

from rcps_ops.config.formats import EACH_ROW
from rcps_ops.io.serialization.documents import TENSOR_FIELDS
from rcps_ops.io.serialization.locations import Steps
from rcps_ops.messages import LONGEST_SEGMENT
from rcps_ops.messages.assembly import OUTPUTS, Event

# A mapping reads an empty list as none, and checks a segment. Such records take the general path.
_Numbers = Annotated[list[float], msgspec.Meta(min_length=1)]
_TYPES: dict[str, Any] = Event.__annotations__ | {
    "scores": _Numbers | dict[str, float] | None,
    "features": _Numbers | None,
    "segment": Annotated[str, msgspec.Meta(min_length=1, max_length=LONGEST_SEGMENT)] | None,
}
_NOT_NULL: dict[str, Any] = dict.fromkeys(OUTPUTS, float) | {"scores": _Numbers | dict[str, float]}
"""A null where the mapping names an output is a fault, which the general path explains."""


def _is_simple(paths: list[Steps]) -> bool:
    """Whether all paths lead through the value's objects, to no tensor and not to each other."""
    steps = {step for path in paths for step in path[1:]}
    prefixes = sum(one[: len(other)] == other for one in paths for other in paths)
    return (
        all(path[0] == "value" and len(path) > 1 for path in paths)
        and not any(step.isdecimal() or step == EACH_ROW for step in steps)
        and not any(path[-1] in TENSOR_FIELDS or "contents" in path for path in paths)
        and prefixes == len(paths)  # Each path is a prefix of itself alone.
    )


def _struct(
    paths: Mapping[str, Steps], optional: set[str], constants: dict[str, Any]
) -> tuple[Any, dict[str, str]]:
    """The type of an object that holds these paths, and the attribute at which each ends."""
    fields: list[Any] = []
    attributes: dict[str, str] = {}
    for number, key in enumerate(dict.fromkeys(path[0] for path in paths.values())):
        rests = {name: path[1:] for name, path in paths.items() if path[0] == key}
        attribute = f"field_{number}"
        name = next(iter(rests))
        kind, inner = _struct(rests, optional, {}) if rests[name] else (_TYPES[name], {})
        attributes |= {each: f"{attribute}.{inner[each]}" if inner else attribute for each in rests}
        if inner:
            fields.append((attribute, kind, msgspec.field(name=key)))
        elif name == "reviewed" and name not in optional:
            # Most records may lack the mark. The general path reads its other spellings.
            fields.append((attribute, bool | None, msgspec.field(name=key, default=None)))
        elif name in optional:
            fields.append((attribute, kind, msgspec.field(name=key, default=None)))
        else:
            fields.append((attribute, _NOT_NULL.get(name, kind), msgspec.field(name=key)))
    struct = msgspec.defstruct("Mapped", fields, namespace=constants, kw_only=True, gc=False)
    return struct, attributes


def compile_mapping(
    locations: Mapping[str, Steps], optional: set[str], fixed: Mapping[str, Any]
) -> Callable[[Sequence[bytes]], list[Event]] | None:
    """A decoder of many values that raises unless all are clean. None for another mapping."""
    if not _is_simple(list(locations.values())):
        return None
    constants = {name: fixed.get(name) for name in _TYPES if name not in locations}
    paths = {name: path[1:] for name, path in locations.items()}
    try:
        struct, attributes = _struct(paths, optional, constants)
    except ValueError:  # msgspec takes no key with a quote or a backslash.
        return None
    decode = msgspec.json.Decoder(struct).decode
    fields = attrgetter(*(attributes.get(name, name) for name in Event.__struct_fields__))
    return lambda values: list(starmap(Event, map(fields, map(decode, values))))
