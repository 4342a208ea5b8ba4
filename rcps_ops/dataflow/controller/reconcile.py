"""Bring a restored controller in line with what the thresholds topic already says."""

import logging

from rcps_ops.config.models import ModelConfig
from rcps_ops.core.controller import RiskController
from rcps_ops.core.served import locate_one
from rcps_ops.messages import ThresholdUpdate
from rcps_ops.messages.titles import title_of

log = logging.getLogger(__name__)


def reconcile_with_published(
    controller: RiskController,
    model: ModelConfig,
    published: ThresholdUpdate,
    *,
    state_was_lost: bool,
) -> None:
    """Afterwards it publishes no older generation, and knows what was served since its checkpoint.

    In certify, it also publishes no threshold more conservative than its generation's last.
    """
    if published.generation < controller.generation:
        return
    risk = controller.risk
    ours = (risk.name, risk.rule, risk.target, model.confidence, model.missing_labels, model.mode)
    theirs = (
        published.risk,
        published.rule,
        published.target_risk,
        published.confidence,
        "negative" if published.silence_is_negative else published.missing_labels,
        "track" if published.status == "tracking" else "certify",
    )
    if ours == theirs and not state_was_lost and _can_continue(controller, published):
        return
    controller.begin(published.generation + 1)
    log.warning(
        "%s: generation %d is on the thresholds topic, but its state is lost. "
        "Starting generation %d.",
        title_of(published),
        published.generation,
        controller.generation,
    )


def _can_continue(controller: RiskController, published: ThresholdUpdate) -> bool:
    """Take up the published generation, if that spends none of its α twice."""
    counts = controller.current.counts
    has_evidence = counts.events > 0 or counts.warm_start_labels > 0
    is_ours = published.generation == controller.generation and has_evidence
    time = published.emitted_at.timestamp()
    if published.held_by is not None:
        # It hides what the generation had certified, so only its own state can continue it.
        if is_ours:
            controller.current.history.add(time, locate_one(controller.risk, published.threshold))
        return is_ours
    if published.status == "certified":
        if not (is_ours and controller.adopt(published.threshold, time)):
            return False
    elif not is_ours:
        # Only checkpointed events move a threshold, so the lost ones have had no effect.
        controller.begin(published.generation, drifted=published.status == "drifted")
    if published.status == "tracking":
        controller.adopt(published.threshold, time)
    elif controller.threshold == published.threshold:
        controller.current.mark_published(time)
    return True
