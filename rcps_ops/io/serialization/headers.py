"""Read the headers of Kafka records, whatever bytes their names have."""

import gc
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from confluent_kafka import Message


def headers_of(records: Sequence[Message]) -> list[Any]:
    """Each record's (name, value) pairs, or None. A name that is not UTF-8 is left out."""
    with suppress(SystemError, UnicodeDecodeError):
        return list(map(Message.headers, records))
    for record in records:
        _drop_broken_headers(record)
    return list(map(Message.headers, records))


def _drop_broken_headers(record: Message) -> None:
    # For such a name, confluent-kafka raises once, and then gives a pair with a null pointer in
    # the name's place. Reading that would crash the process. `gc.get_referents` skips a null
    # pointer, so it gives only one item for such a pair.
    with suppress(SystemError, UnicodeDecodeError):
        record.headers()
    pairs: Any = record.headers() or []
    record.set_headers([pair for pair in pairs if len(gc.get_referents(pair)) == 2])
