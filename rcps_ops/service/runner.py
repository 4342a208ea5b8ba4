"""Run the service in this process."""

import logging
import signal
from datetime import timedelta

import bytewax.operators as op
from bytewax.dataflow import Dataflow
from bytewax.recovery import RecoveryConfig
from bytewax.run import cli_main

from rcps_ops.config import Config
from rcps_ops.dataflow import KafkaIO, calibrate
from rcps_ops.monitoring.server import serve_monitoring
from rcps_ops.service import state_directory
from rcps_ops.service.narration import Narrator

log = logging.getLogger(__name__)


def build_flow(config: Config, kafka: KafkaIO, narrator: Narrator) -> Dataflow:
    # These ids name the stored state, so they must never change.
    flow = Dataflow("rcps_ops")
    events = op.input("events", flow, kafka.events)
    labels = op.input("labels", flow, kafka.labels)
    out = calibrate("calibrate", events, labels, config.models, kafka.host)
    kafka.publish("publish", out)
    op.inspect("log_thresholds", out.thresholds, narrator.on_threshold)
    op.inspect("log_dead_letters", out.rejected, narrator.on_dead_letter)
    return flow


def run_service(config: Config) -> None:
    state_is_new = state_directory.prepare(config.state.dir)
    kafka = KafkaIO(config, _state_is_new=state_is_new)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: kafka.stop())
    log.info("Running: reading %s, state in %s.", ", ".join(config.topics.events), config.state.dir)
    narrator = Narrator()
    with serve_monitoring(config, kafka, narrator.dead_letters, port_offset=0):
        cli_main(
            build_flow(config, kafka, narrator),
            epoch_interval=timedelta(seconds=config.state.checkpoint_interval),
            recovery_config=RecoveryConfig(config.state.dir, timedelta(0)),
        )
    log.info("Stopped, with everything checkpointed.")
