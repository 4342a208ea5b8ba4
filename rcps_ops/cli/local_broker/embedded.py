"""The embedded broker: noida-db, which speaks Kafka's protocol and needs no Java."""

import os
import sys
from importlib.resources import files
from pathlib import Path

from rcps_ops._util.ports import HOST, free_port
from rcps_ops.cli.local_broker import fetch_relay
from rcps_ops.cli.local_broker.base import LocalBroker
from rcps_ops.errors import import_extra


class EmbeddedBroker(LocalBroker):
    """A broker that starts at once, from the `demo` extra.

    It holds its log in memory, loses the last seconds on `kill`, and compacts nothing.
    """

    name = "the embedded broker"

    @property
    def properties(self) -> dict[str, str]:
        # It ignores fetch size limits, so one response can hold the whole backlog.
        return {**super().properties, "receive.message.max.bytes": str(2**31 - 1)}

    def _prepare(self) -> list[list[str]]:
        # The console script would stand between our signals and the broker.
        binary = Path(str(files(import_extra("noida_db", "demo")) / "noida-db"))
        if not os.access(binary, os.X_OK):
            binary.chmod(0o755)
        inner_port = str(free_port(besides=[self.port]))
        broker = [
            *(str(binary), "start", "--only", "kafka"),
            *("--host", HOST, "--kafka-port", inner_port),
            *("--data-dir", str(self.data_dir / "embedded")),
        ]
        relay = [sys.executable, "-I", fetch_relay.__file__, HOST, str(self.port), inner_port]
        return [broker, relay]
