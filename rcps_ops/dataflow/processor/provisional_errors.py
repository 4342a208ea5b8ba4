"""Find the labels that count as errors and can still be corrected."""

from collections.abc import Iterator

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.proof.bounds.records import LABELLED, events_per_label
from rcps_ops.core.proof.control.controller import RiskController
from rcps_ops.core.risks.base import Risk


def provisional_errors(controller: RiskController) -> Iterator[tuple[int, float]]:
    """The hashed id and the deadline of each such label's event.

    A label is an error if it gives a loss at the threshold served for its event, or at today's.
    """
    risk = controller.risk
    pending = controller.current.pending
    slots = pending.slots[pending.answers(pending.slots) == LABELLED]
    if not len(slots):
        return
    records = pending.take(slots)
    scores = risk.read(pending.items[slots].tolist())
    raw_losses = risk.raw_losses(scores, pending.labels[slots].tolist())
    today = controller.current.published_indices[0]
    if today == risk.safe_index:
        # Nothing is an error at the safe end, yet these labels decide how far it can be left.
        weights = events_per_label(records)
        today = _least_conservative(risk, risk.totals(records["breakpoint"], raw_losses, weights))
    indices = np.maximum(np.minimum(records["actual_index"], today), 0)
    sides = (records["breakpoint"] <= indices).astype(np.intp)
    numerators = risk.ratio_terms(sides, raw_losses.at(indices))[0]
    errors = records[numerators > 0]
    yield from zip(errors["key"].tolist(), errors["deadline"].tolist(), strict=True)


def _least_conservative(risk: Risk, totals: Floats) -> int:
    """The first grid index at which the estimated risk meets the target."""
    numerators, denominators = totals
    is_met = numerators <= risk.target * denominators
    return int(np.flatnonzero(is_met).min(initial=risk.safe_index))
