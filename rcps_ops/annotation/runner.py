"""Run a bridge until it is told to stop."""

import logging
import signal
import sys
from collections.abc import Callable
from contextlib import closing
from typing import Protocol

from rcps_ops.annotation.model_filter import Selection
from rcps_ops.annotation.open_requests import Backlog
from rcps_ops.config import Config

log = logging.getLogger(__name__)


class Bridge(Protocol):
    def work(self, backlog: Backlog) -> None:
        """Ask some open requests, and pass on the answers so far. When idle, wait a moment."""

    def finish(self, backlog: Backlog) -> None:
        """Pass on whatever would be lost with this process. Also called after an error."""


def _on_stop_signals(handler: Callable[..., None] | signal.Handlers) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, handler)


def run_bridge(build: Callable[[], Bridge], config: Config, selection: Selection) -> None:
    stopping = False

    def stop(*_: object) -> None:
        nonlocal stopping
        stopping = True
        _on_stop_signals(signal.SIG_DFL)  # a second signal does not wait

    _on_stop_signals(lambda *_: sys.exit(0))  # nothing can be lost yet
    bridge = build()
    with closing(Backlog(config, selection)) as backlog:
        backlog.prepare_to_answer()
        backlog.catch_up()
        _on_stop_signals(stop)
        count = sum(1 for _ in backlog.open_requests())
        log.info("Running: reading %s. Open requests: %d.", ", ".join(selection.topics), count)
        try:
            while not stopping:
                bridge.work(backlog)
                backlog.refresh()
        finally:
            bridge.finish(backlog)
    log.info("Stopped.")
