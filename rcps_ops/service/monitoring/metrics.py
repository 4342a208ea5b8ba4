"""Prometheus metrics, worked out at each scrape so that the dataflow pays nothing for them."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from operator import attrgetter

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from rcps_ops import __version__
from rcps_ops.config import Config
from rcps_ops.config.models import is_pattern
from rcps_ops.dataflow import KafkaIO
from rcps_ops.presentation.served import UNCOVERED_CAUSES
from rcps_ops.service.monitoring.diagnosis import (
    REASONS,
    SHARED_REASONS,
    Diagnosis,
    diagnose,
    diagnose_model,
)
from rcps_ops.service.monitoring.health import why_not_ready
from rcps_ops.service.monitoring.shown import STATUSES, ShownReport, as_configured

_Labels = tuple[str, ...]
_MODEL = ("model", "version")
_QUALIFIED = (*_MODEL, "name", "segment")


def _interval_end(index: int) -> Callable[[ShownReport], float | None]:
    def read(report: ShownReport) -> float | None:
        interval = report.progress.estimated_risk_interval
        return None if interval is None else interval[index]

    return read


# Each metric's path in a report, and its help. A name that ends in _total is a counter's.
_Table = dict[str, tuple[str | Callable[[ShownReport], float | None], str]]
_OF_MODEL: _Table = {
    "events_total": ("counters.events", "Events accepted, with repeated and skipped ones."),
    "duplicate_events_total": ("progress.duplicates", "Events ignored for a repeated id."),
    "label_requests_total": ("counters.requests", "Labels asked for."),
    "labels_total": ("counters.labels", "Paid labels, which answered a request."),
    "reviewed_labels_total": ("counters.reviewed_labels", "Free labels of reviewed events."),
    "corrections_total": ("counters.corrections", "Labels that replaced a provisional one."),
    "contradictions_total": ("progress.contradictions", "Labels that differed from a final one."),
    "timed_out_requests_total": (
        "counters.timed_out",
        "Requests and reviews that passed their deadline.",
    ),
    "given_up_requests_total": ("counters.given_up", "Requests answered with null."),
    "late_labels_total": ("counters.late_labels", "Labels that counted after their deadline."),
    "repeated_labels_total": ("counters.repeated_labels", "Labels ignored as repeats."),
    "unawaited_labels_total": ("counters.unawaited_labels", "Labels that no request awaited."),
    "evicted_labels_total": ("counters.evicted_labels", "Parked labels dropped for lack of room."),
    "parked_labels": ("parked_labels", "Labels whose event has not come."),
    "max_weight": ("model.max_weight", "Present if the model's risks and shares count by weight."),
    "cut_weight_share": ("progress.cut_weight_share", "The share of all weight above max_weight."),
}
_OF_THRESHOLD: _Table = {
    "threshold": ("update.threshold", "The threshold to serve, in the model's own units."),
    "generation": ("update.generation", "Rises whenever calibration starts afresh."),
    "target_risk": ("update.target_risk", "The most risk allowed."),
    "estimated_risk": (
        "progress.estimated_risk",
        "The estimated risk of the threshold served now.",
    ),
    "estimated_risk_low": (_interval_end(0), "The low end of the estimate's 95% interval."),
    "estimated_risk_high": (_interval_end(1), "The high end of the estimate's 95% interval."),
    "safe_side_share": (
        "progress.safe_side_share",
        "The share of events with the safe end's decision.",
    ),
    "flagged_share": (
        "progress.flagged_share",
        "The share of recent events that the threshold flags.",
    ),
    "flagged_share_at_target": (
        "flagged_share_at_target",
        "The same for the threshold whose estimated risk is the target.",
    ),
    "served_risk": ("progress.served_risk", "The estimated risk served so far."),
    "risk_bound": ("progress.risk_bound", "An upper bound on the risk served so far."),
    "covered_events": ("progress.covered_events", "Events that the risk served counts."),
    "settled_risk_bound": (
        "progress.settled_risk_bound",
        "An upper bound on the risk served before the oldest open request.",
    ),
    "settled_until_seconds": ("progress.settled_until", "The Unix time that this bound reaches."),
    "events_beyond_grid": (
        "progress.events_beyond_grid",
        "Events served beyond a custom risk's grid, as errors.",
    ),
    "allowance": ("progress.allowance", "In track, the allowance, in labels."),
    "allowance_used": ("progress.allowance_used", "In track, the used share of the allowance."),
    "missing_label_cost": ("progress.missing_cost", "The risk charged for missing labels."),
    "pending_requests": ("progress.pending", "Label requests that await an answer."),
    "provisional_labels": (
        "progress.provisional",
        "Labels that are not final until their deadline.",
    ),
    "excluded_requests": ("progress.excluded", "Requests left out of this generation's risk."),
    "excluded_share": ("update.excluded_share", "The share of closed requests left out."),
    "skipped_events_total": ("progress.skipped", "Events skipped while sampling was paused."),
    "drift_alarms_total": ("progress.drift_alarms", "Drift alarms raised."),
}
_OF_BAND: _Table = {
    "review_share": ("band.review_share", "The share of events between the two thresholds."),
    "common_threshold": ("band.common_threshold", "One threshold that meets both risks."),
}


class ServiceMetrics(Collector):
    """The dataflow's thread writes to what this reads, so each mapping is copied first."""

    def __init__(self, config: Config, kafka: KafkaIO, dead_letters: Mapping[str, int]) -> None:
        self._config = config
        self._kafka = kafka
        self._dead_letters = dead_letters
        self._inputs = config.input_topics
        self._started = time.time()

    def collect(self) -> Iterator[Metric]:
        now = time.time()
        yield from self._of_process(now)
        yield from self._of_topics()
        reports = self._kafka.host.reports.copy().values()
        shown = [as_configured(report, self._config) for report in reports]
        yield from model_metrics(shown, now, self._config.monitoring.quiet_after)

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
        if self._kafka._has_fencing is not None:
            yield GaugeMetricFamily(
                "rcps_fencing_active",
                "Whether a second service on these topics would stop this one.",
                self._kafka._has_fencing,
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
            if not is_pattern(name):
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


def model_metrics(
    reports: Iterable[ShownReport], now: float, quiet_after: float
) -> Iterator[Metric]:
    """Named and segment thresholds get metrics apart, so that no query takes one for a model."""
    versions: dict[_Labels, list[tuple[ShownReport, list[Diagnosis]]]] = {}
    own: dict[_Labels, ShownReport] = {}
    qualified: dict[_Labels, ShownReport] = {}
    bands: dict[_Labels, ShownReport] = {}
    qualified_reasons: dict[_Labels, list[str]] = {}
    for report in reports:
        update = report.update
        found = diagnose(report, now, quiet_after)
        labels = (update.model, update.model_version or "")
        versions.setdefault(labels, []).append((report, found))
        if report.is_own:
            own[labels] = report
        else:
            all_labels = (*labels, update.name or "", update.segment or "")
            qualified[all_labels] = report
            qualified_reasons[all_labels] = [why.reason for why in found]
        if report.band:
            bands[*labels, update.segment or ""] = report

    shared = {labels: diagnoses[0][0] for labels, diagnoses in versions.items()}
    yield from _figures("rcps", _OF_MODEL, _MODEL, shared)
    yield from _figures("rcps", _OF_BAND, (*_MODEL, "segment"), bands)
    for prefix, names, chosen in (("rcps", _MODEL, own), ("rcps_qualified", _QUALIFIED, qualified)):
        yield from _figures(prefix, _OF_THRESHOLD, names, chosen)
        yield _uncovered(prefix, names, chosen)
        statuses = {labels: [report.status] for labels, report in chosen.items()}
        yield _state_set(f"{prefix}_status", (*names, "status"), STATUSES, statuses)
    reasons = {
        labels: [why.reason for why in diagnose_model(diagnoses)]
        for labels, diagnoses in versions.items()
    }
    yield _state_set("rcps_why", (*_MODEL, "reason"), REASONS, reasons)
    particular = [reason for reason in REASONS if reason not in SHARED_REASONS]
    yield _state_set("rcps_qualified_why", (*_QUALIFIED, "reason"), particular, qualified_reasons)


def _figures(
    prefix: str, table: _Table, label_names: _Labels, reports: Mapping[_Labels, ShownReport]
) -> Iterator[Metric]:
    for name, (path, description) in table.items():
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"{prefix}_{name}", description, labels=label_names)
        read = attrgetter(path) if isinstance(path, str) else path
        for labels, report in reports.items():
            value = read(report)
            if value is not None:
                family.add_metric(labels, value)
        yield family


def _uncovered(prefix: str, label_names: _Labels, reports: Mapping[_Labels, ShownReport]) -> Metric:
    family = GaugeMetricFamily(
        f"{prefix}_uncovered_events",
        "Events of this generation that the risk served leaves out.",
        labels=[*label_names, "cause"],
    )
    for labels, report in reports.items():
        for cause in UNCOVERED_CAUSES:
            family.add_metric([*labels, cause], report.progress.uncovered_events.get(cause, 0))
    return family


def _state_set(
    name: str, label_names: _Labels, states: Sequence[str], found: Mapping[_Labels, Sequence[str]]
) -> Metric:
    description = f"1 for each {label_names[-1]} that `rcps-ops status` gives."
    family = GaugeMetricFamily(name, description, labels=label_names)
    for labels, present in found.items():
        for state in states:
            family.add_metric([*labels, state], state in present)
    return family
