"""The routes of a real service, and the rules for its port."""

import json
import logging
import re
import socket
import subprocess
import threading
import time
import tomllib
from contextlib import closing
from types import SimpleNamespace

import psutil
import pytest

from rcps_ops._util.ports import free_port, is_listening
from rcps_ops.cli.local_broker import EmbeddedBroker
from rcps_ops.config import Config
from rcps_ops.config.monitoring import Monitoring
from rcps_ops.errors import ConfigError
from rcps_ops.service.monitoring import server
from scripts.mkdocs_hooks import metric_families
from tests.support.kafka import KafkaHelper
from tests.support.monitoring import HOSTILE_NAME, calibrated_events, examples, get, scrape
from tests.support.needs import CHECKOUT, needs_program
from tests.support.service import Annotator, Service, write_config

MODELS = {"*": {"risk": "false_positive", "target_risk": 0.1, "budget": 0.2}}


def test_the_metrics_agree_with_the_topics_and_the_documentation(kafka, tmp_path):
    port, events = free_port(), kafka.topics["events"]
    monitoring = {"port": port, "log_format": "json"}
    config = write_config(tmp_path, kafka, {"spam": MODELS["*"], **MODELS}, monitoring=monitoring)
    annotator = Annotator(kafka, lambda request: request["payload"], lag=7)
    kafka.create(events, 2)
    kafka.send(events, [b"{", *calibrated_events(HOSTILE_NAME, 3000, model_version=7)], partition=1)

    def has_settled():
        annotator.work()
        values = scrape(port)
        thresholds = [each["threshold"] for each in kafka.read_json(kafka.topics["thresholds"])]
        return (
            values("rcps_events_total", model=HOSTILE_NAME, version="7") == [3000]
            and values("rcps_label_requests_total") == [len(annotator.requests)]
            and values("rcps_labels_total") == [len(annotator.requests) - 7]
            and values("rcps_status", status="certified") == [1]
            and values("rcps_threshold") == thresholds[-1:]
            and values("rcps_consumer_lag", topic=events) == [0, 0]
        ) and values

    with Service(config).wait_until_running() as service:
        values = service.wait_until(has_settled, "the metrics to match the topics")
        text = get(port, "/metrics")[1]
        listening = [
            each.laddr
            for each in psutil.Process(service.process.pid).net_connections()
            if each.status == psutil.CONN_LISTEN
        ]
        assert service.stop() == 0

    assert listening == [("127.0.0.1", port)]
    assert values("rcps_pending_requests") == [7]
    assert values("rcps_dead_letters_total", topic=events) == [1]
    assert values("rcps_dead_letters_total", topic=kafka.topics["labels"]) == [0]
    assert values("rcps_configured_model") == values("rcps_configured_model", model="spam") == [1]
    entries = [json.loads(line) for line in service.log.splitlines()]
    assert any(each["message"].startswith(f"{HOSTILE_NAME}@7: serve") for each in entries)
    assert {each["level"] for each in entries} == {"info", "warning"}

    served = set(re.findall(r"# TYPE (rcps_\w+)", text))
    documented = {family.name for family in metric_families()}
    assert documented == {name.removesuffix("_total") for name in served}
    for path in ("grafana/dashboard.json", "prometheus/alerts.yml"):
        queries = (CHECKOUT / "deploy" / path).read_text()
        for infix in ("", "_qualified"):
            assert set(re.findall(r"\brcps_\w+", queries.replace("(_qualified)?", infix))) <= served
        for label, states in re.findall(r'\b(reason|status)=~?"([\w|]+)"', queries):
            assert all(f'{label}="{state}"' in text for state in states.split("|"))
    lint = [needs_program("promtool"), "check", "metrics"]
    linted = subprocess.run(lint, input=text, capture_output=True, text=True)
    assert linted.returncode == 0, linted.stderr


def test_without_kafka_it_is_alive_but_not_ready(tmp_path):
    port = free_port()
    with EmbeddedBroker() as broker, closing(KafkaHelper(broker.properties)) as kafka:
        config = write_config(tmp_path, kafka, MODELS, monitoring={"port": port})
        with Service(config) as service:
            service.wait_until(lambda: get(port, "/readyz") == (200, "ok\n"), "readiness")
            broker.stop()
            outage = (503, "Kafka cannot be reached\n")
            service.wait_until(lambda: get(port, "/readyz") == outage, "the outage to show")
            assert get(port, "/livez") == (200, "ok\n")
            assert scrape(port)("rcps_kafka_reachable") == scrape(port)("rcps_ready") == [0]
            broker.start()
            service.wait_until(lambda: get(port, "/readyz")[0] == 200, "readiness again")


def serving(port_offset=0, *, source_state=None, **monitoring):
    """The routes alone, over a dataflow whose state the test sets."""
    config = Config(kafka={"bootstrap.servers": "unused"}, models=MODELS, monitoring=monitoring)
    poller = SimpleNamespace(reachable=True, latest=SimpleNamespace(ends={"rcps.events": {0: 50}}))
    state = {
        "positions": {},
        "polled_at": 0,
        "checkpoint_at": 0,
        "stopping": threading.Event(),
        "checkpoint_seconds": 0,
    }
    kafka = SimpleNamespace(
        host=SimpleNamespace(reports={}),
        _has_fencing=None,
        source_state=SimpleNamespace(config=config, poller=poller, **state | (source_state or {})),
    )
    return server.serve_monitoring(config, kafka, {}, port_offset)


@pytest.mark.parametrize(
    ("age", "live", "ready"),
    [
        (None, (200, "ok\n"), (503, "waiting for the first checkpoint\n")),
        (0, (200, "ok\n"), (200, "ok\n")),
        (180, (200, "ok\n"), (503, "no checkpoint for 3 min\n")),
        (600, (503, "the dataflow has not run for 10 min\n"), (503, "no checkpoint for 10 min\n")),
    ],
)
def test_a_stall_ends_readiness_first_and_liveness_only_after_an_outage_would(age, live, ready):
    port, last = free_port(), 0 if age is None else time.time() - age
    source_state = {"polled_at": last, "checkpoint_at": last, "positions": {("rcps.events", 0): 20}}
    with serving(port=port, source_state=source_state):
        assert (get(port, "/livez"), get(port, "/readyz?verbose")) == (live, ready)
        assert scrape(port)("rcps_checkpoint_age_seconds") == [pytest.approx(age or 0, abs=30)]
        assert scrape(port)("rcps_consumer_lag") == [30]
        assert get(port, "/other")[0] == 404
    assert not is_listening(port)


@pytest.fixture
def taken_port():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        yield holder.getsockname()[1]


def test_a_taken_default_port_only_warns(taken_port, monkeypatch, caplog):
    monkeypatch.setattr(server, "DEFAULT_PORT", taken_port)
    with caplog.at_level(logging.WARNING), serving():
        assert f"127.0.0.1:{taken_port} is taken" in caplog.text


def test_a_chosen_port_that_is_taken_ends_the_service(taken_port, kafka, tmp_path):
    with Service(write_config(tmp_path, kafka, MODELS, monitoring={"port": taken_port})) as service:
        assert service.process.wait(90) == 2
        assert f"cannot listen on 127.0.0.1:{taken_port} (Address already in use)" in service.log
        assert "Traceback" not in service.log


def test_an_offset_past_the_last_port_is_an_error():
    with pytest.raises(ConfigError, match=r"127\.0\.0\.1:65536"), serving(1, port=65_535):
        pass


def test_it_can_be_turned_off():
    with serving(enabled=False, port=(port := free_port())):
        assert not is_listening(port)


def test_a_silent_client_holds_up_no_other():
    port = free_port()
    with serving(port=port), socket.create_connection(("127.0.0.1", port)) as silent:
        assert get(port, "/livez")[0] == 200
        silent.sendall(b"HEAD /livez HTTP/1.0\r\n\r\n")
        assert silent.makefile("rb").read().endswith(b"nosniff\r\n\r\n")


def test_the_documented_section_is_valid():
    (block,) = examples("monitoring.md", "toml")
    assert Monitoring(**tomllib.loads(block)["monitoring"]).log_format == "json"
