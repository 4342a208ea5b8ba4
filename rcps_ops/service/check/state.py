"""Find out whether the state directory has room, and whether its state still fits Kafka."""

import os
import shutil
import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from rcps_ops._util.text import counted, printable
from rcps_ops.config import Config
from rcps_ops.core.proof.control.controller import ThresholdKey
from rcps_ops.dataflow.processor.model_processor import ModelProcessor
from rcps_ops.dataflow.processor.reconcile import reconcile_with_published
from rcps_ops.dataflow.state.recovery_store import STORE, read_snapshots
from rcps_ops.errors import BrokerError, RcpsOpsError, StateError
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.partition_reader import describe_lost_offset, describe_recreated_topic
from rcps_ops.io.kafka.published import read_published
from rcps_ops.io.serialization import make_codec
from rcps_ops.messages import model_key
from rcps_ops.messages.titles import title_of
from rcps_ops.service.check import Finding
from rcps_ops.service.state_directory import is_locked, open_for_reading
from rcps_ops.service.stored_models import active_models, read_model_states

_MIB = 2**20
_LEAST_FREE_BYTES = 8 * _MIB
_AMPLE_FREE_BYTES = 128 * _MIB


def check_state_directory(directory: Path) -> Finding:
    nearest = next(path for path in (directory, *directory.parents) if os.path.lexists(path))
    if not nearest.is_dir():
        return Finding("FAIL", "state", f"{nearest} is not a directory: change state.dir")
    if not os.access(nearest, os.W_OK | os.X_OK):
        return Finding("FAIL", "state", f"this user cannot write to {nearest}")
    # A checkpoint can write every model's state to SQLite's log, and then again to the store.
    needed = 2 * (directory / STORE).stat().st_size if (directory / STORE).exists() else 0
    free = shutil.disk_usage(nearest).free
    room = f"{free / _MIB:,.0f} MiB free"
    if free < needed + _AMPLE_FREE_BYTES:
        return Finding(
            "FAIL" if free < _LEAST_FREE_BYTES else "warn",
            "state",
            f"the disk of {nearest} has only {room}, and the service stops when a checkpoint "
            "does not fit: make room, or move the state and change state.dir",
        )
    context = "is writable" if nearest == directory else "will be created"
    return Finding("ok", "state", f"{directory} {context}, with {room}")


def check_stored_state(admin: KafkaAdmin, config: Config) -> Iterator[Finding]:
    """Whether the next start would find the topics as the last checkpoint left them."""
    if os.access(config.state.dir / STORE, os.F_OK):
        yield from _check_offsets(admin, config)
        # A running service is always a little ahead of its last checkpoint.
        if not is_locked(config.state.dir):
            with suppress(RcpsOpsError):  # an unreadable topic or state has its own finding
                yield from _check_generations(admin, config)


def _check_generations(admin: KafkaAdmin, config: Config) -> Iterator[Finding]:
    """Do to a copy of the state what the next start will do, as after a restored backup."""
    published = defaultdict(list)
    for update in read_published(admin, config.topics.thresholds, make_codec(config)).values():
        published[model_key(update.model, update.model_version)].append(update)
    for key, model, state in active_models(config, read_model_states(config.state.dir)):
        group = ModelProcessor(key, model, config.limits, state).group
        for update in published[key]:
            own = group.controllers.get(ThresholdKey(update.name, update.segment))
            if own is None or model.retired.includes(update):
                continue
            stored = own.current
            generation = own.generation
            reconcile_with_published(own, model, update, state_was_lost=False, is_quiet=True)
            if own.current is not stored and stored.counts.labels:
                yield Finding(
                    "warn",
                    f"evidence of {printable(title_of(update))}",
                    f"the state holds generation {generation}, and generation "
                    f"{update.generation} has been published since, so the next start throws away "
                    f"{counted(stored.counts.labels, 'label')}. Restore a later backup if you can",
                )


def _check_offsets(admin: KafkaAdmin, config: Config) -> Iterator[Finding]:
    try:
        losses = list(_losses(admin, config))
    except (OSError, sqlite3.Error, StateError, BrokerError) as error:
        yield Finding("FAIL", "stored offsets", f"cannot be compared with the topics: {error}")
        return
    for loss in losses:
        if config.service.on_lost_offsets == "stop":
            remedy = 'set on_lost_offsets = "continue" under [service]'
            yield Finding("FAIL", "stored offsets", f"{loss}. To go on without them, {remedy}")
        else:
            yield Finding("warn", "stored offsets", f"{loss}. The service will go on without them")
    if not losses:
        yield Finding("ok", "stored offsets", "the topics still hold every unread record")


def _losses(admin: KafkaAdmin, config: Config) -> Iterator[str]:
    with open_for_reading(config.state.dir) as store:
        readers = [state for *_, state in read_snapshots(store) if "offsets" in state]
    for topic in config.input_topics:
        stored = {
            partition: offset
            for reader in readers
            for partition, offset in reader["offsets"].get(topic, {}).items()
        }
        ids = {reader.get("topic_ids", {}).get(topic) for reader in readers} - {None}
        now = admin.topic_offsets(topic)
        is_another = not now.ends or (now.topic_id is not None and ids - {now.topic_id})
        if is_another and any(offset > 0 for offset in stored.values()):
            yield describe_recreated_topic(topic) if now.ends else f"the topic {topic!r} is gone"
            continue
        for partition, offset in sorted(stored.items()):
            loss = describe_lost_offset(topic, partition, offset, now)
            if loss:
                yield loss
