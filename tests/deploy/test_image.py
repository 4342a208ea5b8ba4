"""The image under Podman, as the Compose file and the Kubernetes manifest run it.

The containers share this machine's network, so that everything listens on loopback.
"""

import base64
import copy
import json
import re
import uuid
from contextlib import closing

import pytest
import yaml

from rcps_ops._util.ports import HOST, free_port
from tests.deploy import test_compose, test_kubernetes
from tests.deploy.plain import DEPLOY, replace_names
from tests.deploy.podman import LIMITS, STAND_IN, Podman
from tests.support.kafka import KafkaHelper
from tests.support.monitoring import calibrated_events, get
from tests.support.needs import CHECKOUT
from tests.support.secure_kafka import SecureKafka
from tests.support.service import Annotator, as_toml
from tests.support.waiting import wait_until

pytestmark = pytest.mark.timeout(1200)  # The first test also builds the image.

CONFIG = "/etc/rcps-ops/rcps-ops.toml"
EVENTS = 10_000
PATIENCE = 300


@pytest.fixture(scope="module")
def podman(tmp_path_factory):
    return Podman(tmp_path_factory.mktemp("podman"))


@pytest.fixture(scope="module")
def image(podman):
    base = podman.needs_base_image()
    name = f"localhost/rcps-ops-test-{uuid.uuid4().hex[:10]}"
    network = "none" if base == STAND_IN else "host"
    options = ["--pull=never", "--layers=false", f"--network={network}", f"--build-arg=BASE={base}"]
    options += [f"--ulimit={limit}" for limit in LIMITS]
    podman("build", *options, "--file", DEPLOY / "Dockerfile", "--tag", name, CHECKOUT)
    yield name
    podman("rmi", "--force", name)


@pytest.fixture(scope="module")
def secure(image, tmp_path_factory):
    with SecureKafka(tmp_path_factory.mktemp("secure")) as broker:
        yield broker


@pytest.fixture
def helper(secure):
    with closing(KafkaHelper(secure.properties)) as helper:
        yield helper


@pytest.fixture
def name():
    return f"rcps-ops-test-{uuid.uuid4().hex[:10]}"


def assert_confined(podman, container):
    """Process 1 is the service, with its own user, no privileges and a read-only root."""
    status = podman("exec", container, "cat", "/proc/1/status")
    mounts = podman("exec", container, "cat", "/proc/1/mounts")
    fields = dict(re.findall(r"^(\w+):\s+(\S+)", status, re.MULTILINE))
    assert fields["Name"] == "rcps-ops"
    assert fields["Uid"] == fields["Gid"] == "10001"
    assert int(fields["CapBnd"], 16) == 0
    assert fields["NoNewPrivs"] == "1"
    assert re.search(r"^\S+ / \S+ ro\b", mounts, re.MULTILINE)


def certify_stop_and_go_on(podman, container, kafka, start, is_ready):
    """Labels certify a threshold. After SIGTERM, a new container goes on from the volume."""
    annotator = Annotator(kafka, lambda request: request["payload"])
    models = []

    def wait_while_running(condition, what):
        def holds():
            result = condition()
            assert result or podman.state(container)["Running"], podman.log(container)
            return result

        return wait_until(holds, what, PATIENCE)

    def has_counted(events):
        annotator.work()
        status = json.loads(podman("exec", container, "rcps-ops", "status", CONFIG, "--json"))
        (model,) = status["models"]
        return model["events"] == events and model["status"] == "certified" and model

    def has_published():
        annotator.work()
        updates = kafka.read_json(kafka.topics["thresholds"])
        return updates and updates[-1]["status"] == "certified"

    for first in (0, EVENTS):
        start()
        wait_while_running(is_ready, "the service to be ready")
        assert_confined(podman, container)
        kafka.send(kafka.topics["events"], calibrated_events("my-model", EVENTS, first))
        wait_while_running(has_published, "a certified threshold")
        models.append(wait_while_running(lambda at=first: has_counted(at + EVENTS), "the events"))
        podman("stop", "--time", PATIENCE, container)
        log = podman.log(container)
        assert podman.state(container)["ExitCode"] == 0, log
        assert "Stopped, with everything checkpointed" in log
        assert "without fencing" not in log
    # A lost volume would have begun a second generation.
    assert [model["generation"] for model in models] == [1, 1]


def test_as_compose_runs_it(podman, image, helper, name, tmp_path):
    service = test_compose.SERVICES["rcps-ops"]
    port = free_port()
    addresses = {"kafka:19092": helper.properties["bootstrap.servers"], "9712": str(port)}
    options = ["--detach", "--replace", f"--name={name}", "--network=host"]
    options += [f"--read-only={service['read_only']}", "--read-only-tmpfs=false"]
    options += [f"--cap-drop={each}" for each in service["cap_drop"]]
    options += [f"--security-opt={each}" for each in service["security_opt"]]
    for point, source in test_compose.mounts("rcps-ops").items():
        if source is None:
            options.append(f"--volume={name}:{point}")
            continue
        local = tmp_path / source.name
        text = replace_names(source.read_text(), addresses)
        local.write_text(text + as_toml({"topics": helper.topics}))
        local.chmod(0o644)
        options.append(f"--volume={local}:{point}:ro,Z")
    _, *health_check = (replace_names(word, addresses) for word in service["healthcheck"]["test"])
    try:
        certify_stop_and_go_on(
            podman,
            name,
            helper,
            start=lambda: podman("run", *options, image),
            is_ready=lambda: podman.attempt("exec", name, *health_check).returncode == 0,
        )
    finally:
        podman.attempt("rm", "--force", "--time=0", name)
        podman.attempt("volume", "rm", name)


def as_pod(name, image, peer):
    """The StatefulSet's first pod, since `podman kube play` has no StatefulSets."""
    pod = copy.deepcopy(test_kubernetes.STATEFUL_SET["template"])
    pod["metadata"]["name"] = name
    pod["metadata"]["labels"]["apps.kubernetes.io/pod-index"] = "0"
    spec = pod["spec"]
    spec |= {"hostNetwork": True, "restartPolicy": "Never"}
    spec["volumes"].append({"name": "state", "persistentVolumeClaim": {"claimName": name}})
    (container,) = spec["containers"]
    container |= {"image": image, "imagePullPolicy": "Never"}
    # Podman does not expand variables in arguments, and it runs probes with curl and systemd.
    variables = {"$(POD_INDEX)": "0", "$(ADDRESSES)": peer}
    container["args"] = [
        re.sub(r"\$\(\w+\)", lambda match: variables[match[0]], each) for each in container["args"]
    ]
    for key in ("ports", "startupProbe", "livenessProbe", "readinessProbe"):
        del container[key]
    # Podman has no namespaces, so each name is made unique.
    for variable in container["env"]:
        reference = variable.get("valueFrom", {}).get("secretKeyRef")
        if reference:
            reference["name"] = name
    for volume in spec["volumes"]:
        if "secret" in volume:  # Podman 4.3 does not mount a secret's files as they were given.
            del volume["secret"]
            volume["configMap"] = {"name": f"{name}-ca"}
        elif "configMap" in volume:
            volume["configMap"]["name"] = f"{name}-config"
    return {"apiVersion": "v1", "kind": "Pod", **pod}


def test_as_kubernetes_runs_it(podman, image, secure, helper, name, tmp_path):
    client = secure.client()
    port = free_port()
    addresses = {"kafka:9093": client["bootstrap.servers"], "9712": str(port)}
    config = copy.deepcopy(test_kubernetes.OBJECTS["ConfigMap"])
    config["metadata"]["name"] = f"{name}-config"
    text = replace_names(config["data"]["rcps-ops.toml"], addresses)
    config["data"]["rcps-ops.toml"] = text + as_toml({"topics": helper.topics})
    secret = {
        "kafka-username": client["sasl.username"],
        "kafka-password": client["sasl.password"],
        "seed": "a-private-seed",
    }
    # Podman 4.3 takes variables only from a secret that was created from JSON.
    variables = tmp_path / "secret.json"
    encoded = {key: base64.b64encode(text.encode()).decode() for key, text in secret.items()}
    variables.write_text(json.dumps(encoded))
    authority = {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": f"{name}-ca"}}
    authority["data"] = {"ca.pem": secure.authority.path.read_text()}
    objects = [authority, config, as_pod(name, image, f"{HOST}:{free_port(besides=[port])}")]
    manifest = tmp_path / "manifest.yaml"
    manifest.write_text(yaml.safe_dump_all(objects))

    def remove_all_but_the_state():
        podman.attempt("pod", "rm", "--force", "--time=0", name)
        podman.attempt("volume", "rm", f"{name}-config", f"{name}-ca")
        podman.attempt("secret", "rm", name)

    def start():
        remove_all_but_the_state()
        podman("secret", "create", name, variables)
        podman("kube", "play", manifest)

    route = test_kubernetes.CONTAINER["readinessProbe"]["httpGet"]["path"]
    try:
        certify_stop_and_go_on(
            podman, f"{name}-rcps-ops", helper, start, lambda: get(port, route)[0] == 200
        )
    finally:
        remove_all_but_the_state()
        podman.attempt("volume", "rm", name)
