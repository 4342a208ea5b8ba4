"""Bring a restored controller in line with what the thresholds topic already says."""

import logging

from rcps_ops.config.models import ModelConfig
from rcps_ops.core.certify import CertifyingGeneration
from rcps_ops.core.controller import RiskController
from rcps_ops.core.track import TrackingGeneration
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
        published.missing_labels,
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
    if published.status == "certified":
        current = controller.current
        assert isinstance(current, CertifyingGeneration)
        return is_ours and current.adopt(published.threshold, published.emitted_at.timestamp())
    # Only checkpointed events move a threshold, so the lost ones have had no effect.
    if not is_ours:
        controller.begin(published.generation, drifted=published.status == "drifted")
    if isinstance(controller.current, TrackingGeneration):
        controller.current.adopt(published.threshold, published.emitted_at.timestamp())
    elif controller.current.threshold == published.threshold:
        controller.current.mark_published(published.emitted_at.timestamp())
    return True
