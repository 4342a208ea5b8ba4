"""The demo's broker and service, each a process of its own."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from rcps_ops._util.child_process import child_process
from rcps_ops._util.ports import HOST, free_port
from rcps_ops.cli.demo.models import DemoModel
from rcps_ops.cli.local_broker import EmbeddedBroker
from rcps_ops.config import Config
from rcps_ops.config.loading import load_config
from rcps_ops.errors import RcpsOpsError
from rcps_ops.io.kafka.admin import KafkaAdmin


class Deployment(NamedTuple):
    config: Config
    page_address: str
    check_running: Callable[[], None]
    """Raises if the service has stopped."""


def _write_config(path: Path, tables: dict[str, dict[str, Any]]) -> None:
    lines = []
    for name, table in tables.items():
        lines += [f"[{name}]", *(f'"{key}" = {json.dumps(value)}' for key, value in table.items())]
    path.write_text("\n".join(lines))


@contextmanager
def deploy(models: list[DemoModel]) -> Iterator[Deployment]:
    """Enters once the service has created its topics."""
    with (
        tempfile.TemporaryDirectory(prefix="rcps-ops-demo-") as scratch,
        EmbeddedBroker() as broker,
    ):
        config_path = Path(scratch, "rcps-ops.toml")
        log_path = Path(scratch, "service.log")
        port = free_port()
        tables: dict[str, dict[str, Any]] = {
            "kafka": broker.properties,
            "state": {"checkpoint_interval": "500ms"},
            "monitoring": {"port": port},
        }
        _write_config(config_path, tables | {f"models.{m.name}": m.settings for m in models})
        command = [sys.executable, "-m", "rcps_ops", "run", str(config_path)]
        with (
            log_path.open("w") as log,
            child_process(command, stdout=log, stderr=subprocess.STDOUT) as service,
        ):

            def check_running() -> None:
                if service.poll() is not None:
                    raise RcpsOpsError(f"the service has stopped:\n{log_path.read_text()}")

            config = load_config(config_path)
            admin = KafkaAdmin(config.kafka)
            while not admin.partitions(config.topics.thresholds):  # This topic is created last.
                check_running()
                time.sleep(0.1)
            yield Deployment(config, f"http://{HOST}:{port}/", check_running)
