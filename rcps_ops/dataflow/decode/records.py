"""Inputs as blocks of Kafka records, wherever they came from."""

import json
from collections.abc import Iterator
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from confluent_kafka import Message
from pydantic_core import PydanticSerializationError, to_json

from rcps_ops._util.arrays import Ints
from rcps_ops.dataflow.processor.commands import Command
from rcps_ops.dataflow.processor.inputs import LabelWatermark


class Records(list[Message]):
    """Records that have a value. One block crosses the engine far faster than its records would."""

    @cached_property
    def sizes(self) -> Ints:
        """Of the values, in bytes."""
        return np.fromiter(map(len, self), np.intp, len(self))


class Decoded(list[Any]):
    """What `EventDecoder` has made of some records, if the source has called it already."""


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _as_record(item: Any) -> Message:
    if not isinstance(item, str | bytes):
        try:
            item = to_json(item, fallback=_plain)
        except PydanticSerializationError:
            # Only the standard library writes half a surrogate pair.
            item = json.dumps(item, default=_plain, skipkeys=True)
    return Message(
        value=item if isinstance(item, bytes) else item.encode(errors="backslashreplace")
    )


def _is_single_message(item: Any) -> bool:
    return not isinstance(item, Records | LabelWatermark | Command)


def in_blocks(items: list[Any]) -> Iterator[Any]:
    """Gather single messages (objects, dicts or JSON) into blocks, so that all take one path."""
    for is_message, run in groupby(items, _is_single_message):
        if is_message:
            yield Records(map(_as_record, run))
        else:
            yield from run
