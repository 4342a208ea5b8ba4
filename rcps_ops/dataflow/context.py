"""What the operator shares with the process that runs it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from rcps_ops.config.sections import Limits
from rcps_ops.dataflow.processor.report import ModelReport
from rcps_ops.io.serialization import Codec
from rcps_ops.messages import ThresholdUpdate, model_key


@dataclass
class OperatorContext:
    """One object for each process. The defaults suit a flow that does not use `KafkaIO`."""

    # The process sets these before the flow runs, and the operator only reads them.
    limits: Limits = field(default_factory=Limits)
    codec: Codec = field(default_factory=lambda: Codec(Limits()))
    published: Mapping[str, ThresholdUpdate] = field(default_factory=dict)
    """The thresholds topic's latest updates when this run took over, by `ThresholdUpdate.key`."""
    state_is_new: bool = False
    """Whether this run created the state directory."""
    state_created_at: float = 0.0
    """Thresholds published before this Unix time came from a state that has been lost."""
    reads_kafka: bool = False
    """If so, the labels source says when deadlines pass, and the end of input is only a stop."""
    record_seconds: float | None = None
    """The time between a threshold's entries in the record, or None to keep no record."""

    # The operator writes these, and the metrics and the sources read them.
    reports: dict[str, ModelReport] = field(default_factory=dict, init=False)
    """The thresholds of this process by their keys, as of their last checkpoint."""
    active_keys: dict[str, int] = field(default_factory=dict, init=False)
    """The models in the latest batch of events, each with the most thresholds that it can have."""

    @cached_property
    def published_by_model(self) -> dict[str, list[ThresholdUpdate]]:
        """`published`, by model and version. The thresholds over all events come first."""
        grouped: dict[str, list[ThresholdUpdate]] = {}
        for update in sorted(self.published.values(), key=lambda each: each.segment is not None):
            grouped.setdefault(model_key(update.model, update.model_version), []).append(update)
        return grouped
