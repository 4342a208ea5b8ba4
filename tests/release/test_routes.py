"""The released routes and metrics, on a running service."""

from prometheus_client.parser import text_string_to_metric_families

from rcps_ops._util.ports import free_port
from tests.support.monitoring import calibrated_events, get
from tests.support.service import Annotator, Service, write_config

MODEL = "model version"
GAUGES = {
    "build_info": "release",
    "checkpoint_age_seconds": "",
    "checkpoint_duration_seconds": "",
    "configured_model": "model",
    "consumer_lag": "partition topic",
    "estimated_risk": MODEL,
    "generation": MODEL,
    "kafka_reachable": "",
    "missing_label_cost": MODEL,
    "parked_labels": MODEL,
    "pending_requests": MODEL,
    "ready": "",
    "status": "model status version",
    "target_risk": MODEL,
    "threshold": MODEL,
    "why": "model reason version",
}
COUNTERS = {
    "dead_letters": "topic",
    "drift_alarms": MODEL,
    "duplicate_events": MODEL,
    "events": MODEL,
    "given_up_requests": MODEL,
    "label_requests": MODEL,
    "labels": MODEL,
    "skipped_events": MODEL,
    "timed_out_requests": MODEL,
    "unawaited_labels": MODEL,
}
RELEASED = {
    (f"rcps_{name}", kind, labels)
    for kind, table in (("gauge", GAUGES), ("counter", COUNTERS))
    for name, labels in table.items()
}


def test_routes_and_metrics_are_kept(kafka, tmp_path):
    port = free_port()
    models = {"spam": {"risk": "false_positive", "target_risk": 0.1, "budget": 0.2}}
    config = write_config(tmp_path, kafka, models, monitoring={"port": port})
    annotator = Annotator(kafka, lambda request: request["payload"])
    kafka.create(kafka.topics["events"], 1)
    kafka.send(kafka.topics["events"], calibrated_events("spam", 3000, model_version=1))

    def shows_them_all():
        annotator.work()
        return RELEASED.issubset(
            (family.name, family.type, " ".join(sorted(sample.labels)))
            for family in text_string_to_metric_families(get(port, "/metrics")[1])
            for sample in family.samples
        )

    with Service(config).wait_until_running() as service:
        service.wait_until(shows_them_all, "every released metric, with its type and labels")
        assert get(port, "/livez") == get(port, "/readyz") == (200, "ok\n")
