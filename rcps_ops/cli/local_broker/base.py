"""The life of a local broker's processes."""

import fcntl
import subprocess
import tempfile
import time
from abc import ABC, abstractmethod
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from rcps_ops._util.child_process import child_process
from rcps_ops._util.ports import HOST, free_port, is_listening, require_free
from rcps_ops.errors import BrokerError

_START_SECONDS = 180
_STOP_SECONDS = 60


class LocalBroker(ABC):
    """A broker in child processes. `start` after `stop` or `kill` keeps the port and the data.

    Without a port it takes a free one. Without a data directory it uses a temporary one, which
    goes when the `with` block ends.
    """

    name: str

    def __init__(self, port: int | None = None, data_dir: str | Path | None = None) -> None:
        self.port = free_port() if port is None else port
        self._scratch = None
        if data_dir is None:
            self._scratch = tempfile.TemporaryDirectory(prefix="rcps-ops-broker-")
            data_dir = self._scratch.name
        self.data_dir = Path(data_dir).resolve()
        self._log = self.data_dir / "broker.log"
        self._processes: list[subprocess.Popen[str]] = []
        self._resources = ExitStack()

    @abstractmethod
    def _prepare(self) -> list[list[str]]:
        """Get the data directory ready, and return the command of each process."""

    @property
    def address(self) -> str:
        return f"{HOST}:{self.port}"

    @property
    def properties(self) -> dict[str, str]:
        """The librdkafka settings for a client of this broker."""
        return {"bootstrap.servers": self.address}

    def start(self) -> None:
        """Start the broker, and return once it answers clients."""
        if self._processes and all(each.poll() is None for each in self._processes):
            return
        self.kill()
        require_free(self.port)
        try:
            self._launch()
            self._wait_until_ready()
        except BaseException:
            self.kill()
            raise

    def stop(self) -> None:
        """Let the broker save its data and exit."""
        try:
            for process in self._processes:
                process.terminate()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_STOP_SECONDS)
        finally:
            self.kill()

    def kill(self) -> None:
        """End the broker at once, as a crash would."""
        self._resources.close()
        self._processes = []

    def check_running(self) -> None:
        """Raise, with the end of the broker's log, if it has exited."""
        if not self._processes:
            raise BrokerError(f"{self.name} is not running")
        for process in self._processes:
            status = process.poll()
            if status is not None:
                raise self._failure(f"exited with status {status}")

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._scratch is None:
            self.stop()
        else:
            self.kill()
            self._scratch.cleanup()

    def _launch(self) -> None:
        hold = self._resources.enter_context
        try:
            self.data_dir.mkdir(parents=True, exist_ok=True)
            log = hold(self._log.open("a"))
            fcntl.flock(log, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise BrokerError(f"another broker is using {self.data_dir}") from error
        except OSError as error:
            raise BrokerError(f"cannot keep data in {self.data_dir}: {error.strerror}") from error
        log.truncate(0)
        self._processes = [
            hold(child_process(command, stdout=log, stderr=log, cwd=self.data_dir))
            for command in self._prepare()
        ]

    def _wait_until_ready(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not self._answers():
            self.check_running()
            if time.monotonic() > deadline:
                raise self._failure(f"did not answer within {_START_SECONDS} seconds")
            time.sleep(0.05)

    def _answers(self) -> bool:
        if not is_listening(self.port):
            return False
        admin = AdminClient({**self.properties, "log_level": 0})
        try:
            return bool(admin.list_topics(timeout=1).brokers)
        except KafkaException:
            return False

    def _failure(self, what: str) -> BrokerError:
        last_lines = self._log.read_text(errors="replace").splitlines()[-30:]
        return BrokerError("\n".join([f"{self.name} {what}. Its log ends:", *last_lines]))
