"""The further processes that `--processes` starts. The command itself is process 0."""

import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack

from rcps_ops._util.child_process import child_process
from rcps_ops._util.ports import HOST, free_port
from rcps_ops.errors import RcpsOpsError

_MARK = "_RCPS_OPS_LOCAL_WORKER"


def is_local_worker() -> bool:
    return _MARK in os.environ


def loopback_addresses(count: int) -> list[str]:
    ports: set[int] = set()
    while len(ports) < count:
        ports.add(free_port())
    return [f"{HOST}:{port}" for port in ports]


class LocalWorkers:
    """Runs the other processes as children, which end with `stack` or with this process."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._processes: list[subprocess.Popen[str]] = []

    def start(self, config_path: str, addresses: Sequence[str]) -> None:
        for process_id in range(1, len(addresses)):
            command = [sys.executable, "-m", "rcps_ops", "run", f"--process-id={process_id}"]
            command += [f"--addresses={','.join(addresses)}", "--", config_path]
            child = child_process(command, env={**os.environ, _MARK: "1"})
            self._processes.append(self._stack.enter_context(child))

    def check_alive(self) -> None:
        for process_id, process in enumerate(self._processes, 1):
            code = process.poll()
            if code is not None:
                raise RcpsOpsError(f"process {process_id} ended while starting, with status {code}")

    def wait(self) -> None:
        for process_id, process in enumerate(self._processes, 1):
            code = process.wait()
            if code:
                raise RcpsOpsError(f"process {process_id} ended with status {code}")
