"""The `calibrate` operator. Its step ids name the stored state, so they must never change."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Stream, operator
from pydantic import ValidationError

from rcps_ops.config.models import ModelConfig
from rcps_ops.dataflow.context import OperatorContext
from rcps_ops.dataflow.decode.events import ActiveKey, EventDecoder
from rcps_ops.dataflow.decode.records import Decoded, in_blocks
from rcps_ops.dataflow.model_logic import ModelLogic
from rcps_ops.dataflow.processor.model_processor import SharedRequest
from rcps_ops.dataflow.router import LabelRouter
from rcps_ops.dataflow.shared_requests import RequestMerger
from rcps_ops.dataflow.warm_start import WarmStarts
from rcps_ops.errors import ConfigError
from rcps_ops.messages import DeadLetter, LabelRequest, ThresholdUpdate, split_key
from rcps_ops.messages.record import Entry


@dataclass(frozen=True)
class CalibrateOut:
    """The output streams of `calibrate`, whose example shows their use.

    Attributes:
        requests: The events whose labels are wanted.
        thresholds: Each threshold, whenever it changes.
        rejected: The events and labels that could not be used, with the reasons.
        record: The entries of the record, for `KafkaIO.publish`. Without `KafkaIO` there are none.
    """

    requests: Stream[LabelRequest]
    thresholds: Stream[ThresholdUpdate]
    rejected: Stream[DeadLetter]
    record: Stream[Entry] = None  # type: ignore[assignment]  # Bytewax needs a plain Stream


def _decode(decoder: Callable[[], EventDecoder], items: list[Any]) -> Iterable[Any]:
    if items and isinstance(items[0], Decoded):
        return chain.from_iterable(items)
    return decoder()(items)


def _only(kind: type) -> Callable[[list[Any]], list[Any]]:
    return lambda items: [item for item in items if isinstance(item, kind)]


def _without_keys(items: list[tuple[str, Any]]) -> list[Any]:
    return [value for _, value in items]


def _for_router(items: list[Any]) -> list[tuple[str, Any]]:
    return [("all", item) for item in items]


def _for_models(items: list[Any]) -> list[tuple[str, Any]]:
    # Bytewax does not tell a logic its key, so the value carries it too.
    return [(item[0], item) for item in items if isinstance(item, tuple)]


def _is_versioned(output: Any) -> bool:
    is_update = isinstance(output, ThresholdUpdate)
    return output.model_version is not None if is_update else isinstance(output, SharedRequest)


def _for_merger(items: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    return [(split_key(key)[0], output) for key, output in items if _is_versioned(output)]


def _unversioned(items: list[tuple[str, Any]]) -> list[Any]:
    return [output for _, output in items if not _is_versioned(output)]


def _checked(name: str, model: ModelConfig | Mapping[str, Any]) -> ModelConfig:
    try:
        return ModelConfig.model_validate(model)
    except ValidationError as error:
        problem = error.errors()[0]
        location = ".".join(map(str, ("models", name, *problem["loc"])))
        raise ConfigError(f"{location}: {problem['msg'].removeprefix('Value error, ')}") from error


@operator
def calibrate(
    step_id: str,
    events: Stream[Any],
    labels: Stream[Any],
    models: Mapping[str, ModelConfig | Mapping[str, Any]],
    host: OperatorContext | None = None,
) -> CalibrateOut:
    """Keep the thresholds of each model and version.

    Args:
        step_id: Names the operator's stored state.
        events: `ScoredEvent`s, as objects, dicts or JSON.
        labels: `Label`s, in the same forms.
        models: Maps a name or a pattern to the keys of a `[models]` section.
        host: With `KafkaIO`'s sources, its `host`.

    Returns:
        The streams of requests, thresholds and rejected messages.

    Raises:
        ConfigError: A model's keys are wrong, or its warm-start file is unusable.

    Examples:
        >>> from bytewax.dataflow import Dataflow
        >>> from bytewax.testing import TestingSink, TestingSource, run_main
        >>> flow, updates = Dataflow("example"), []
        >>> event = {"model": "spam", "event_id": 1, "score": 0.9}
        >>> events = op.input("events", flow, TestingSource([event]))
        >>> labels = op.input("labels", flow, TestingSource([]))
        >>> models = {"spam": {"risk": "false_positive", "target_risk": 0.1}}
        >>> out = calibrate("calibrate", events, labels, models)
        >>> op.output("thresholds", out.thresholds, TestingSink(updates))
        >>> run_main(flow)
        >>> updates[0].status, updates[0].threshold
        ('warming_up', 1.0)
    """
    configs = {name: _checked(name, model) for name, model in models.items()}
    host = host or OperatorContext()
    warm_starts = WarmStarts(configs)
    # The service's source decodes as it reads, so this decoder is built only if it is needed.
    decoder = cache(partial(EventDecoder, configs, host))

    decoded = op.flat_map_batch("intake", events, partial(_decode, decoder))
    for_router = op.merge(
        "news",
        op.flat_map_batch("new_keys", decoded, _only(ActiveKey)),
        op.flat_map_batch("label_blocks", labels, in_blocks),
    )
    routed = op.stateful_batch(
        "directory",
        op.flat_map_batch("for_directory", for_router, _for_router),
        partial(LabelRouter, configs, host, warm_starts.keys),
    )
    inputs = op.merge("inputs", decoded, op.flat_map_batch("addressed", routed, _without_keys))
    keyed_outputs = op.stateful_batch(
        "models",
        op.flat_map_batch("for_models", inputs, _for_models),
        partial(ModelLogic, configs, host, warm_starts),
    )
    merged = op.stateful_batch(
        "shared_requests",
        op.flat_map_batch("for_merger", keyed_outputs, _for_merger),
        # A label must still be parked when the version that relies on it sees its event.
        partial(RequestMerger, host.limits.max_parked_labels // 2),
    )
    outputs = op.merge(
        "outputs",
        op.flat_map_batch("unversioned", keyed_outputs, _unversioned),
        op.flat_map_batch("versioned", merged, _without_keys),
    )
    return CalibrateOut(
        requests=op.flat_map_batch("requests", outputs, _only(LabelRequest)),
        thresholds=op.flat_map_batch("thresholds", outputs, _only(ThresholdUpdate)),
        rejected=op.flat_map_batch("rejected", op.merge("all", inputs, outputs), _only(DeadLetter)),
        record=op.flat_map_batch("record", outputs, _only(Entry)),
    )
