"""The one step that knows every model version, and so can route labels, commands and watermarks."""

import json
import time
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from itertools import filterfalse
from typing import Any

from bytewax.operators import StatefulBatchLogic

from rcps_ops.config.models import ModelConfig, find_model
from rcps_ops.core.state.packing import Snapshot, pack, unpack
from rcps_ops.dataflow.context import OperatorContext
from rcps_ops.dataflow.decode.events import (
    ACTIVITY_SECONDS,
    ActiveKey,
    too_many_models,
    unconfigured,
)
from rcps_ops.dataflow.decode.records import Records
from rcps_ops.dataflow.processor.commands import Command
from rcps_ops.dataflow.processor.inputs import LabelWatermark, ReceivedLabel, SourceRecord
from rcps_ops.io.serialization.topic_reader import one_reason
from rcps_ops.messages import DeadLetter, Label, split_key, unqualified_key

Routed = tuple[str, list[ReceivedLabel] | LabelWatermark | Command] | DeadLetter

_RECENT_BYTES = 8 * 2**20


class RecentLabels:
    """The latest labels of all models, for a version whose first event they have overtaken."""

    def __init__(self, capacity: int, state: list[Any]) -> None:
        self._capacity = capacity
        self.entries: deque[Any] = deque(state)
        self._bytes = sum(len(entry[-1]) for entry in state)

    def add(self, label: Label, origin: SourceRecord) -> None:
        # As JSON, since a label may hold an integer that is too large for MessagePack.
        text = json.dumps(label.label)
        self.entries.append((label.model, label.model_version, label.event_id, origin[:3], text))
        self._bytes += len(text)
        while len(self.entries) > self._capacity or self._bytes > _RECENT_BYTES:
            self._bytes -= len(self.entries.popleft()[-1])

    def missed_by(self, key: str, *, is_new: bool) -> list[ReceivedLabel]:
        """Those that were routed while this version was unknown, or had fallen silent."""
        name, own_version = split_key(key)
        return [
            ReceivedLabel(
                event_id,
                json.loads(text),
                SourceRecord(*location, None, text.encode()),  # type: ignore[call-arg]
                is_shared=version is not None,
            )
            for model, version, event_id, location, text in self.entries
            if model == name and version != own_version and (version is not None or is_new)
        ]


class LabelRouter(StatefulBatchLogic[Any, Routed, Snapshot]):
    """Sends a label to the version that it names, and shares it with the model's other versions.

    The truth about an event is the same for every version. A label that names none belongs to the
    unversioned model if that has sent events, and otherwise to every version.
    """

    def __init__(
        self,
        models: Mapping[str, ModelConfig],
        host: OperatorContext,
        known_keys: list[str],
        snapshot: Snapshot | None,
    ) -> None:
        self._models = models
        self._host = host
        state = unpack(snapshot) if snapshot else {"active": [], "labels_only": []}
        self._versions: dict[str, set[str]] = {}
        self._next_watermark: dict[str, float] = {}
        self._active_at: dict[str, float] = state.get("active_at", {})
        self._labels_only = set(state["labels_only"])
        self._recent = RecentLabels(host.limits.max_parked_labels, state.get("recent", []))
        self._models_with_recent = {entry[0] for entry in self._recent.entries}
        for key in (*state["active"], *host.published_by_model):
            self._add(key)
        for key in filterfalse(self._is_retired, known_keys):
            self._next_watermark.setdefault(key, 0.0)

    def _is_retired(self, key: str) -> bool:
        name, version = split_key(key)
        model = find_model(self._models, name)
        return model is not None and model.retired.has_version(version)

    def _add(self, key: str) -> None:
        if self._is_retired(key):
            return
        self._versions.setdefault(split_key(key)[0], set()).add(key)
        self._next_watermark.setdefault(key, 0.0)
        self._labels_only.discard(key)

    def on_batch(self, values: list[Any]) -> tuple[list[Routed], bool]:
        outputs: list[Routed] = []
        for value in values:
            if isinstance(value, ActiveKey):
                outputs += self._note_activity(str(value))
            elif isinstance(value, LabelWatermark):
                outputs += self._route_watermark(value)
            elif isinstance(value, Command):
                key = unqualified_key(value.key)
                if key in self._next_watermark:  # the model version is known
                    outputs.append((key, value))
            else:
                outputs += self._route_labels(value)
        return outputs, self.RETAIN

    def _note_activity(self, key: str) -> Iterator[Routed]:
        if self._is_retired(key):
            return
        name = split_key(key)[0]
        now = time.time()
        model = find_model(self._models, name)
        is_new = key not in self._versions.get(name, ())
        has_missed = is_new or not (model and self._may_await_labels(key, model, now))
        self._add(key)
        self._active_at[key] = now
        if has_missed and name in self._models_with_recent and (key != name or is_new):
            yield key, self._recent.missed_by(key, is_new=is_new)

    def _may_await_labels(self, key: str, model: ModelConfig, now: float) -> bool:
        """A version that has fallen silent is spared the labels of its successors."""
        return now - self._active_at.get(key, 0.0) < 2 * (model.label_timeout + ACTIVITY_SECONDS)

    def _route_watermark(self, watermark: LabelWatermark) -> Iterator[Routed]:
        # Waking a model has its whole state checkpointed, so each is woken only now and then.
        for key in [key for key, due in self._next_watermark.items() if due <= watermark.time]:
            model = find_model(self._models, split_key(key)[0])
            pause = model.label_timeout / 50 if model else 86_400
            self._next_watermark[key] = watermark.time + pause
            if model:
                yield key, watermark

    def _route_labels(self, records: Records) -> Iterator[Routed]:
        routed: defaultdict[str, list[ReceivedLabel]] = defaultdict(list)
        routes: dict[tuple[str, str | None], dict[str, bool] | str] = {}
        for record in records:
            origin = SourceRecord.of(record)
            reasons = []
            for label in self._host.codec.read_labels(record):
                if isinstance(label, str):
                    reasons.append(label)
                    continue
                sender = label.model, label.model_version
                if sender not in routes:
                    routes[sender] = self._route(label)
                route = routes[sender]
                if isinstance(route, str):
                    reasons.append(route)
                    continue
                for key, is_shared in route.items():
                    routed[key].append(
                        ReceivedLabel(label.event_id, label.label, origin, is_shared)
                    )
                self._recent.add(label, origin)
            if reasons:
                yield origin.refused(one_reason(reasons), self._host.limits.max_payload_bytes)
        yield from routed.items()

    def _route(self, label: Label) -> dict[str, bool] | str:
        """The keys that a label goes to and whether it is only shared with each, or a refusal."""
        model = find_model(self._models, label.model)
        reason = unconfigured(self._models, label.model, label.model_version or "")
        if reason or model is None:
            return str(reason)
        key = label.key
        versions = self._versions.get(label.model, set())
        owners = [key]
        if key not in versions and label.model_version is None and versions:
            owners = sorted(versions)
        elif self._is_retired(key):
            owners = []  # the other versions may rely on a request that it made
        elif key not in versions and key not in self._labels_only:
            limit = self._host.limits.max_models
            if len(self._labels_only) + len(self._next_watermark) >= limit:
                return too_many_models(key, limit)
            self._labels_only.add(key)
        self._models_with_recent.add(label.model)
        now = time.time()
        others = [
            other
            for other in sorted(versions - {label.model})
            if model.share_labels and self._may_await_labels(other, model, now)
        ]
        return dict.fromkeys(others, True) | dict.fromkeys(owners, False)

    def snapshot(self) -> Snapshot:
        return pack(
            {
                "active": sorted(key for keys in self._versions.values() for key in keys),
                "active_at": self._active_at,
                "labels_only": sorted(self._labels_only),
                "recent": list(self._recent.entries),
            }
        )
