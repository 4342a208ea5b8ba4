"""The one step that knows every key, and so can address labels, resets and the passing of time."""

from collections.abc import Iterator, Mapping
from typing import Any

from bytewax.operators import StatefulBatchLogic

from rcps_ops.config.models import ModelConfig, find_model
from rcps_ops.dataflow.context import OperatorContext
from rcps_ops.dataflow.controller.inputs import LabelWatermark, ReceivedLabel, Reset, SourceRecord
from rcps_ops.dataflow.decode.events import NewKey, too_many_models, unconfigured
from rcps_ops.dataflow.decode.records import Records
from rcps_ops.dataflow.state.snapshots import Snapshot, pack, unpack
from rcps_ops.messages import DeadLetter, Label, split_key

Addressed = tuple[str, list[ReceivedLabel] | LabelWatermark | Reset] | DeadLetter


class LabelRouter(StatefulBatchLogic[Any, Addressed, Snapshot]):
    def __init__(
        self, models: Mapping[str, ModelConfig], host: OperatorContext, snapshot: Snapshot | None
    ) -> None:
        self._models, self._host = models, host
        state = unpack(snapshot) if snapshot else {"active": [], "labels_only": []}
        self._versions: dict[str, set[str]] = {}
        self._next_tick: dict[str, float] = {}
        self._labels_only = set(state["labels_only"])
        for key in (*state["active"], *host.published):
            self._add(key)

    def _add(self, key: str) -> None:
        self._versions.setdefault(split_key(key)[0], set()).add(key)
        self._next_tick.setdefault(key, 0.0)
        self._labels_only.discard(key)

    def on_batch(self, values: list[Any]) -> tuple[list[Addressed], bool]:
        outputs: list[Addressed] = []
        for value in values:
            if isinstance(value, NewKey):
                self._add(str(value))
            elif isinstance(value, LabelWatermark):
                outputs += self._tick(value)
            elif isinstance(value, Reset):
                outputs += [(value.key, value)] if value.key in self._next_tick else []
            else:
                outputs += self._address_labels(value)
        return outputs, self.RETAIN

    def _tick(self, tick: LabelWatermark) -> Iterator[Addressed]:
        # Waking a model has its whole state checkpointed, so each is woken only now and then.
        for key in [key for key, due in self._next_tick.items() if due <= tick.time]:
            model = find_model(self._models, split_key(key)[0])
            self._next_tick[key] = tick.time + (model.label_timeout / 50 if model else 86_400)
            if model:
                yield key, tick

    def _address_labels(self, records: Records) -> Iterator[Addressed]:
        answers: dict[str, list[ReceivedLabel]] = {}
        for record in records:
            label, origin = self._host.codec.read_label(record), SourceRecord.of(record)
            keys = label if isinstance(label, str) else self._keys_for(label)
            if isinstance(label, str) or isinstance(keys, str):
                yield origin.refused(str(keys), self._host.limits.max_payload_bytes)
                continue
            for key in keys:
                answers.setdefault(key, []).append(
                    ReceivedLabel(label.event_id, label.label, origin)
                )
        yield from answers.items()

    def _keys_for(self, label: Label) -> list[str] | str:
        """The keys that a label is for, or why it is refused."""
        if reason := unconfigured(self._models, label.model):
            return reason
        key, versions = label.key, self._versions.get(label.model, set())
        if key in versions:
            return [key]
        if label.model_version is None and versions:
            return sorted(versions)  # the truth about an event is the same for every version
        limit = self._host.limits.max_models
        if key not in self._labels_only and len(self._labels_only) + len(self._next_tick) >= limit:
            return too_many_models(key, limit)
        self._labels_only.add(key)
        return [key]

    def snapshot(self) -> Snapshot:
        return pack({"active": sorted(self._next_tick), "labels_only": sorted(self._labels_only)})
