"""Put a topic's latest events through the service's own decoding."""

from collections import Counter
from collections.abc import Iterator

from rcps_ops._util.text import counted, printable
from rcps_ops.config import Config
from rcps_ops.config.models import find_model
from rcps_ops.dataflow.context import OperatorContext
from rcps_ops.dataflow.decode.events import EventDecoder
from rcps_ops.dataflow.decode.records import Records
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.reading import read_to_end
from rcps_ops.io.serialization import make_codec
from rcps_ops.messages import DeadLetter
from rcps_ops.messages.assembly import Event
from rcps_ops.messages.fields import Unusable
from rcps_ops.service.check import Finding

_OFFSETS_PER_PARTITION = 20
_MOST_LISTED = 10


def _ignored_fields(config: Config, events: list[Event]) -> Iterator[str]:
    weighted = Counter(
        event.model
        for event in events
        if event.weight is not None and type(event.weight) is not Unusable
    )
    for name, count in weighted.most_common(_MOST_LISTED):
        model = find_model(config.models, name)
        if model and model.max_weight is None:
            yield (
                f"the weight in {counted(count, 'event')} of {name} is ignored, so every event "
                "counts alike. To count by weight, set max_weight"
            )
    unread = sum(not isinstance(event.reviewed, bool | None) for event in events)
    if unread:
        yield (
            f"the field reviewed is ignored in {counted(unread, 'event')}, as it is neither true "
            'nor false. If it holds 1, "true" or "yes", name it in the mapping as fields.reviewed'
        )


def try_events(admin: KafkaAdmin, config: Config, topic: str) -> Iterator[Finding]:
    subject = f"events of {topic}"
    latest = read_to_end(admin, topic, last=_OFFSETS_PER_PARTITION)
    records = Records(record for record in latest if record.value() is not None)
    if not records:
        yield Finding("warn", subject, "there are none to try")
        return
    codec = make_codec(config)
    decoder = EventDecoder(config.models, OperatorContext(limits=config.limits, codec=codec))
    taken: Counter[str] = Counter()
    refused: dict[str, list[DeadLetter]] = {}
    for outcome in decoder([records]):
        if isinstance(outcome, DeadLetter):
            refused.setdefault(outcome.reason, []).append(outcome)
        elif isinstance(outcome, tuple):
            taken[outcome[0]] += len(outcome[1].batch.ids)
    share = f"{taken.total():,} of the latest {len(records):,} would be taken"
    decoded = codec.decode_events(records)
    if decoded.indices is not None:
        used = set(decoded.indices)
        if len(used) < len(decoded.indices):
            events = counted(taken.total(), "event")
            share = f"{events} in the latest {len(records):,} records would be taken"
        skipped = len(records) - len(used | decoded.reasons.keys())
        if skipped:
            share += f", and the mapping skips {counted(skipped, 'record')}"
    if taken:
        models = ", ".join(f"{count:,} for {key}" for key, count in taken.most_common(_MOST_LISTED))
        yield Finding("ok", subject, printable(f"{share} ({models})"))
    else:
        yield Finding("FAIL", subject, share)
    warnings = [*codec.mapping_warnings(topic, records), *_ignored_fields(config, decoded.events)]
    for warning in warnings:
        yield Finding("warn", subject, printable(warning))
    commonest = sorted(refused.values(), key=len, reverse=True)
    for letters in commonest[:_MOST_LISTED]:
        first = letters[0]
        yield Finding(
            "warn",
            subject,
            f"{len(letters):,} would be dead-lettered, as at partition {first.partition}, "
            f"offset {first.offset}: {printable(first.reason)}",
        )
    rest = commonest[_MOST_LISTED:]
    if rest:
        others = counted(len(rest), "other reason")
        yield Finding("warn", subject, f"{sum(map(len, rest)):,} more would be, for {others}")
