"""Run the service in this process, alone or as one of a cluster."""

import gc
import hashlib
import logging
import os
import sys
import time
from contextlib import ExitStack
from datetime import timedelta
from functools import partial
from pathlib import Path

import bytewax.operators as op
from bytewax.dataflow import Dataflow
from bytewax.recovery import RecoveryConfig
from bytewax.run import cli_main

from rcps_ops import __version__
from rcps_ops.config import Config
from rcps_ops.dataflow import KafkaIO, calibrate
from rcps_ops.dataflow.decode.events import EventDecoder
from rcps_ops.dataflow.state.recovery_store import FLOW_ID
from rcps_ops.errors import RcpsOpsError
from rcps_ops.service.cluster.coordinator import ClusterCoordinator, ProcessInfo
from rcps_ops.service.cluster.local_workers import LocalWorkers, is_local_worker
from rcps_ops.service.monitoring.server import serve_monitoring
from rcps_ops.service.output_log import OutputLogger
from rcps_ops.service.rollback import warn_if_rolled_back
from rcps_ops.service.shutdown import ShutdownHandler
from rcps_ops.service.state_directory import LockedState, StateInfo, claim, note_fencing_problem
from rcps_ops.service.step_errors import wrap_step_errors

log = logging.getLogger(__name__)

# Process 0 holds the whole store. Bytewax asks the others for a directory that has none.
_NO_STORE = Path(__file__).parent
_PEER_REPORT_SECONDS = 3.0
_LOCAL_WORKER_SECONDS = 60.0  # a busy machine is no outage


def build_flow(config: Config, kafka: KafkaIO, output_logger: OutputLogger) -> Dataflow:
    kafka.source_state.decoder = EventDecoder(config.models, kafka.host)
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
    config: Config, shutdown: ShutdownHandler, process: ProcessInfo, config_for_workers: str | None
) -> None:
    """Given `config_for_workers`, a path, it starts the other processes too."""
    setup = hashlib.sha256(repr((__version__, config.topics, config.models)).encode()).hexdigest()
    outage_timeout = config.service.outage_timeout
    if config_for_workers or is_local_worker():
        outage_timeout = max(outage_timeout, _LOCAL_WORKER_SECONDS)
    peers = ClusterCoordinator(process, shutdown, outage_timeout, setup)
    with ExitStack() as stack:
        workers = LocalWorkers(stack)
        try:
            if process.process_id:
                shutdown.logs_exit = not is_local_worker()
                state = LockedState(StateInfo(*peers.join()), positions={})
            else:
                state = stack.enter_context(claim(config.state.dir))
                if config_for_workers:
                    workers.start(config_for_workers, process.addresses)
                if process.addresses:
                    peers.gather(state.info, workers.check_alive)
            _run_flow(config, shutdown, process, peers, state)
            peers.tell("done")
            workers.wait()
        except Exception as error:
            if process.addresses:
                shutdown.fail(error)  # the peers must hear why
            raise
    if shutdown.logs_exit:
        log.info("Stopped, with everything checkpointed.")


def _run_flow(
    config: Config,
    shutdown: ShutdownHandler,
    process: ProcessInfo,
    peers: ClusterCoordinator,
    state: LockedState,
) -> None:
    kafka = KafkaIO(config)
    output_logger = OutputLogger(config.models)
    kafka.host.state_is_new, kafka.host.state_created_at = state.info
    warn_if_rolled_back(config.kafka, state.positions)
    flow = build_flow(config, kafka, output_logger)
    wrap_step_errors(flow, shutdown.fail)
    port_offset = process.process_id if is_local_worker() else 0
    with serve_monitoring(config, kafka, output_logger.dead_letters, port_offset=port_offset):
        if not process.process_id:
            kafka._fence.on_change = partial(note_fencing_problem, config.state.dir)
            kafka._take_over()  # the flow would do it too, but only after "Running" is logged
        shutdown.graceful_stop = kafka.stop
        peers.start_together()
        if shutdown.logs_exit:
            log.info(
                "Running: reading %s, %s.", ", ".join(config.topics.events), _role(config, process)
            )
        _execute(flow, config, process)
    kafka.finish()


def _role(config: Config, process: ProcessInfo) -> str:
    state = "state with process 0" if process.process_id else f"state in {config.state.dir}"
    count = len(process.addresses)
    return f"{state}, as process {process.process_id} of {count}" if count else state


def _execute(flow: Dataflow, config: Config, process: ProcessInfo) -> None:
    directory = _NO_STORE if process.process_id else config.state.dir
    if process.addresses:
        _silence_native_output()
    # Records form no reference cycles, so the garbage collector can run rarely.
    gc.freeze()
    gc.set_threshold(1_000_000)
    try:
        cli_main(
            flow,
            process_id=process.process_id if process.addresses else None,
            addresses=list(process.addresses) or None,
            epoch_interval=timedelta(seconds=config.state.checkpoint_interval),
            recovery_config=RecoveryConfig(directory, timedelta(0)),
        )
    except BaseException as error:  # a Rust panic is no Exception
        if process.addresses:
            time.sleep(_PEER_REPORT_SECONDS)  # if a peer has gone, its control channel reports why
        cause = " ".join(f"{error} {error.__cause__ or ''}".split())
        suspect = "the network" if process.process_id else f"that {directory} has room"
        raise RcpsOpsError(f"Bytewax stopped ({cause}): check {suspect}") from None


def _silence_native_output() -> None:
    """Bytewax prints an error each time that it tries a peer a moment too early."""
    sys.stdout = os.fdopen(os.dup(1), "w", buffering=1)
    with Path(os.devnull).open("w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
