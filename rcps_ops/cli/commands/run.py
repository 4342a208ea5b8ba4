"""Run the service: events and labels in, label requests and thresholds out."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from rcps_ops.errors import ConfigError

if TYPE_CHECKING:
    from rcps_ops.service.cluster.coordinator import ProcessInfo


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="a TOML file")
    parser.add_argument(
        "--processes", type=int, metavar="N", help="run N processes on this machine (default: 1)"
    )
    parser.add_argument(
        "--process-id",
        type=int,
        metavar="I",
        help="join a cluster as the process at index I of --addresses; process 0 holds the state",
    )
    parser.add_argument(
        "--addresses",
        metavar="HOST:PORT,...",
        help="where each process of the cluster listens, in the same order for all",
    )


def _process_info(arguments: Namespace) -> "ProcessInfo":
    from rcps_ops.service.cluster.coordinator import ProcessInfo, split_address
    from rcps_ops.service.cluster.local_workers import loopback_addresses

    process_id = arguments.process_id
    count = arguments.processes
    if process_id is None and arguments.addresses is None:
        if count is not None and not 1 <= count <= 256:
            raise ConfigError(f"--processes must be from 1 to 256, not {count}")
        return ProcessInfo(0, loopback_addresses(count)) if count and count > 1 else ProcessInfo()
    if process_id is None or arguments.addresses is None or count is not None:
        raise ConfigError("give either --processes, or both --process-id and --addresses")
    addresses = [address.strip() for address in arguments.addresses.split(",") if address.strip()]
    if len(set(map(split_address, addresses))) < len(addresses):
        raise ConfigError("--addresses names one address twice: each process needs its own")
    if not 0 <= process_id < len(addresses):
        raise ConfigError(
            f"--process-id {process_id} is not an index of the {len(addresses)} addresses: "
            "it counts from 0"
        )
    return ProcessInfo(process_id, addresses) if len(addresses) > 1 else ProcessInfo()


def run(arguments: Namespace) -> None:
    from rcps_ops.service.shutdown import ShutdownHandler

    # Before the slow imports, so that an early signal is a clean stop too.
    with ShutdownHandler() as shutdown:
        from rcps_ops.config.loading import load_config
        from rcps_ops.dataflow import require_bytewax
        from rcps_ops.service.logs import start_logging

        process = _process_info(arguments)
        config = load_config(arguments.config)
        start_logging(config)
        require_bytewax()

        from rcps_ops.service.runner import run_service

        run_service(config, shutdown, process, arguments.config if arguments.processes else None)
