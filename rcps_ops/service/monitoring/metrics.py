"""Prometheus metrics, worked out at each scrape so that the dataflow pays nothing for them."""

import time
from collections.abc import Callable, Iterator, Mapping
from operator import attrgetter
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from rcps_ops import __version__
from rcps_ops.config import Config
from rcps_ops.core.settings import Status
from rcps_ops.dataflow import KafkaIO
from rcps_ops.dataflow.controller.report import ModelReport
from rcps_ops.service.monitoring.diagnosis import REASONS, diagnose, served_risk
from rcps_ops.service.monitoring.health import why_not_ready

_MODEL = ["model", "version"]

# Each metric's place in a report, and its help.
_Table = dict[str, tuple[str | Callable[[ModelReport], float | None], str]]
_GAUGES: _Table = {
    "threshold": ("update.threshold", "The threshold to serve, in the model's own units."),
    "generation": ("update.generation", "Rises whenever calibration starts afresh."),
    "target_risk": ("update.target_risk", "The most risk allowed."),
    "estimated_risk": (served_risk, "A rough estimate of the risk being served."),
    "missing_label_cost": ("progress.missing_cost", "The risk charged for missing labels."),
    "pending_requests": ("progress.pending", "Label requests that await an answer."),
    "parked_labels": ("parked_labels", "Labels whose event has not come."),
}
_COUNTERS: _Table = {
    "events": ("counters.events", "Events accepted."),
    "duplicate_events": ("progress.duplicates", "Events ignored for a repeated id."),
    "skipped_events": ("progress.skipped", "Events passed over while asking was paused."),
    "label_requests": ("counters.requests", "Labels asked for."),
    "labels": ("counters.labels", "Labels that answered a request."),
    "timed_out_requests": ("counters.timed_out", "Requests that passed their deadline."),
    "given_up_requests": ("counters.given_up", "Requests answered with null."),
    "unawaited_labels": ("counters.unawaited_labels", "Labels that came late or unasked."),
    "drift_alarms": ("progress.drift_alarms", "Drift alarms raised."),
}


class ServiceMetrics(Collector):
    """The dataflow's thread writes to what this reads, so each mapping is copied first."""

    def __init__(self, config: Config, kafka: KafkaIO, dead_letters: Mapping[str, int]) -> None:
        self._config, self._kafka, self._dead_letters = config, kafka, dead_letters
        self._inputs = [*config.topics.events, config.topics.labels]
        self._started = time.time()

    def collect(self) -> Iterator[Metric]:
        reports = {
            (report.update.model, report.update.model_version or ""): report
            for report in self._kafka.host.reports.copy().values()
        }
        now = time.time()
        yield from self._of_process(now)
        yield from self._of_topics()
        yield from _figures(reports)
        yield from self._states(reports, now)

    def _of_process(self, now: float) -> Iterator[Metric]:
        source_state = self._kafka.source_state
        build = GaugeMetricFamily("rcps_build_info", "The running release.", labels=["release"])
        build.add_metric([__version__], 1)
        yield build
        is_ready = why_not_ready(source_state, now) is None
        yield GaugeMetricFamily("rcps_ready", "Whether /readyz succeeds.", is_ready)
        yield GaugeMetricFamily(
            "rcps_kafka_reachable", "Whether the brokers answer.", source_state.poller.reachable
        )
        yield GaugeMetricFamily(
            "rcps_checkpoint_age_seconds",
            "Time since the last durable checkpoint or, before the first, since the start.",
            max(now - (source_state.checkpoint_at or self._started), 0),
        )
        yield GaugeMetricFamily(
            "rcps_checkpoint_duration_seconds",
            "For how long the last checkpoint held up reading.",
            source_state.checkpoint_seconds,
        )
        named = GaugeMetricFamily(
            "rcps_configured_model", "A model that the configuration names.", labels=["model"]
        )
        for name in self._config.models:
            if not set(name) & set("*?["):
                named.add_metric([name], 1)
        yield named

    def _of_topics(self) -> Iterator[Metric]:
        source_state = self._kafka.source_state
        lag = GaugeMetricFamily(
            "rcps_consumer_lag",
            "Offsets between the last durable checkpoint and the partition's end.",
            labels=["topic", "partition"],
        )
        ends = source_state.poller.latest.ends
        for (topic, number), position in source_state.positions.copy().items():
            if topic in self._inputs and number in ends[topic]:
                lag.add_metric([topic, str(number)], max(ends[topic][number] - position, 0))
        yield lag
        refused = CounterMetricFamily(
            "rcps_dead_letters", "Messages refused since this process started.", labels=["topic"]
        )
        # Starting at 0 lets increase() see the first one.
        for topic in self._inputs:
            refused.add_metric([topic], self._dead_letters.get(topic, 0))
        yield refused

    def _states(self, reports: dict[tuple[str, str], ModelReport], now: float) -> Iterator[Metric]:
        statuses = GaugeMetricFamily(
            "rcps_status", "1 for the model's status.", labels=[*_MODEL, "status"]
        )
        reasons = GaugeMetricFamily(
            "rcps_why",
            "1 for each reason that `rcps-ops status` gives.",
            labels=[*_MODEL, "reason"],
        )
        quiet_after = self._config.monitoring.quiet_after
        for labels, report in reports.items():
            for status in get_args(Status):
                statuses.add_metric([*labels, status], status == report.update.status)
            found = {why.reason for why in diagnose(report, now, quiet_after)}
            for reason in REASONS:
                reasons.add_metric([*labels, reason], reason in found)
        yield from (statuses, reasons)


def _figures(reports: dict[tuple[str, str], ModelReport]) -> Iterator[Metric]:
    for kind, table in ((GaugeMetricFamily, _GAUGES), (CounterMetricFamily, _COUNTERS)):
        for name, (place, description) in table.items():
            family = kind(f"rcps_{name}", description, labels=_MODEL)
            read = attrgetter(place) if isinstance(place, str) else place
            for labels, report in reports.items():
                if (value := read(report)) is not None:
                    family.add_metric(labels, value)
            yield family
