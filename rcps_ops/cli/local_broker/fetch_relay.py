"""Stand between clients and the embedded broker, and delay each fetch a little.

Kafka holds a fetch until there are records. The embedded broker answers at once, so each idle
consumer would ask again without a pause, and keep a core busy.

This file runs as a script, with the arguments HOST PORT BROKER_PORT.
"""

import asyncio
import sys
from asyncio import StreamReader, StreamWriter
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress

_FETCH_SECONDS = 0.02  # The broker ignores size limits, so the delay does not limit throughput.
# A request starts with its size (4 bytes), API key (2), API version (2) and correlation id (4).
# A response starts with its size and that id.
_FETCH = 1
_NAMES_BROKERS = {3, 10, 60}  # Metadata, FindCoordinator and DescribeCluster


async def _forward(
    reader: StreamReader, writer: StreamWriter, adjust: Callable[[bytes], Awaitable[bytes]]
) -> None:
    """Pass messages on in order, each through `adjust`, until either side closes."""
    with closing(writer), suppress(ConnectionError, EOFError):
        while True:
            size = await reader.readexactly(4)
            body = await reader.readexactly(int.from_bytes(size))
            writer.write(await adjust(size + body))
            await writer.drain()


class Relay:
    """Listens on `port`, and puts that port into the responses in which the broker names itself."""

    def __init__(self, host: str, port: int, broker_port: int) -> None:
        self._host = host
        self._port = port
        self._broker_port = broker_port
        # On the wire, a broker's port follows its host.
        self._own_address = host.encode() + port.to_bytes(4)
        self._broker_address = host.encode() + broker_port.to_bytes(4)

    async def serve(self) -> None:
        # An open port should mean that the broker is up.
        while True:
            with suppress(ConnectionError):
                _, probe = await asyncio.open_connection(self._host, self._broker_port)
                probe.close()
                break
            await asyncio.sleep(0.01)
        server = await asyncio.start_server(self._relay, self._host, self._port)
        await server.serve_forever()

    async def _relay(self, from_client: StreamReader, to_client: StreamWriter) -> None:
        ids_to_rewrite: set[bytes] = set()

        async def on_request(request: bytes) -> bytes:
            api_key = int.from_bytes(request[4:6])
            if api_key == _FETCH:
                await asyncio.sleep(_FETCH_SECONDS)
            elif api_key in _NAMES_BROKERS:
                ids_to_rewrite.add(request[8:12])
            return request

        async def on_response(response: bytes) -> bytes:
            if response[4:8] not in ids_to_rewrite:
                return response
            ids_to_rewrite.remove(response[4:8])
            return response.replace(self._broker_address, self._own_address)

        with closing(to_client), suppress(ConnectionError):
            from_broker, to_broker = await asyncio.open_connection(self._host, self._broker_port)
            await asyncio.gather(
                _forward(from_client, to_broker, on_request),
                _forward(from_broker, to_client, on_response),
            )


if __name__ == "__main__":
    asyncio.run(Relay(sys.argv[1], *map(int, sys.argv[2:])).serve())
