"""The Compose stack, less Grafana, as plain processes."""

import itertools
import json
import re
import subprocess
import sys
from contextlib import ExitStack, closing
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest
import yaml

from rcps_ops._util.ports import free_port, is_listening
from rcps_ops.cli.local_broker.java import kafka_class_path
from tests.deploy.plain import DEPLOY, Container, image_command, image_environment
from tests.support.kafka import KafkaHelper
from tests.support.monitoring import calibrated_events, get
from tests.support.needs import needs_java, needs_program
from tests.support.service import Annotator
from tests.support.waiting import wait_until

FILE = DEPLOY / "compose" / "compose.yaml"
SERVICES = yaml.safe_load(FILE.read_text())["services"]
DASHBOARD = json.loads((DEPLOY / "grafana" / "dashboard.json").read_text())
QUERIES = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]


def mounts(name):
    """The source of each mount point: a path, or None for a named volume."""
    pairs = (volume.split(":")[:2] for volume in SERVICES[name]["volumes"])
    return {point: FILE.parent / source if source[0] == "." else None for source, point in pairs}


def container(directory, name, ports):
    addresses = {str(inside): str(outside) for inside, outside in ports.items()}
    addresses |= {
        "kafka:19092": f"127.0.0.1:{ports[19092]}",
        "rcps-ops:9712": f"127.0.0.1:{ports[9712]}",
    }
    made = Container(directory / name, mounts(name), addresses)
    for point, source in mounts(name).items():
        made.mount(point, source and made.localise(source.read_text()))
    return made


def java(*arguments):
    quick = ("-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1")
    quiet = "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"
    return [needs_java(), *quick, quiet, "-cp", kafka_class_path(), *map(str, arguments)]


def start_kafka(stack, broker):
    """As Apache's image does: its wrapper turns the variables into properties, and formats."""
    defaults, mounted, final = (broker.mount(f"/{name}") for name in ("a", "b", "c"))
    for name in ("server.properties", "log4j2.yaml", "tools-log4j2.yaml"):
        (defaults / name).touch()
    setup = ["kafka.docker.KafkaDockerWrapper", "setup", "--default-configs-dir", defaults]
    setup += ["--mounted-configs-dir", mounted, "--final-configs-dir", final]
    with broker.running(java(*setup), SERVICES["kafka"]["environment"]) as wrapper:
        assert wrapper.wait(180) == 0
    return stack.enter_context(broker.running(java("kafka.Kafka", final / "server.properties")))


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    prometheus_command = [needs_program("prometheus"), *SERVICES["prometheus"]["command"]]
    directory = tmp_path_factory.mktemp("compose")
    ports = {inside: free_port() for inside in (9092, 19092, 9093, 9712, 9090)}
    broker, service, prometheus = (
        container(directory, name, ports) for name in ("kafka", "rcps-ops", "prometheus")
    )
    with ExitStack() as running:
        kafka_process = start_kafka(running, broker)
        running.enter_context(prometheus.running(prometheus_command))
        wait_until(lambda: is_listening(ports[9092]) or kafka_process.poll(), "Kafka", 180)
        _, tool, *arguments = SERVICES["kafka"]["healthcheck"]["test"]
        assert tool.endswith("/kafka-topics.sh")
        check = java("org.apache.kafka.tools.TopicCommand", *map(broker.localise, arguments))
        subprocess.run(check, check=True, timeout=180)

        process = running.enter_context(service.running(image_command(), image_environment()))
        wait_until(lambda: get(ports[9712], "/readyz")[0] == 200 or process.poll(), "the service")
        from_host = {"bootstrap.servers": f"127.0.0.1:{ports[9092]}"}
        kafka = running.enter_context(closing(KafkaHelper(from_host)))
        kafka.topics |= {"requests": "rcps.label-requests", "labels": "rcps.labels"}
        yield SimpleNamespace(ports=ports, kafka=kafka, service=service, process=process)


def ask(stack, route, **parameters):
    status, text = get(stack.ports[9090], f"/api/v1/{route}?{urlencode(parameters)}")
    assert status in (0, 200, 503), text
    return json.loads(text)["data"] if status == 200 else {}


def test_the_file_fits_the_compose_schema():
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema=compose-spec", FILE]
    checked = subprocess.run(command, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout + checked.stderr


def test_ports_are_published_on_loopback_only():
    published = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert {port.split(":")[0] for port in published} == {"127.0.0.1"}


def test_grafana_is_pointed_at_the_dashboard_and_at_prometheus():
    files = {point: yaml.safe_load(path.read_text()) for point, path in mounts("grafana").items()}
    (source,) = files["/etc/grafana/provisioning/datasources/rcps-ops.yml"]["datasources"]
    (provider,) = files["/etc/grafana/provisioning/dashboards/rcps-ops.yml"]["providers"]
    assert source["url"] == "http://prometheus:9090"
    assert "--web.listen-address=0.0.0.0:9090" in SERVICES["prometheus"]["command"]
    assert files[f"{provider['options']['path']}/rcps-ops.json"] == DASHBOARD


def test_every_query_of_the_dashboard_returns_data(stack):
    stack.kafka.send("rcps.events", [b"{"])
    firsts = itertools.count(0, 1000)
    annotator = Annotator(stack.kafka, lambda request: request["payload"])
    variable = next(each for each in DASHBOARD["templating"]["list"] if each["name"] == "model")
    unanswered = [
        query.replace("$model", model).replace("$__rate_interval", "1m")
        for query in QUERIES
        for model in (variable["allValue"], "my-model")
    ]
    unanswered += ['rcps_status{status="certified"} == 1', "rcps_estimated_risk > 0"]

    def all_answered():
        stack.kafka.send("rcps.events", calibrated_events("my-model", 1000, next(firsts)))
        annotator.work()
        unanswered[:] = [q for q in unanswered if not ask(stack, "query", query=q).get("result")]
        return not unanswered

    wait_until(all_answered, unanswered, 180)
    series, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
    assert ask(stack, f"label/{label}/values", **{"match[]": series}) == ["my-model"]


def test_the_alert_rules_read_series_that_exist(stack):
    stack.kafka.send("rcps.events", calibrated_events("my-model", 1))
    rules = (DEPLOY / "prometheus" / "alerts.yml").read_text()
    # The annotations' own queries are templates, which promtool's cases cover.
    conditions = "\n".join(
        rule["expr"] for group in yaml.safe_load(rules)["groups"] for rule in group["rules"]
    )
    for selector in set(re.findall(r"\b(?:rcps_\w+|up(?=\{))(?:\{.*?\})?", conditions)):
        wait_until(lambda at=selector: ask(stack, "query", query=at).get("result"), selector)
    loaded = [rule for group in ask(stack, "rules")["groups"] for rule in group["rules"]]
    assert len(loaded) == rules.count("- alert:")


def test_the_health_check_passes_until_a_clean_stop(stack):
    check = [stack.service.localise(word) for word in SERVICES["rcps-ops"]["healthcheck"]["test"]]

    def is_healthy():
        return not subprocess.run(
            check[1:], env=image_environment(), capture_output=True
        ).returncode

    wait_until(is_healthy, "the health check")
    stack.process.terminate()
    assert stack.process.wait(90) == 0
    assert not is_healthy()
    assert list(stack.service.mount("/var/lib/rcps-ops").glob("state/*.sqlite3"))
