"""A real Apache Kafka: one KRaft node that is both broker and controller."""

import base64
import uuid
from functools import cached_property
from pathlib import Path

from rcps_ops._util.child_process import run_to_end
from rcps_ops._util.ports import HOST, free_port
from rcps_ops.cli.local_broker.base import LocalBroker
from rcps_ops.cli.local_broker.java import find_java, kafka_class_path
from rcps_ops.errors import BrokerError

# A small heap and only the quick compiler: start-up matters more here than peak speed.
_JVM_OPTIONS = ("-Xms128m", "-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1")
_LOG_LEVEL = "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"
_TOOL_SECONDS = 180

_SINGLE_NODE = {
    "node.id": 1,
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "auto.create.topics.enable": "false",
    "offsets.topic.num.partitions": 1,
    "offsets.topic.replication.factor": 1,
    "transaction.state.log.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "share.coordinator.state.topic.replication.factor": 1,
    "share.coordinator.state.topic.min.isr": 1,
    "group.initial.rebalance.delay.ms": 0,
    "broker.heartbeat.interval.ms": 500,
    "log.cleaner.dedupe.buffer.size": 16 * 2**20,
}


class ApacheKafka(LocalBroker):
    """Apache Kafka 4, from jars that Maven fetches on the first start. It needs Java 17."""

    name = "Apache Kafka"

    def __init__(self, port: int | None = None, data_dir: str | Path | None = None) -> None:
        self._java = find_java()
        super().__init__(port, data_dir)

    @cached_property
    def class_path(self) -> str:
        """The jars of the broker and its tools, with kafka-clients and Jackson among them."""
        return kafka_class_path()

    def run_tool(self, main_class: str, *arguments: str) -> str:
        """Run a main class from the class path, and return its output."""
        result = run_to_end(self._java_command(main_class, *arguments), _TOOL_SECONDS)
        if result.returncode:
            raise BrokerError(f"{main_class} failed:\n{result.stdout}{result.stderr}")
        return result.stdout

    def _java_command(self, *arguments: str) -> list[str]:
        return [self._java, *_JVM_OPTIONS, _LOG_LEVEL, "-cp", self.class_path, *arguments]

    def _prepare(self) -> list[list[str]]:
        config = self.data_dir / "server.properties"
        lines = [f"{key}={_escape(value)}\n" for key, value in self._settings().items()]
        config.write_text("".join(lines))
        if not (self.data_dir / "kafka" / "meta.properties").exists():
            cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
            options = [f"--cluster-id={cluster_id}", f"--config={config}"]
            self.run_tool("kafka.tools.StorageTool", "format", *options)
        return [self._java_command("kafka.Kafka", str(config))]

    def _settings(self) -> dict[str, object]:
        controller = f"{HOST}:{free_port(besides=[self.port])}"
        return {
            **_SINGLE_NODE,
            "log.dirs": self.data_dir / "kafka",
            "listeners": f"PLAINTEXT://{self.address},CONTROLLER://{controller}",
            "advertised.listeners": f"PLAINTEXT://{self.address}",
            "controller.quorum.voters": f"1@{controller}",
            "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT",
        }


def _escape(value: object) -> str:
    """Spell a value for a Java properties file, which is not read as UTF-8."""
    text = str(value)
    return "".join(
        character
        if " " <= character <= "~" and character != "\\"
        else "\\u" + character.encode("utf-16-be").hex(" ", 2).replace(" ", "\\u")
        for character in text
    )
