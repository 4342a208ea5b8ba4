"""Put a group's state into the figures that users see."""

import math
from typing import Any, NamedTuple

import numpy as np

from rcps_ops.core.heuristics.wilson import wilson_interval
from rcps_ops.core.progress import Progress
from rcps_ops.core.proof.control.certify import CertifyingGeneration
from rcps_ops.core.proof.control.controller import RiskController, ThresholdKey
from rcps_ops.core.proof.control.figures import is_in_doubt, served_figures
from rcps_ops.core.proof.control.generation import Generation
from rcps_ops.core.proof.control.group import ControllerGroup
from rcps_ops.core.proof.control.track import TrackingGeneration
from rcps_ops.core.reporting.score_problems import grid_problem, ranking_problem
from rcps_ops.core.risks.binary import BinaryRisk


class Band(NamedTuple):
    """Two flags on one score: one limits the positives that pass, the other the false flags.

    Attributes:
        approve: The name of the first. Scores that it does not flag pass.
        block: The name of the second. Scores that it flags are blocked.
        review_share: The share of recent events that lie between the two.
        common_threshold: In certify, if the two have crossed, one threshold that meets both
            risks, with the rule of `block`. Otherwise None.
    """

    approve: str | None
    block: str | None
    review_share: float | None
    common_threshold: float | None


def band_of(group: ControllerGroup, segment: str | None) -> Band | None:
    """None unless the segment has one threshold of each kind."""
    if group.band is None or ThresholdKey(group.band[0], segment) not in group.controllers:
        return None
    approve, block = (group.controllers[ThresholdKey(name, segment)] for name in group.band)
    not_approved, not_blocked = (
        each.current.curve.safe_side_share(each.current.published_indices[0])
        for each in (approve, block)
    )
    review_share = None
    if not_approved is not None and not_blocked is not None:
        review_share = max(not_approved + not_blocked - 1, 0.0)
    # If the block threshold flags more, fewer positives pass it, so it meets both risks.
    sign = -1 if block.risk.lower_is_positive else 1
    have_crossed = sign * block.threshold < sign * approve.threshold
    # Tracking proves nothing of a threshold that it does not serve.
    is_proven = group.settings.mode == "certify" and not (block.is_fallback or approve.is_fallback)
    common = block.threshold if have_crossed and is_proven else None
    return Band(approve.key.name, block.key.name, review_share, common)


def progress_of(group: ControllerGroup, controller: RiskController) -> Progress:
    current = controller.current
    counts = current.counts
    # Contradicted labels are counted for all events, and put each segment in doubt too.
    overall = group.controllers[ThresholdKey(controller.key.name)]
    figures = _estimates(current) | vars(served_figures(current)) | _restraint(controller)
    figures |= _flagged_shares(controller, is_weighted=group.settings.max_weight is not None)
    if isinstance(current, TrackingGeneration):
        figures |= {
            "label_weight": current.label_weight or None,
            "allowance": current.allowance,
            "allowance_since_event": current.allowance_since_event,
            "allowance_used": current.debt / current.cap,
        }
    return Progress(
        events=counts.events,
        requests=counts.requests - counts.reviewed,
        labels=counts.labels,
        pending=current.pending.unanswered,
        missing=counts.missing,
        missing_cost=current.outcomes.missing_cost,
        converged=isinstance(current, CertifyingGeneration) and current.converged,
        duplicates=group.duplicates,
        skipped=controller.skipped,
        drift_alarms=controller.alarms,
        excluded=counts.excluded,
        warm_start_labels=counts.warm_start_labels,
        is_dependent=group.monitor.is_dependent,
        differs_from_warm_start=bool(counts.warm_start_labels)
        and group.monitor.differs_from_sample,
        before_alarm=controller.before_alarm,
        answer_bias=current.answers.bias,
        denominator_share=current.denominator_share or None,
        reviewed=counts.reviewed,
        provisional=current.pending.provisional,
        contradictions=group.settlement.contradictions,
        is_in_doubt=is_in_doubt(overall.current),
        cut_weight_share=group.cut_weight / group.total_weight if group.total_weight else None,
        grid_problem=grid_problem(current),
        ranking_problem=ranking_problem(current),
        **figures,
    )


def _restraint(controller: RiskController) -> dict[str, Any]:
    hold = controller.current.hold
    if hold is None:
        return {}
    figures: dict[str, Any] = {"held_by": hold.by, "own_threshold": controller.current.threshold}
    pin = controller.restraint.pin
    if pin is not None:
        figures["pin_reason"] = pin.reason
        figures["pinned_until"] = pin.until if math.isfinite(pin.until) else None
    return figures


def _index_at_target(current: Generation) -> int:
    """The least cautious threshold whose estimated risk meets the target."""
    errors, counts = current.curve.counts()
    return int(np.argmax(errors <= current.risk.target * counts + 1e-9))


def _flagged_shares(controller: RiskController, *, is_weighted: bool) -> dict[str, float]:
    """The shares of events flagged, as far as they are known."""
    current = controller.current
    risk = current.risk
    if not isinstance(risk, BinaryRisk):
        return {}
    indices = {"flagged_share": max(current.published_indices[0], 0)}
    if current.curve.has_labels:
        indices["flagged_share_at_target"] = _index_at_target(current)
    # The curve counts events by their weight, and the restraint counts them alike.
    events = controller.restraint if is_weighted else current.curve
    shares = {}
    for name, index in indices.items():
        safe_share = events.safe_side_share(index)
        if safe_share is not None:
            shares[name] = safe_share if risk.errs_on_positives else 1 - safe_share
    return shares


def _estimates(current: Generation) -> dict[str, Any]:
    risk = current.risk
    curve = current.curve
    index = max(current.published_indices[0], 0)
    has_sides = risk.label_kind == "yes_no" or risk.counts_nothing_at_safe_end
    figures: dict[str, Any] = {
        "safe_side_share": curve.safe_side_share(index) if has_sides else None
    }
    if not curve.has_labels:
        return figures | {"estimated_risk": None}
    errors, counts = curve.counts()
    if has_sides:
        figures["safe_side_share_at_target"] = curve.safe_side_share(_index_at_target(current))
    if index == risk.safe_index:
        return figures | {"estimated_risk": 0.0, "estimated_risk_interval": (0.0, 0.0)}
    count = float(counts[index])
    if count < 1:
        return figures | {"estimated_risk": None}
    errors_here = float(np.clip(errors[index], 0, count))
    return figures | {
        "estimated_risk": errors_here / count,
        "estimated_risk_interval": wilson_interval(errors_here, count),
    }
