"""Say in plain words why a threshold has changed."""

import math
from typing import NamedTuple

import numpy as np

from rcps_ops._util.text import counted
from rcps_ops.core.heuristics.wilson import wilson_interval
from rcps_ops.core.proof.control.controller import RiskController
from rcps_ops.core.proof.control.generation import Generation
from rcps_ops.core.proof.control.restraint import HeldBy, Pin
from rcps_ops.core.proof.control.served_thresholds import locate_one
from rcps_ops.presentation.holds import share_flagged
from rcps_ops.presentation.wording import (
    Target,
    measure_name,
    percent,
    stated_percent,
    stated_target,
    target_percent,
    target_text,
    threshold_text,
    time_text,
)

_FEWEST_LABELS = 10  # for an estimate that is worth quoting


class Standing(NamedTuple):
    """A threshold is published again whenever one of these changes."""

    generation: int
    status: str
    threshold: float
    held_by: HeldBy | None
    pin: Pin | None

    @classmethod
    def of(cls, controller: RiskController) -> "Standing":
        return cls(
            controller.generation,
            controller.status,
            controller.threshold,
            controller.held_by,
            controller.restraint.pin,
        )


def reason_for(
    controller: RiskController,
    before: Standing | None,
    cause: str | None,
    now: float,
    *,
    is_weighted: bool,
) -> str:
    """Why the controller's threshold is published now.

    Args:
        controller: The threshold's controller.
        before: What was last published, if anything was.
        cause: A sentence on why the generation began, if the service began it.
        now: The Unix time.
        is_weighted: Whether events count by their weight, which the figures must then say.
    """
    target = stated_target(controller.risk, is_weighted=is_weighted)
    sentences = []
    is_new = before is None or before.generation != controller.generation
    if before and is_new:
        if controller.drifted:
            cause = "A drift alarm found the risk served above the target."
        sentences.append(cause or "A new generation began.")
    if before and before.held_by == "pin" and controller.held_by != "pin":
        has_expired = before.pin is not None and before.pin.until <= now
        sentences.append("The pin's time was up." if has_expired else "The pin was released.")
    if controller.current.hold is not None:
        sentences.append(_why_held(controller, target, is_weighted=is_weighted))
    elif before and not is_new:
        if before.held_by == "limit":
            sentences.append("The limit no longer holds the threshold.")
        sentences.append(_why_moved(controller, target, before))
    else:
        sentences.append(_how_it_starts(controller, before))
    return " ".join(sentences)


def _why_held(controller: RiskController, target: Target, *, is_weighted: bool) -> str:
    pin = controller.restraint.pin
    own = threshold_text(controller.current.threshold)
    if pin is not None:
        until = f" until {time_text(pin.until)}" if math.isfinite(pin.until) else ""
        text = f'An operator pinned it{until}: "{pin.reason}".'
        if pin.threshold != controller.threshold:
            text += f" A limit keeps it from the {threshold_text(pin.threshold)} asked for."
        return text
    if controller.held_by is None:
        return f"A limit keeps it more cautious than the {own} that calibration would serve."
    text = f"A limit holds it, so the target is not promised. Calibration would serve {own}"
    text += f"{_what_it_flags(controller.current, is_weighted=is_weighted)}."
    estimate = _estimate_at(controller.current, controller.threshold)
    if estimate is not None:
        text += f" {_against_target(target, controller.threshold, estimate)}"
    return text


def _what_it_flags(current: Generation, *, is_weighted: bool) -> str:
    safe_share = current.curve.safe_side_share(max(current.served_index, 0))
    share = share_flagged(current.risk.rule, safe_share)
    if share is None:
        return ""
    of_what = " of the weight" if is_weighted else ""
    return f", which flags {percent(share)}{of_what}"


def _how_it_starts(controller: RiskController, before: Standing | None) -> str:
    current = controller.current
    if current.counts.labels and before and before.threshold == controller.threshold:
        return "The threshold and what the labels have taught are kept."
    if current.counts.warm_start_labels and not controller.is_fallback:
        return f"It starts from {counted(current.counts.warm_start_labels, 'labelled row')}."
    if current.counts.labels:
        return f"It goes on from {counted(current.counts.labels, 'label')}."
    if is_at_safe_end(controller):
        return "It starts at the safe end, as there are no labels yet."
    if controller.status == "tracking" and controller.key.segment is not None:
        return "It starts from the threshold for all events."
    return "It starts from a threshold that was given, as there are no labels yet."


def _why_moved(controller: RiskController, target: Target, before: Standing) -> str:
    current = controller.current
    risk = controller.risk
    if controller.status == "certified":
        labels = counted(current.counts.labels + current.counts.warm_start_labels, "label")
        events = counted(current.counts.events, "event")
        return f"The evidence of {labels} and {events} certifies it for {target_text(target)}."
    if controller.status != "tracking":
        if controller.is_fallback:
            return "Nothing is certified yet, so the configured threshold is served."
        if before.held_by:
            return "Nothing is certified yet, so the safe end is served."
        return "The labels showed that the configured threshold misses the target."
    if getattr(current, "is_capped", False):
        return "The errors served have used up the allowance, so the safe end makes up for them."
    estimate = _estimate_at(current, before.threshold)
    if before.threshold == controller.threshold:
        return "Tracking goes on from the same threshold."
    if estimate is None:
        return "Tracking chose it from the labels so far."
    text = _against_target(target, before.threshold, estimate)
    is_stricter = current.served_index > locate_one(risk, before.threshold)[0]
    if is_stricter and estimate <= risk.target:
        text += " It is more cautious to keep a margin, and to make up for earlier errors."
    return text


def _against_target(risk: Target, threshold: float, estimate: float) -> str:
    return (
        f"Recent labels put the {measure_name(risk)} at about {stated_percent(risk, estimate)} "
        f"for {threshold_text(threshold)}, against a target of {target_percent(risk)}."
    )


def _counts_at(current: Generation, threshold: float) -> tuple[float, float] | None:
    """The recent errors at a threshold and the labels that could be errors, if these are enough."""
    if not current.curve.has_labels:
        return None
    index = max(locate_one(current.risk, threshold)[0], 0)
    errors, count = current.curve.counts()[:, index]
    if count < _FEWEST_LABELS:
        return None
    return float(np.clip(errors, 0, count)), float(count)


def _estimate_at(current: Generation, threshold: float) -> float | None:
    counts = _counts_at(current, threshold)
    if counts is None:
        return None
    errors, count = counts
    return errors / count


def limit_misses_target(controller: RiskController) -> bool:
    """Whether a limit holds the threshold where its risk is plainly above the target."""
    if controller.held_by != "limit":
        return False
    counts = _counts_at(controller.current, controller.threshold)
    if counts is None:
        return False
    lowest_risk, _ = wilson_interval(*counts)
    return lowest_risk > controller.risk.target


def is_at_safe_end(controller: RiskController) -> bool:
    return controller.current.published_indices[0] == controller.risk.safe_index
