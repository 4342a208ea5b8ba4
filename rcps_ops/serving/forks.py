"""Kafka clients in a process that may fork."""

import ctypes
import os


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
            self._keep_for_ever(self._as_argument(self))
