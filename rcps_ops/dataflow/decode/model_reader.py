"""What one model takes from its events."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from confluent_kafka import Message

from rcps_ops._util.arrays import Ints, Items
from rcps_ops.config.models import ModelConfig
from rcps_ops.config.risk import RiskConfig
from rcps_ops.core.inputs.two_columns import TOP_CLASS_ONLY
from rcps_ops.dataflow.decode.columns import item_of, narrowed
from rcps_ops.dataflow.decode.optional_columns import OptionalColumns
from rcps_ops.dataflow.processor.inputs import CheckedEvents, EventBatch
from rcps_ops.errors import InvalidRowsError
from rcps_ops.messages.assembly import Event
from rcps_ops.messages.fields import Unusable, first_fault, shape_of

_TARGETS = ("target_risk", "at_least")


class ModelReader:
    """Checks the fields that a model uses. Models with the same `signature` can share a reader."""

    def __init__(self, model: ModelConfig) -> None:
        self._risk = model.built_risk
        self.fields = self._risk.fields
        self._is_binary = self._risk.label_kind == "yes_no"
        self._uses_features = model.predictor is not None
        self.uses_segments = bool(model.segments)
        self.uses_weights = model.max_weight is not None
        self._is_tracked = model.mode == "track"
        self.most_thresholds = len(model.all_thresholds) * (1 + model.settings().most_segments)
        settings = [getattr(model, key) for key in RiskConfig.model_fields if key not in _TARGETS]
        # A model without a risk of its own reads its events with that of a named threshold.
        is_shareable = isinstance(model.risk, str)
        uses = (self._uses_features, self.uses_segments, self.uses_weights, self._is_tracked)
        self.signature = repr((settings if is_shareable else id(model), uses, self.most_thresholds))

    def screen(self, event: Event) -> str | None:
        """Why a field that the model uses is unusable. Unusable features are otherwise dropped."""
        if not self._uses_features and first_fault([event.features]):
            event.features = None
        used = [item_of(event, self.fields), event.features, event.payload]
        # Certifying does not depend on what was served, so there the record's time can stand in.
        if self._is_tracked:
            used += [event.served_threshold, event.served_thresholds]
        return first_fault(used)

    def _refusals(self, items: Items) -> dict[int, str]:
        """Why rows are refused, by the calibrator's own checks, so that it refuses none later."""
        try:
            self._risk.read(self._risk.convert_scores(items))
        except InvalidRowsError as error:
            return error.reasons
        return {}

    def _fault_alone(self, item: Any) -> str | None:
        if item is None:
            return f"the risk {self._risk.name} needs the field {' or '.join(self.fields)}"
        if type(item) is Unusable:
            return item.reason
        if type(item) is dict and item.keys() == {"label", "score"}:
            return "scores: this is one class with its score: put it in a list, or name it as text"
        # A lone class is the model's top class. Keeping such an event only when that class is
        # the positive one would bias the sample, so all are refused.
        if type(item) is dict and len(item) == 1 and self._is_binary:
            return TOP_CLASS_ONLY
        # A risk looks at the whole batch to tell images from other nested lists. Batches vary
        # with timing, so such an event is checked alone, to get the same verdict every time.
        if len(shape_of(item)) > 1:
            reason = self._refusals([item]).get(0)
            if reason:
                remedy = "If the rows are predictions, split the record with [*] in a mapping"
                return f"{reason}. {remedy}"
        return None

    def _faults(self, batch: EventBatch) -> dict[int, str]:
        items = batch.readable
        if isinstance(items, list):
            reasons = enumerate(map(self._fault_alone, items))
            faults = {row: reason for row, reason in reasons if reason}
            if faults:
                return faults
        return self._refusals(items)

    def valid(
        self, batch: EventBatch, rows: Ints, reasons: dict[int, str]
    ) -> tuple[EventBatch, Ints]:
        """The events that the risk can read, and their rows. Adds the others to `reasons`."""
        while len(rows):
            faults = self._faults(batch)
            if not faults:
                break
            reasons.update((int(rows[index]), reason) for index, reason in faults.items())
            kept = np.delete(np.arange(len(rows)), list(faults))
            batch = narrowed(batch.take(kept))
            rows = rows[kept]
        if self._is_binary and len(rows) and batch.items.dtype == object:
            batch = batch._replace(items=np.asarray(self._risk.convert_scores(batch.readable)))
        return batch, rows

    def complete(
        self, batch: EventBatch, rows: Ints, optional: OptionalColumns, records: Sequence[Message]
    ) -> CheckedEvents:
        """Add the optional columns and the source records, if the model needs them."""
        batch = batch._replace(
            segments=optional.segments(rows) if self.uses_segments else None,
            served_thresholds=optional.served_thresholds(rows),
            timestamps=optional.timestamps(rows),
            weights=optional.weights(rows) if self.uses_weights else None,
            reviewed=optional.reviewed(rows),
        )
        if self._risk.fixed_width:
            return CheckedEvents(batch, [records[row] for row in rows.tolist()])
        return CheckedEvents(batch)
