"""Approve, review or block, from two thresholds on one score."""

import operator
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools
from rcps_ops._util.containers import as_plain
from rcps_ops.core.risks.rules import RULES
from rcps_ops.errors import ConfigError, InputError
from rcps_ops.serving.threshold import ServedThreshold

# `score >= threshold` flags everything at its safe end, so its risk is about what is not flagged.
# `score > threshold` flags nothing there, so its risk is about what is flagged.
_NEEDS = {
    "approve": (operator.ge, "the items that it lets through, such as false_negative"),
    "block": (operator.gt, "the items that it flags, such as false_discovery_rate"),
}


def _flags(update: ServedThreshold, role: str, score: Any) -> Bools:
    rule, (compare, subject) = RULES.get(update.rule), _NEEDS[role]
    if rule is None or rule.decision != "flag" or rule.compare is not compare:
        raise ConfigError(
            f"{update.model}: the threshold {update.name!r} ({update.risk}, {update.rule}) cannot "
            f"{role}, which needs a risk about {subject}. Check the names in approve= and block="
        )
    return np.asarray(update.apply(score))


def _unflagged(score: Any) -> Bools:
    """False for each score, for when no threshold is there to check the scores."""
    try:
        values = np.asarray(as_plain(score), np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"a score must be a number: {error}") from None
    if not np.isfinite(values).all():
        raise InputError("a score must be a finite number")
    return np.zeros(values.shape, bool)


def decide(approve: ServedThreshold | None, block: ServedThreshold | None, score: Any) -> Any:
    """The outcome for one score, or an array of outcomes for a batch.

    Where the thresholds cross, blocking wins. The blocked items are then exactly those of the
    block threshold's guarantee, and the approved items are a subset of the approve threshold's.
    """
    blocked = _flags(block, "block", score) if block else None
    approved = ~_flags(approve, "approve", score) if approve else None
    if blocked is None:
        blocked = _unflagged(score) if approved is None else np.zeros_like(approved)
    otherwise = "review" if approved is None else np.where(approved, "approve", "review")
    outcomes = np.where(blocked, "block", otherwise)
    return outcomes if outcomes.ndim else str(outcomes)
