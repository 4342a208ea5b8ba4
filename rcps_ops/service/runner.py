"""Run the service in this process, alone or as one of a cluster."""

import gc
import hashlib
import logging
import os
import sys
import time
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path

import bytewax.operators as op
from bytewax.dataflow import Dataflow
from bytewax.recovery import RecoveryConfig
from bytewax.run import cli_main

from rcps_ops import __version__
from rcps_ops.config import Config
from rcps_ops.dataflow import KafkaIO, calibrate
from rcps_ops.dataflow.state.recovery_store import FLOW_ID
from rcps_ops.errors import RcpsOpsError
from rcps_ops.service.cluster.coordinator import ClusterCoordinator, ProcessInfo
from rcps_ops.service.cluster.local_workers import LocalWorkers, is_local_worker
from rcps_ops.service.monitoring.server import serve_monitoring
from rcps_ops.service.output_log import OutputLogger
from rcps_ops.service.rollback import warn_if_rolled_back
from rcps_ops.service.shutdown import ShutdownHandler
from rcps_ops.service.state_directory import LockedState, StateInfo, claim
from rcps_ops.service.step_errors import guard

log = logging.getLogger(__name__)

# Process 0 holds the whole store. Bytewax asks the others for a directory that has none.
_NO_STORE = Path(__file__).parent
_PEER_NEWS_SECONDS = 3.0
_LOCAL_WORKER_SECONDS = 60.0  # a busy machine is no outage


def build_flow(config: Config, kafka: KafkaIO, output_logger: OutputLogger) -> Dataflow:
    # These ids name the stored state, so they must never change.
    flow = Dataflow(FLOW_ID)
    events = op.input("events", flow, kafka.events)
    labels = op.input("labels", flow, kafka.labels)
    out = calibrate("calibrate", events, labels, config.models, kafka.host)
    kafka.publish("publish", out)
    op.inspect("log_thresholds", out.thresholds, output_logger.on_threshold)
    op.inspect("log_dead_letters", out.rejected, output_logger.on_dead_letter)
    return flow


def run_service(
    config: Config, shutdown: ShutdownHandler, place: ProcessInfo, config_for_siblings: str | None
) -> None:
    """Given `config_for_siblings`, a path, it starts the other processes too."""
    setup = hashlib.sha256(repr((__version__, config.topics, config.models)).encode()).hexdigest()
    outage_timeout = config.service.outage_timeout
    if config_for_siblings or is_local_worker():
        outage_timeout = max(outage_timeout, _LOCAL_WORKER_SECONDS)
    peers = ClusterCoordinator(place, shutdown, outage_timeout, setup)
    with ExitStack() as stack:
        siblings = LocalWorkers(stack)
        try:
            if place.process_id:
                state = LockedState(StateInfo(*peers.join()), positions={})
                shutdown.logs_exit = not is_local_worker()
            else:
                state = stack.enter_context(claim(config.state.dir))
                if config_for_siblings:
                    siblings.start(config_for_siblings, place.addresses)
                if place.addresses:
                    peers.gather(state.age, siblings.check_alive)
            _run_flow(config, shutdown, place, peers, state)
            peers.tell("done")
            siblings.wait()
        except Exception as error:
            if place.addresses:
                shutdown.fail(error)  # the peers must hear why
            raise
    if shutdown.logs_exit:
        log.info("Stopped, with everything checkpointed.")


def _run_flow(
    config: Config,
    shutdown: ShutdownHandler,
    place: ProcessInfo,
    peers: ClusterCoordinator,
    state: LockedState,
) -> None:
    kafka, output_logger = KafkaIO(config), OutputLogger()
    kafka.host.state_is_new, kafka.host.state_created_at = state.age
    warn_if_rolled_back(config.kafka, state.positions)
    flow = build_flow(config, kafka, output_logger)
    guard(flow, shutdown.fail)
    port_offset = place.process_id if is_local_worker() else 0
    with serve_monitoring(config, kafka, output_logger.dead_letters, port_offset=port_offset):
        if not place.process_id:
            kafka._take_over()  # the flow would do it too, but only after "Running" is logged
        shutdown.graceful_stop = kafka.stop
        peers.start_together()
        if shutdown.logs_exit:
            log.info(
                "Running: reading %s, %s.", ", ".join(config.topics.events), _role(config, place)
            )
        _execute(flow, config, place)
    kafka.finish()


def _role(config: Config, place: ProcessInfo) -> str:
    state = "state with process 0" if place.process_id else f"state in {config.state.dir}"
    count = len(place.addresses)
    return f"{state}, as process {place.process_id} of {count}" if count else state


def _execute(flow: Dataflow, config: Config, place: ProcessInfo) -> None:
    directory = _NO_STORE if place.process_id else config.state.dir
    if place.addresses:
        _silence_native_output()
    # Records come in blocks and make no cycles, so looking for some among them is a waste.
    gc.freeze()
    gc.set_threshold(1_000_000)
    try:
        cli_main(
            flow,
            process_id=place.process_id if place.addresses else None,
            addresses=list(place.addresses) or None,
            epoch_interval=timedelta(seconds=config.state.checkpoint_interval),
            recovery_config=RecoveryConfig(directory, timedelta(0)),
        )
    except BaseException as error:  # a Rust panic is no Exception
        if place.addresses:
            time.sleep(_PEER_NEWS_SECONDS)  # if a peer has gone, its line knows why
        cause = " ".join(f"{error} {error.__cause__ or ''}".split())
        suspect = "the network" if place.process_id else f"that {directory} has room"
        raise RcpsOpsError(f"Bytewax stopped ({cause}): check {suspect}") from None


def _silence_native_output() -> None:
    """Bytewax prints an error each time that it tries a peer a moment too early."""
    sys.stdout = os.fdopen(os.dup(1), "w", buffering=1)
    with Path(os.devnull).open("w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
