"""The embedded broker: noida-db, which speaks Kafka's protocol and needs no Java."""

import os
from importlib.resources import files
from pathlib import Path

from rcps_ops._util.ports import HOST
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

    def _prepare(self) -> list[str]:
        # The console script would stand between our signals and the broker.
        binary = Path(str(files(import_extra("noida_db", "demo")) / "noida-db"))
        if not os.access(binary, os.X_OK):
            binary.chmod(0o755)
        return [
            *(str(binary), "start", "--only", "kafka"),
            *("--host", HOST, "--kafka-port", str(self.port)),
            *("--data-dir", str(self.data_dir / "embedded")),
        ]
