"""What a threshold flags, and what a pin or a limit does to its guarantee."""

from rcps_ops._util.text import printable
from rcps_ops.core.progress import Progress
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.risks.rules import find_rule
from rcps_ops.presentation.wording import (
    measure_name,
    percent,
    stated_percent,
    stated_target,
    target_percent,
    threshold_text,
    time_text,
)

_WIDEST_QUOTED_INTERVAL = 0.4


def flags_at_safe_end(rule_text: str) -> bool | None:
    """None for a rule that does not flag."""
    rule = find_rule(rule_text)
    return rule.flags_at_safe_end if rule and rule.decision == "flag" else None


def share_flagged(rule_text: str, safe_side_share: float | None) -> float | None:
    """From the share that gets the safe end's decision. None for a rule that does not flag."""
    is_safe_side_flagged = flags_at_safe_end(rule_text)
    if safe_side_share is None or is_safe_side_flagged is None:
        return None
    return safe_side_share if is_safe_side_flagged else 1 - safe_side_share


def flagged_text(of_events: float, of_weight: float | None, *, is_weighted: bool) -> str:
    """
    >>> flagged_text(0.1, 0.1, is_weighted=False), flagged_text(0.1, 0.4, is_weighted=True)
    ('10% flagged', '10% flagged (40% of the weight)')
    """
    text = f"{percent(of_events)} flagged"
    return f"{text} ({percent(of_weight)} of the weight)" if is_weighted else text


def plainly_misses_target(risk: Risk, progress: Progress) -> bool:
    """Whether the whole interval for the threshold served now lies beyond the target."""
    interval = progress.estimated_risk_interval
    return interval is not None and interval[0] > risk.target


def describe_hold(risk: Risk, progress: Progress, *, is_weighted: bool) -> str:
    """Why the guarantee is suspended, what is achieved, and what the target would take."""
    cause = "a limit holds the threshold"
    if progress.held_by == "pin":
        until = (
            "" if progress.pinned_until is None else f" until {time_text(progress.pinned_until)}"
        )
        cause = (
            f'an operator has pinned the threshold{until}: "{printable(progress.pin_reason or "")}"'
        )
    achieved = _achieved(risk, progress, is_weighted=is_weighted)
    return f"The guarantee is suspended, because {cause}. {achieved}"


def _achieved(risk: Risk, progress: Progress, *, is_weighted: bool) -> str:
    name = measure_name(stated_target(risk, is_weighted=is_weighted))
    low, high = progress.estimated_risk_interval or (0.0, 1.0)
    if high - low > _WIDEST_QUOTED_INTERVAL and not plainly_misses_target(risk, progress):
        return f"The labels do not yet tell its {name}."
    text = f"On recent events, {name} is about {stated_percent(risk, progress.estimated_risk)}"
    if progress.flagged_share_at_target is not None:
        verb = "need" if flags_at_safe_end(risk.rule) else "allow"
        of_weight = share_flagged(risk.rule, progress.safe_side_share_at_target)
        flagged = flagged_text(progress.flagged_share_at_target, of_weight, is_weighted=is_weighted)
        return f"{text}; {target_percent(risk)} would {verb} {flagged}."
    text += f", against a target of {target_percent(risk)}."
    if progress.own_threshold is not None:
        text += f" Calibration would serve {threshold_text(progress.own_threshold)}."
    return text
