"""Run a bridge until it is told to stop."""

import logging
import signal
import sys
from collections.abc import Callable
from contextlib import closing
from typing import Protocol

from rcps_ops.annotation.model_filter import SILENCE_IS_NEGATIVE, ModelFilter
from rcps_ops.annotation.open_requests import OpenRequests
from rcps_ops.config import Config

log = logging.getLogger(__name__)


class Bridge(Protocol):
    """Connects the open requests to one kind of annotator."""

    def work(self, open_requests: OpenRequests) -> None:
        """Ask some open requests, and pass on the answers so far. When idle, wait a moment."""

    def finish(self, open_requests: OpenRequests) -> None:
        """Pass on whatever would be lost with this process. Also called after an error."""


def _on_stop_signals(handler: Callable[..., None] | signal.Handlers) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, handler)


def run_bridge(build: Callable[[], Bridge], config: Config, model_filter: ModelFilter) -> None:
    stopping = False

    def stop(*_: object) -> None:
        nonlocal stopping
        stopping = True
        _on_stop_signals(signal.SIG_DFL)  # a second signal does not wait

    _on_stop_signals(lambda *_: sys.exit(0))  # nothing can be lost yet
    bridge = build()
    with closing(OpenRequests(config, model_filter)) as open_requests:
        open_requests.prepare_to_answer()
        open_requests.catch_up()
        _on_stop_signals(stop)
        count = sum(1 for _ in open_requests.to_ask())
        log.info("Running: reading %s. Open requests: %d.", ", ".join(model_filter.topics), count)
        if model_filter.silence_is_negative:
            log.warning(SILENCE_IS_NEGATIVE)
        try:
            while not stopping:
                bridge.work(open_requests)
                open_requests.refresh()
        finally:
            bridge.finish(open_requests)
    log.info("Stopped.")
