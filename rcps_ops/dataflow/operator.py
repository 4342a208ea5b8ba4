"""The `calibrate` operator. Its step ids name the stored state, so they must never change."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Stream, operator

from rcps_ops.config.models import ModelConfig
from rcps_ops.dataflow.context import OperatorContext
from rcps_ops.dataflow.decode.events import EventDecoder, NewKey
from rcps_ops.dataflow.decode.records import in_blocks
from rcps_ops.dataflow.model_logic import ModelLogic
from rcps_ops.dataflow.router import LabelRouter
from rcps_ops.messages import DeadLetter, LabelRequest, ThresholdUpdate


@dataclass(frozen=True)
class CalibrateOut:
    requests: Stream[LabelRequest]
    thresholds: Stream[ThresholdUpdate]
    rejected: Stream[DeadLetter]


def _only(kind: type) -> Callable[[list[Any]], list[Any]]:
    return lambda items: [item for item in items if isinstance(item, kind)]


def _without_keys(items: list[tuple[str, Any]]) -> list[Any]:
    return [value for _, value in items]


def _for_directory(items: list[Any]) -> list[tuple[str, Any]]:
    return [("all", item) for item in items]


def _for_models(items: list[Any]) -> list[tuple[str, Any]]:
    # Bytewax does not tell a logic its key, so the value carries it too.
    return [(item[0], item) for item in items if isinstance(item, tuple)]


@operator
def calibrate(
    step_id: str,
    events: Stream[Any],
    labels: Stream[Any],
    models: Mapping[str, ModelConfig | Mapping[str, Any]],
    host: OperatorContext | None = None,
) -> CalibrateOut:
    """Keep one calibrator for each model and version.

    Items of `events` and `labels` are messages, dicts or JSON. `models` maps a name or a pattern
    to the keys of a `[models]` section. With `KafkaIO`'s sources, pass its `host`.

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
    configs = {name: ModelConfig.model_validate(model) for name, model in models.items()}
    host = host or OperatorContext()

    taken = op.flat_map_batch("intake", events, EventDecoder(configs, host))
    news = op.merge(
        "news",
        op.flat_map_batch("new_keys", taken, _only(NewKey)),
        op.flat_map_batch("label_blocks", labels, in_blocks),
    )
    addressed = op.stateful_batch(
        "directory",
        op.flat_map_batch("for_directory", news, _for_directory),
        partial(LabelRouter, configs, host),
    )
    inputs = op.merge("inputs", taken, op.flat_map_batch("addressed", addressed, _without_keys))
    keyed_outputs = op.stateful_batch(
        "models",
        op.flat_map_batch("for_models", inputs, _for_models),
        partial(ModelLogic, configs, host),
    )
    outputs = op.flat_map_batch("outputs", keyed_outputs, _without_keys)
    return CalibrateOut(
        requests=op.flat_map_batch("requests", outputs, _only(LabelRequest)),
        thresholds=op.flat_map_batch("thresholds", outputs, _only(ThresholdUpdate)),
        rejected=op.flat_map_batch("rejected", op.merge("all", inputs, outputs), _only(DeadLetter)),
    )
