"""Bring a restored calibrator in line with what the thresholds topic already says."""

import logging

from rcps_ops.config.models import ModelConfig
from rcps_ops.core.checkpointed import CheckpointedCalibrator
from rcps_ops.messages import ThresholdUpdate

log = logging.getLogger(__name__)


def reconcile_with_published(
    calibrator: CheckpointedCalibrator,
    model: ModelConfig,
    published: ThresholdUpdate,
    *,
    state_was_lost: bool,
) -> None:
    """Afterwards it can publish neither an older generation nor a stricter threshold within one."""
    if published.generation < calibrator.generation:
        return
    risk = model.built_risk
    same_promise = (risk.name, risk.rule, risk.target, model.confidence) == (
        published.risk,
        published.rule,
        published.target_risk,
        published.confidence,
    )
    is_ours = published.generation == calibrator.generation and calibrator.progress.events > 0
    if same_promise and not state_was_lost:
        if published.status != "certified":
            # That generation has spent none of its α, so its number can be kept.
            if not is_ours:
                calibrator.skip_to(published.generation, drifted=published.status == "drifted")
            return
        if is_ours and calibrator.adopt_published(published.threshold):
            return
    calibrator.skip_to(published.generation + 1)
    log.warning(
        "%s: generation %d is on the thresholds topic, but its state is lost. "
        "Starting generation %d from the safe end.",
        published.key,
        published.generation,
        calibrator.generation,
    )
