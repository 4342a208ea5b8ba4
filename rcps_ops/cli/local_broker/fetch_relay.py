"""Stand between clients and the embedded broker, and delay each fetch a little.

Kafka holds a fetch until there are records. The embedded broker answers at once, so each idle
consumer would ask again without a pause, and keep a core busy.

This file runs as a script, with the arguments HOST PORT BROKER_PORT.
"""

import asyncio
import sys
from asyncio import StreamReader, StreamWriter
from contextlib import closing, suppress

_FETCH_SECONDS = 0.02  # The broker ignores size limits, so the delay does not limit throughput.
# A request starts with its size (4 bytes), API key (2), API version (2) and correlation id (4).
# A response starts with its size and that id.
_FETCH = 1
_NAMES_BROKERS = {3, 10, 60}  # Metadata, FindCoordinator and DescribeCluster


async def _read_message(reader: StreamReader) -> bytes:
    size = await reader.readexactly(4)
    return size + await reader.readexactly(int.from_bytes(size))


class Relay:
    """Listens on `port`, and puts that port into the responses in which the broker names itself."""

    def __init__(self, host: str, port: int, broker_port: int) -> None:
        self._host, self._port, self._broker_port = host, port, broker_port
        # On the wire, a broker's port follows its host.
        self._own_address = host.encode() + port.to_bytes(4)
        self._broker_address = host.encode() + broker_port.to_bytes(4)

    async def serve(self) -> None:
        # An open port should mean that the broker is up.
        while True:
            with suppress(ConnectionError):
                (await asyncio.open_connection(self._host, self._broker_port))[1].close()
                break
            await asyncio.sleep(0.01)
        server = await asyncio.start_server(self._relay, self._host, self._port)
        await server.serve_forever()

    async def _relay(self, from_client: StreamReader, to_client: StreamWriter) -> None:
        with closing(to_client), suppress(ConnectionError):
            from_broker, to_broker = await asyncio.open_connection(self._host, self._broker_port)
            ids_to_rewrite: set[bytes] = set()
            await asyncio.gather(
                self._pass_requests(from_client, to_broker, ids_to_rewrite),
                self._pass_responses(from_broker, to_client, ids_to_rewrite),
            )

    async def _pass_requests(
        self, reader: StreamReader, writer: StreamWriter, ids_to_rewrite: set[bytes]
    ) -> None:
        with closing(writer), suppress(ConnectionError, EOFError):
            while True:
                request = await _read_message(reader)
                if (api_key := int.from_bytes(request[4:6])) == _FETCH:
                    await asyncio.sleep(_FETCH_SECONDS)
                elif api_key in _NAMES_BROKERS:
                    ids_to_rewrite.add(request[8:12])
                writer.write(request)
                await writer.drain()

    async def _pass_responses(
        self, reader: StreamReader, writer: StreamWriter, ids_to_rewrite: set[bytes]
    ) -> None:
        with closing(writer), suppress(ConnectionError, EOFError):
            while True:
                response = await _read_message(reader)
                if response[4:8] in ids_to_rewrite:
                    ids_to_rewrite.remove(response[4:8])
                    response = response.replace(self._broker_address, self._own_address)
                writer.write(response)
                await writer.drain()


if __name__ == "__main__":
    asyncio.run(Relay(sys.argv[1], *map(int, sys.argv[2:])).serve())
