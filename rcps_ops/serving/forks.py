"""Kafka clients in a process that may fork."""

import ctypes
import math
import os
import time

from rcps_ops.io.kafka.waiting import wait_until

_CONNECTING_SECONDS = 1.0  # an idempotent producer makes its second connection after 0.5 s
_LONGEST_WAIT = 3.0

_connecting_until = -math.inf


def expect_connections() -> None:
    """Hold up any fork while a client is likely to look up its brokers' addresses.

    glibc takes a lock for a lookup, and a fork copies that lock without the thread that would
    release it. No lookup in the child would then ever return.
    """
    global _connecting_until
    _connecting_until = time.monotonic() + _CONNECTING_SECONDS


def _wait_for_connections() -> None:
    wait_until(lambda: time.monotonic() > _connecting_until, _LONGEST_WAIT)


if hasattr(os, "register_at_fork"):  # Windows has no fork.
    os.register_at_fork(before=_wait_for_connections)


class ClientOwner:
    """Holds Kafka clients, which work only in the process that made them.

    A forked child has none of librdkafka's threads, so it must neither use nor free the clients
    that it inherits. Freeing one waits for those threads, which can hang the child at its exit.
    """

    # Module globals may be gone by the time that `__del__` runs.
    _getpid = staticmethod(os.getpid)
    _keep_for_ever = staticmethod(ctypes.pythonapi.Py_IncRef)
    _as_argument = ctypes.py_object

    def __init__(self) -> None:
        self._pid = self._getpid()

    def is_inherited(self) -> bool:
        return self._pid != self._getpid()

    def __del__(self) -> None:
        if self.is_inherited():
            # A reference that is never released keeps the clients from being freed.
            self._keep_for_ever(self._as_argument(self))
