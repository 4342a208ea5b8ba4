"""Control channels from process 0 to each other process, beside Bytewax's own connections.

Bytewax alone would wait for ever on a silent peer, and run on when only one process is told to
stop. The channels are opened on process 0's address, before Bytewax listens there.
"""

import json
import logging
import socket
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from rcps_ops.errors import ConfigError, RcpsOpsError
from rcps_ops.service.shutdown import ShutdownHandler

log = logging.getLogger(__name__)

_LONGEST_MESSAGE = 65_536
_GREETING_SECONDS = 5.0
_RETRY_SECONDS = 0.1


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and 0 < int(port) < 65_536):
        raise ConfigError(f"--addresses: {address!r} is not host:port")
    return host.strip("[]"), int(port)


@dataclass(frozen=True)
class ProcessInfo:
    """Which process of which cluster this is. A process on its own has no addresses."""

    process_id: int = 0
    addresses: Sequence[str] = ()


class _ControlChannel:
    """Carries `[kind, detail]` as lines of JSON."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self._reader = connection.makefile("rb")
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send(self, kind: str, detail: Any = "") -> None:
        with suppress(OSError):  # whoever reads this channel reports its loss
            self.connection.sendall(json.dumps([kind, detail]).encode() + b"\n")

    def receive(self) -> tuple[str, Any]:
        try:
            kind, detail = json.loads(self._reader.readline(_LONGEST_MESSAGE))
        except TimeoutError:
            return "lost", "it has been silent for longer than service.outage_timeout"
        except (OSError, ValueError, TypeError):
            return "lost", "its connection closed"
        return kind, detail

    def close(self) -> None:
        self._reader.close()
        self.connection.close()


class ClusterCoordinator:
    """Starts and stops the processes of a cluster together, and notices when one is lost.

    `setup` is a digest of the release and configuration, which every process should share.
    """

    def __init__(
        self, process: ProcessInfo, shutdown: ShutdownHandler, outage_timeout: float, setup: str
    ) -> None:
        self._process = process
        self._shutdown = shutdown
        self._outage_timeout = outage_timeout
        self._setup = setup
        self._channels: dict[int, _ControlChannel] = {}
        self._ready = threading.Semaphore(0)
        self._welcomed = threading.Event()
        self._welcome: Any = None
        self._deadline = time.monotonic() + outage_timeout
        shutdown.tell_peers = self.tell

    def tell(self, kind: str, detail: Any = "") -> None:
        for channel in list(self._channels.values()):
            channel.send(kind, detail)

    def _pause(self, waiting_for: str) -> None:
        if time.monotonic() > self._deadline:
            raise RcpsOpsError(
                f"gave up after {self._outage_timeout:g} s (service.outage_timeout) "
                f"of waiting for {waiting_for}"
            )
        time.sleep(_RETRY_SECONDS)

    def gather(self, welcome: Any, check: Callable[[], None]) -> None:
        """As process 0: wait for all others, calling `check` meanwhile, and hand them `welcome`."""
        addresses = self._process.addresses
        log.info("Waiting on %s for the other processes.", addresses[0])
        with self._listen() as server:
            server.setblocking(False)
            peers = set(range(1, len(addresses)))
            while peers - self._channels.keys():
                missing = sorted(peers - self._channels.keys())
                try:
                    self._admit(_ControlChannel(server.accept()[0]), missing)
                except (BlockingIOError, ConnectionError):
                    check()
                    self._pause(", ".join(f"process {at} ({addresses[at]})" for at in missing))
        self.tell("welcome", welcome)

    def _listen(self) -> socket.socket:
        address = self._process.addresses[0]
        while True:
            try:
                family, *_, local = socket.getaddrinfo(*split_address(address))[0]
                return socket.create_server(local, family=family)
            except socket.gaierror:  # a new pod's name takes a moment to appear
                self._pause(f"the name in {address} to resolve")
            except OSError as error:
                raise RcpsOpsError(f"cannot listen on {address}: {error.strerror}") from None

    def _admit(self, channel: _ControlChannel, missing: list[int]) -> None:
        channel.connection.settimeout(_GREETING_SECONDS)
        count = len(self._process.addresses)
        match channel.receive():
            case "hello", [int(peer), int(their_count), setup]:
                if peer in missing and their_count == count:
                    if setup != self._setup:
                        log.warning("Process %d has another release or configuration.", peer)
                    self._keep(peer, channel)
                    return
                channel.send(
                    "refused",
                    f"process 0 has {count} addresses and waits for the processes {missing}, but "
                    f"this is process {peer} of {their_count}: check --process-id and --addresses",
                )
        channel.close()

    def join(self) -> Any:
        """As any other process: wait until the cluster is whole. Gives process 0's welcome."""
        process = self._process
        log.info("Waiting for process 0 at %s.", process.addresses[0])
        while True:
            try:
                address = split_address(process.addresses[0])
                channel = _ControlChannel(socket.create_connection(address, _GREETING_SECONDS))
                break
            except OSError as error:
                self._pause(f"process 0 ({process.addresses[0]}: {error.strerror or error})")
        channel.send("hello", [process.process_id, len(process.addresses), self._setup])
        self._keep(0, channel)
        self._welcomed.wait()
        return self._welcome

    def start_together(self) -> None:
        """Return once every process has come this far."""
        if self._process.process_id:
            self.tell("ready")
        for _ in self._channels:
            self._ready.acquire()
        if not self._process.process_id:
            self.tell("ready")
        # Bytewax connects to the lower ids, and sleeps a second if one is not yet listening.
        time.sleep(_RETRY_SECONDS * self._process.process_id)

    def _keep(self, peer: int, channel: _ControlChannel) -> None:
        channel.connection.settimeout(self._outage_timeout)
        self._channels[peer] = channel
        threading.Thread(target=self._follow, args=(peer, channel), daemon=True).start()
        threading.Thread(target=self._send_heartbeats, args=(channel,), daemon=True).start()

    def _send_heartbeats(self, channel: _ControlChannel) -> None:
        while True:
            time.sleep(min(self._outage_timeout / 4, 1.0))
            channel.send("alive")

    def _follow(self, peer: int, channel: _ControlChannel) -> None:
        shutdown = self._shutdown
        name = f"process {peer} ({self._process.addresses[peer]})"
        while True:
            match channel.receive():
                case "welcome", welcome:
                    self._welcome = welcome
                    self._welcomed.set()
                case "ready", _:
                    self._ready.release()
                case "stop", _:
                    shutdown.stop()
                case "quit", _:
                    shutdown.quit()
                case "done", _:
                    return
                case "refused", reason:
                    shutdown.fail(ConfigError(reason))
                case "failed", reason:
                    shutdown.fail(RcpsOpsError(f"{name} failed: {reason}"))
                case "lost", reason:
                    remedy = "Start every process again, and they go on from the last checkpoint"
                    shutdown.fail(RcpsOpsError(f"lost {name}: {reason}. {remedy}"))
