"""What one model takes from its events."""

from collections.abc import Mapping, Sequence

import numpy as np
from confluent_kafka import Message

from rcps_ops._util.arrays import Ints
from rcps_ops.config.models import ModelConfig
from rcps_ops.config.risk import RiskConfig
from rcps_ops.dataflow.controller.inputs import CheckedEvents, EventBatch
from rcps_ops.dataflow.decode.columns import (
    item_of,
    narrowed,
    segment_column,
    served_threshold_columns,
    timestamp_column,
)
from rcps_ops.errors import InvalidRowsError
from rcps_ops.messages.fields import Event, Unusable, first_fault, shape_of

_TARGETS = ("target_risk", "at_least")


class ModelReader:
    """Checks the fields that a model uses. Models with the same `signature` can share a reader."""

    def __init__(self, model: ModelConfig) -> None:
        self._risk = model.built_risk
        self.fields = self._risk.fields
        self._uses_features = model.predictor is not None
        self._uses_segments, self._is_tracked = bool(model.segments), model.mode == "track"
        self.has_optional_columns = self._uses_segments or self._is_tracked
        settings = [getattr(model, key) for key in RiskConfig.model_fields if key not in _TARGETS]
        # A model without a risk of its own reads its events with that of a named threshold.
        is_shareable = isinstance(model.risk, str)
        uses = (self._uses_features, self._uses_segments, self._is_tracked)
        self.signature = repr((settings if is_shareable else id(model), uses))

    def screen(self, event: Event) -> str | None:
        """Why a field that the model uses is unusable. Unusable features are otherwise dropped."""
        if not self._uses_features and type(event.features) is Unusable:
            event.features = None
        used = [item_of(event, self.fields), event.features, event.payload]
        if self._is_tracked:
            used += [event.served_threshold, event.served_thresholds]
        return first_fault(used)

    def _faults(self, batch: EventBatch) -> dict[int, str]:
        risk, items = self._risk, batch.readable
        if isinstance(items, list):
            missing = f"the risk {risk.name} needs the field {' or '.join(risk.fields)}"
            if absent := {
                row: missing if item is None else item.reason
                for row, item in enumerate(items)
                if item is None or type(item) is Unusable
            }:
                return absent
        try:
            risk.read(items)
        except InvalidRowsError as error:
            hint = ". If the rows are separate predictions, split the record with [*] in a mapping"
            return {
                row: reason + hint * (len(shape_of(items[row])) > 1)
                for row, reason in error.reasons.items()
            }
        return {}

    def valid(
        self, batch: EventBatch, rows: Ints, reasons: dict[int, str]
    ) -> tuple[EventBatch, Ints]:
        """The events that the risk can read, and their rows. Adds the others to `reasons`."""
        while len(rows) and (faults := self._faults(batch)):
            reasons.update((int(rows[index]), reason) for index, reason in faults.items())
            kept = np.delete(np.arange(len(rows)), list(faults))
            batch, rows = narrowed(batch.take(kept)), rows[kept]
        return batch, rows

    def complete(
        self, batch: EventBatch, rows: Ints, events: Mapping[int, Event], records: Sequence[Message]
    ) -> CheckedEvents:
        """Add the optional columns and the source records, if the model needs them."""
        if not (self.has_optional_columns or self._risk.fixed_width):
            return CheckedEvents(batch)
        indices = rows.tolist()
        sources = [records[row] for row in indices]
        if self._uses_segments:
            batch = batch._replace(segments=segment_column([events[row] for row in indices]))
        if self._is_tracked:
            batch = batch._replace(
                served_thresholds=served_threshold_columns([events[row] for row in indices]),
                timestamps=timestamp_column(sources),
            )
        return CheckedEvents(batch, sources if self._risk.fixed_width else ())
