"""Ports on loopback."""

import random
import socket
from collections.abc import Container

from rcps_ops.errors import BrokerError, ConfigError

HOST = "127.0.0.1"

# Below the range that outgoing connections draw from, so none takes a port during a restart.
_QUIET_PORTS = range(15_000, 32_000)


def require_free(port: int) -> None:
    """Raise unless a server could listen on this port."""
    if not 0 < port < 65_536:
        raise ConfigError(f"the port must be between 1 and 65535, not {port}")
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError as error:
            raise BrokerError(
                f"cannot listen on {HOST}:{port} ({error.strerror}). Choose another port."
            ) from error


def free_port(besides: Container[int] = ()) -> int:
    """Pick a port that nothing listens on. `besides` has ports that are chosen but not yet open."""
    for port in random.SystemRandom().sample(_QUIET_PORTS, 100):
        if port in besides:
            continue
        try:
            require_free(port)
        except BrokerError:
            continue
        return port
    raise BrokerError(f"found no free port on {HOST}")


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        probe.settimeout(1)
        return probe.connect_ex((HOST, port)) == 0
