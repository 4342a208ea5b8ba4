"""The StatefulSet's pods as plain processes, on Apache Kafka with SASL over TLS."""

import json
import re
import subprocess
from contextlib import ExitStack, closing

import kubernetes_validate
import pytest
import yaml

from rcps_ops._util.ports import free_port
from tests.deploy.plain import DEPLOY, IMAGE, Container, image_command, image_environment
from tests.support.kafka import KafkaHelper
from tests.support.monitoring import calibrated_events, get
from tests.support.secure_kafka import SecureKafka
from tests.support.service import Annotator
from tests.support.waiting import wait_until

FILE = DEPLOY / "kubernetes" / "rcps-ops.yaml"
OBJECTS = {each["kind"]: each for each in yaml.safe_load_all(FILE.read_text())}
STATEFUL_SET = OBJECTS["StatefulSet"]["spec"]
POD = STATEFUL_SET["template"]["spec"]
(CONTAINER,) = POD["containers"]
PORTS = {port["name"]: port["containerPort"] for port in CONTAINER["ports"]}
DOCUMENTED = (DEPLOY / "README.md").read_text()
ONE_ADDRESS = next(each["value"] for each in CONTAINER["env"] if each["name"] == "ADDRESSES")
TWO_ADDRESSES = re.search(r"ADDRESSES=(\S+)", DOCUMENTED)[1]


class Pod(Container):
    """Does a kubelet's part: volumes, variables and probes."""

    def __init__(self, directory, index, addresses, secret):
        points = {mount["name"]: mount["mountPath"] for mount in CONTAINER["volumeMounts"]}
        self._port = free_port()
        addresses = addresses | {str(PORTS["metrics"]): str(self._port)}
        super().__init__(directory / f"pod-{index}", points.values(), addresses)
        self._index, self._secret = index, secret
        for claim in STATEFUL_SET["volumeClaimTemplates"]:
            self.volume = self.mount(points.pop(claim["metadata"]["name"]))
            (self.volume / "lost+found").mkdir()
        for volume in POD["volumes"]:
            if "secret" in volume:
                files = {item["path"]: secret[item["key"]] for item in volume["secret"]["items"]}
            else:
                data = OBJECTS["ConfigMap"]["data"]
                files = {name: self.localise(text) for name, text in data.items()}
            for name, text in files.items():
                self.mount(f"{points[volume['name']]}/{name}", text)

    def _variable(self, entry):
        if "value" in entry:
            return entry["value"]
        if reference := entry["valueFrom"].get("secretKeyRef"):
            return self._secret[reference["key"]]
        fields = {"metadata.labels['apps.kubernetes.io/pod-index']": str(self._index)}
        return fields[entry["valueFrom"]["fieldRef"]["fieldPath"]]

    @property
    def environment(self):
        return image_environment() | {
            entry["name"]: self._variable(entry) for entry in CONTAINER["env"]
        }

    def start(self, addresses):
        variables = self.environment | {"ADDRESSES": addresses}
        arguments = [
            re.sub(r"\$\((\w+)\)", lambda match: variables[match[1]], each)
            for each in CONTAINER["args"]
        ]
        return self.running(image_command(arguments), variables)

    def passes_probes(self):
        probes = [CONTAINER[f"{kind}Probe"] for kind in ("startup", "liveness", "readiness")]
        assert {probe["httpGet"]["port"] for probe in probes} == {"metrics"}
        return all(get(self._port, probe["httpGet"]["path"])[0] == 200 for probe in probes)

    def status(self):
        """By the documented `kubectl exec`."""
        line = re.search(r"kubectl exec rcps-ops-0 -- (rcps-ops status \S+)", DOCUMENTED)[1]
        command = [*self.localise(line).split(), "--json"]
        return json.loads(subprocess.check_output(command, env=self.environment))


@pytest.mark.parametrize("version", ["1.28", "1.34"])
@pytest.mark.parametrize("kind", OBJECTS)
def test_each_object_fits_its_schema(kind, version):
    assert kubernetes_validate.validate(OBJECTS[kind], version, strict=True) == version


def test_the_objects_agree_with_each_other_and_with_the_image():
    service, labels = OBJECTS["Service"], STATEFUL_SET["template"]["metadata"]["labels"]
    name = OBJECTS["StatefulSet"]["metadata"]["name"]
    assert STATEFUL_SET["serviceName"] == service["metadata"]["name"]
    assert service["spec"]["selector"] == labels
    assert OBJECTS["NetworkPolicy"]["spec"]["podSelector"]["matchLabels"] == labels
    for addresses, count in ((ONE_ADDRESS, STATEFUL_SET["replicas"]), (TWO_ADDRESSES, 2)):
        hosts = [f"{name}-{index}.{service['metadata']['name']}" for index in range(count)]
        assert addresses.split(",") == [f"{host}:{PORTS['peers']}" for host in hosts]
    assert IMAGE["USER"] == "{runAsUser}:{runAsGroup}".format(**POD["securityContext"])


def test_one_pod_certifies_and_two_go_on_from_its_volume(tmp_path):
    with ExitStack() as stack:
        broker = stack.enter_context(SecureKafka(tmp_path))
        kafka = stack.enter_context(closing(KafkaHelper(broker.properties)))
        kafka.topics |= {"requests": "rcps.label-requests", "labels": "rcps.labels"}
        client, annotator = broker.client(), Annotator(kafka, lambda request: request["payload"])
        secret = {
            "kafka-username": client["sasl.username"],
            "kafka-password": client["sasl.password"],
            "kafka-ca.pem": broker.authority.path.read_text(),
            "seed": "a-private-seed",
        }
        assert set(re.findall(r"--from-\w+=([\w.-]+)=", DOCUMENTED)) == set(secret)
        addresses = {each: f"127.0.0.1:{free_port()}" for each in TWO_ADDRESSES.split(",")}
        addresses["kafka:9093"] = client["bootstrap.servers"]
        pods = [Pod(tmp_path, index, addresses, secret) for index in range(2)]

        def run(cluster, first):
            members = pods[: len(cluster.split(","))]
            processes = [stack.enter_context(pod.start(cluster)) for pod in members]
            for pod, process in zip(members, processes, strict=True):
                wait_until(lambda a=pod, b=process: a.passes_probes() or b.poll(), "the probes")
            kafka.send("rcps.events", calibrated_events("my-model", 10_000, first))

            def has_certified():
                annotator.work()
                updates = kafka.read_json("rcps.thresholds")
                return updates and updates[-1]["events"] > first and updates[-1]["labels"]

            wait_until(has_certified, "a certified threshold")
            assert pods[0].status()["running"]
            # Kubernetes may stop any one pod, and the others must not be left hanging.
            processes[-1].terminate()
            assert [process.wait(90) for process in processes] == [0] * len(members)
            for pod in members:
                assert all(json.loads(line)["message"] for line in pod.log.splitlines())
                assert secret["kafka-password"] not in pod.log
                assert secret["seed"] not in pod.log

        run(ONE_ADDRESS, first=0)
        run(TWO_ADDRESSES, first=10_000)
    (model,) = pods[0].status()["models"]
    assert (model["status"], model["generation"]) == ("certified", 1)
    assert 10_000 < model["events"] <= 20_000
    assert [path.name for path in pods[1].volume.iterdir()] == ["lost+found"]
