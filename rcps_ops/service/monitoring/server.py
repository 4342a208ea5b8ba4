"""The service's HTTP routes."""

import errno
import logging
import socket
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from rcps_ops.config import Config
from rcps_ops.config.monitoring import DEFAULT_PORT
from rcps_ops.dataflow import KafkaIO
from rcps_ops.errors import ConfigError
from rcps_ops.service.monitoring.health import why_not_alive, why_not_ready
from rcps_ops.service.monitoring.metrics import ServiceMetrics
from rcps_ops.service.monitoring.page import HEADERS, render_page

log = logging.getLogger(__name__)

_CHECKS = {"/livez": why_not_alive, "/readyz": why_not_ready}
_TEXT = {"Content-Type": "text/plain; charset=utf-8"}
_METRICS = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}


class _Server(ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, host: str, port: int, kafka: KafkaIO, registry: CollectorRegistry) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.kafka = kafka
        self.registry = registry
        super().__init__((host, port), _Routes)

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.exception("A monitoring request failed.")


class _Routes(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def handle(self) -> None:
        try:
            super().handle()
        except ConnectionError:
            log.debug("A monitoring client hung up.")

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        source_state = self.server.kafka.source_state
        now = time.time()
        if path == "/":
            # The dataflow's thread writes to the mapping, so the page reads a copy.
            reports = self.server.kafka.host.reports.copy()
            problem = why_not_ready(source_state, now)
            self._answer(*render_page(source_state.config, reports, problem, query, now), HEADERS)
        elif path == "/metrics":
            self._answer(HTTPStatus.OK, generate_latest(self.server.registry), _METRICS)
        elif path in _CHECKS:
            problem = _CHECKS[path](source_state, now)
            status = HTTPStatus.SERVICE_UNAVAILABLE if problem else HTTPStatus.OK
            self._answer(status, f"{problem or 'ok'}\n".encode())
        else:
            self._answer(HTTPStatus.NOT_FOUND, b"The routes are /, /metrics, /livez and /readyz.\n")

    def do_HEAD(self) -> None:
        self.do_GET()

    def _answer(self, status: HTTPStatus, body: bytes, headers: Mapping[str, str] = _TEXT) -> None:
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def log_message(self, format: str, *arguments: Any) -> None:
        log.debug(format, *arguments)


def _listen(
    config: Config, kafka: KafkaIO, dead_letters: Mapping[str, int], port_offset: int
) -> _Server | None:
    settings = config.monitoring
    registry = CollectorRegistry()
    registry.register(ServiceMetrics(config, kafka, dead_letters))
    ProcessCollector(registry=registry)
    port = (settings.port or DEFAULT_PORT) + port_offset
    address = f"[{settings.host}]:{port}" if ":" in settings.host else f"{settings.host}:{port}"
    try:
        server = _Server(settings.host, port, kafka, registry)
    except (OSError, OverflowError, TypeError) as error:
        if settings.port is None and getattr(error, "errno", None) == errno.EADDRINUSE:
            log.warning(
                "No live page, metrics or health routes: %s is taken. "
                "Set a port under [monitoring].",
                address,
            )
            return None
        cause = getattr(error, "strerror", None) or error
        raise ConfigError(
            f"monitoring: cannot listen on {address} ({cause}): change its host or port"
        ) from None
    log.info("Metrics are at http://%s/metrics.", address)
    log.info("The live page is at http://%s/.", address)
    return server


@contextmanager
def serve_monitoring(
    config: Config, kafka: KafkaIO, dead_letters: Mapping[str, int], port_offset: int
) -> Iterator[None]:
    """`port_offset` is this process's index among those that one command started."""
    enabled = config.monitoring.enabled
    server = _listen(config, kafka, dead_letters, port_offset) if enabled else None
    if not server:
        yield
        return
    with server:
        threading.Thread(
            target=server.serve_forever, args=(0.1,), name="monitoring", daemon=True
        ).start()
        try:
            yield
        finally:
            server.shutdown()
