"""Approve, review or block, from two thresholds on one score."""

from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats
from rcps_ops.core.inputs.values import check_range
from rcps_ops.core.risks.rules import RULES
from rcps_ops.errors import ConfigError, InputError
from rcps_ops.serving.decisions import as_floats
from rcps_ops.serving.threshold import ServedThreshold

# If a rule flags everything at its safe end, its risk is about what is not flagged.
_NEEDS = {
    "approve": (True, "the items that it lets through, such as false_negative"),
    "block": (False, "the items that it flags, such as false_discovery_rate"),
}


def _flags(update: ServedThreshold, role: str, scores: Floats) -> Bools:
    rule = RULES.get(update.rule)
    flags_at_safe_end, subject = _NEEDS[role]
    if rule is None or rule.decision != "flag" or rule.flags_at_safe_end != flags_at_safe_end:
        raise ConfigError(
            f"{update.model}: the threshold {update.name!r} ({update.risk}, {update.rule}) cannot "
            f"{role}, which needs a risk about {subject}. Check the names in approve= and block="
        )
    return np.asarray(update.mask(scores))


def _as_scores(score: Any) -> Floats:
    """One checked score for each item. There may be no threshold yet to check them later."""
    scores = as_floats(score)
    if scores.shape[1:] == (1,):
        scores = scores[:, 0]
    if scores.ndim > 1:
        raise InputError(
            f"decide takes one score for each item, not the shape {scores.shape}: "
            "of predict_proba, pass only the positive class's column"
        )
    check_range(np.atleast_1d(scores), bounded=False)
    return scores


def decide(approve: ServedThreshold | None, block: ServedThreshold | None, score: Any) -> Any:
    """The outcome for one score, or an array of outcomes for a batch.

    Where the thresholds cross, blocking wins. The blocked items are then exactly those of the
    block threshold's guarantee, and the approved items are a subset of the approve threshold's.
    """
    scores = _as_scores(score)
    outcomes = np.full(scores.shape, "review", "U7")
    if approve:
        outcomes[~_flags(approve, "approve", scores)] = "approve"
    if block:
        outcomes[_flags(block, "block", scores)] = "block"
    return outcomes if outcomes.ndim else str(outcomes)
