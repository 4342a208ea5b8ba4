"""Bring a restored controller in line with what the thresholds topic already says."""

import logging
from contextlib import suppress

from rcps_ops.config.models import ModelConfig
from rcps_ops.core.proof.control.controller import RiskController
from rcps_ops.core.proof.control.restraint import Pin
from rcps_ops.core.proof.control.served_thresholds import PublishedHistory, locate_one
from rcps_ops.errors import ConfigError
from rcps_ops.messages import ThresholdUpdate
from rcps_ops.messages.titles import title_of

log = logging.getLogger(__name__)


def reconcile_with_published(
    controller: RiskController,
    model: ModelConfig,
    published: ThresholdUpdate,
    *,
    state_was_lost: bool,
    is_quiet: bool = False,
) -> str | None:
    """Make `controller` go on from `published`, the topic's last update for its threshold.

    A checkpoint can be older than that update. Afterwards the controller publishes no older
    generation, and knows what was served in between. In certify, it also publishes no threshold
    more conservative than its generation's last.

    Returns:
        A sentence on why a new generation had to begin, or None if none did.
    """
    _keep_pin(controller, published)
    if published.generation < controller.generation:
        return None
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
    has_same_settings = ours == theirs
    if has_same_settings and not state_was_lost and _can_continue(controller, published):
        return None
    if not has_same_settings and _may_keep_evidence(controller, published):
        _renumber(controller, published)
        trouble = "it had other settings than the stored state, whose labels are kept"
        cause = "An earlier state was restored, with its settings."
    else:
        controller.begin(published.generation + 1)
        trouble = "its state is lost"
        cause = "The state of the last generation was lost."
    if not is_quiet:
        log.warning(
            "%s: generation %d is on the thresholds topic, but %s. Starting generation %d.",
            title_of(published),
            published.generation,
            trouble,
            controller.generation,
        )
    return cause


def has_evidence(controller: RiskController) -> bool:
    """Whether its current generation has counted any event or any row of a warm start."""
    counts = controller.current.counts
    return counts.events > 0 or counts.warm_start_labels > 0


def _keep_pin(controller: RiskController, published: ThresholdUpdate) -> None:
    """A pin outlives the state. The control topic then restores its reason, or releases it."""
    restraint = controller.restraint
    if published.held_by == "pin" and restraint.pin is None and restraint.wanted_pin is None:
        with suppress(ConfigError):  # the range has changed
            controller.pin(Pin(published.threshold, "kept from before the state was replaced"))
            restraint.apply(restraint.decide())
            own = controller.current
            own.set_hold(restraint.hold(own.threshold, own.served_indices))


def _may_keep_evidence(controller: RiskController, published: ThresholdUpdate) -> bool:
    """Whether the stored labels still count, though a generation with other settings has run.

    Tracking's labels only steer. Certified evidence must not outlive a drift alarm or a reset,
    and each of those would have taken a number between the two generations.
    """
    if not has_evidence(controller):
        return False
    return controller.status == "tracking" or published.generation == controller.generation + 1


def _renumber(controller: RiskController, published: ThresholdUpdate) -> None:
    """Go on under a new number. What was served since the state was stored is not known."""
    controller.generation = published.generation + 1
    controller.current.history = PublishedHistory()
    controller.current.restart_figures()


def _can_continue(controller: RiskController, published: ThresholdUpdate) -> bool:
    """Take up the published generation, if that spends none of its α twice."""
    is_ours = published.generation == controller.generation and has_evidence(controller)
    time = published.emitted_at.timestamp()
    if published.held_by is not None:
        # A pinned or limited value hides what the generation had certified, so only the state
        # of that very generation can continue it.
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
