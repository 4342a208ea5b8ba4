"""How a process of the service ends: on a signal, on an error, or with the rest of its cluster.

The state is safe against a crash at any moment, so whatever cannot end in order ends at once. An
exception would pass through Bytewax's Rust, which panics, and in a cluster loses the message.
"""

import logging
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn, Self

from rcps_ops.errors import ConfigError, RcpsOpsError

log = logging.getLogger(__name__)
_REPEAT_SECONDS = 1.0  # a signal to a process group often arrives twice


class ShutdownHandler:
    """Takes over SIGTERM and SIGINT in a `with` block. Any thread may call its methods."""

    def __init__(self) -> None:
        self.graceful_stop: Callable[[], None] | None = None
        """Ends the dataflow after a last checkpoint. Until it is set, there is nothing to save."""
        self.tell_peers: Callable[[str, str], None] = lambda kind, detail: None
        self.logs_exit = True
        """False where another process reports this one's end to the same terminal."""
        self._signalled_at: float | None = None
        self._is_stopping = False
        self._exit_lock = threading.RLock()

    def __enter__(self) -> Self:
        self._handlers = {
            number: signal.signal(number, lambda *_: self._on_signal())
            for number in (signal.SIGTERM, signal.SIGINT)
        }
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        for number, handler in self._handlers.items():
            # A late signal must not spoil the status of a clean stop.
            signal.signal(number, handler if kind else signal.SIG_IGN)

    def _on_signal(self) -> None:
        self._signalled_at = self._signalled_at or time.monotonic()
        if time.monotonic() - self._signalled_at > _REPEAT_SECONDS:
            self.fail(RcpsOpsError("stopped by a second signal, without a last checkpoint"))
        self.stop()

    def stop(self) -> None:
        if self.graceful_stop is None:
            self.quit()
        if not self._is_stopping:
            self._is_stopping = True
            self.graceful_stop()
            self.tell_peers("stop", "")

    def quit(self) -> NoReturn:
        """End a process whose dataflow has not begun."""
        self._exit_lock.acquire()
        self.tell_peers("quit", "")
        if self.logs_exit:
            log.info("Stopped before it had started.")
        _exit(0)

    def fail(self, error: BaseException) -> NoReturn:
        """End without committing the current epoch."""
        self._exit_lock.acquire()
        is_expected = isinstance(error, RcpsOpsError)
        with suppress(OSError):
            if not is_expected:
                traceback.print_exception(error)
            elif self.logs_exit:
                print(f"rcps-ops: {error}", file=sys.stderr, flush=True)
        self.tell_peers("failed", str(error) if is_expected else type(error).__name__)
        _exit(2 if isinstance(error, ConfigError) else 1)


def _exit(code: int) -> NoReturn:
    # A signal handler may have interrupted a write to the same stream.
    with suppress(OSError, RuntimeError):
        sys.stderr.flush()
        sys.stdout.flush()
    os._exit(code)
