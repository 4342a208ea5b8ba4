"""How every figure is worded and rounded. A proven bound always rounds to the safe side."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal
from typing import NamedTuple, Protocol

from rcps_ops._util.text import printable
from rcps_ops.core.risks.grids import ENDLESS

UNKNOWN = "n/a"
_MOST_LISTED = 5
_WEIGHTED = "weighted_"


class Target(Protocol):
    """A target as the user stated it. Every `Risk` is one."""

    @property
    def stated_name(self) -> str: ...

    @property
    def target(self) -> float: ...

    @property
    def at_least(self) -> float | None: ...


class _StatedTarget(NamedTuple):
    stated_name: str
    target: float
    at_least: float | None


def stated_name(name: str, *, is_weighted: bool) -> str:
    return _WEIGHTED + name if is_weighted else name


def stated_target(risk: Target, *, is_weighted: bool) -> Target:
    """The same target, under a name that says so if events count by their weight."""
    name = stated_name(risk.stated_name, is_weighted=is_weighted)
    return _StatedTarget(name, risk.target, risk.at_least)


def listed(titles: Sequence[str]) -> str:
    """
    >>> listed("ab"), listed("abcdefg")
    ('a, b', 'a, b, c, d, e and 2 more')
    """
    rest = len(titles) - _MOST_LISTED
    return printable(", ".join(titles[:_MOST_LISTED])) + (f" and {rest:,} more" if rest > 0 else "")


def words(code: str) -> str:
    return code.replace("_", " ")


def threshold_text(threshold: float) -> str:
    """A threshold keeps all its digits, because 0.9999999 is not 1."""
    if abs(threshold) >= ENDLESS:
        return str(math.copysign(math.inf, threshold))
    return f"{threshold:.15g}"


def rule_text(rule: str, threshold: float) -> str:
    """Such as "score > 0.4"."""
    return rule.replace("threshold", threshold_text(threshold))


def move_text(previous: float | None, threshold: float) -> str:
    """
    >>> move_text(None, 0.5), move_text(0.5, 0.5), move_text(0.5, 0.4)
    ('0.5', '0.5', '0.5 to 0.4')
    """
    if previous is None or previous == threshold:
        return threshold_text(threshold)
    return f"{threshold_text(previous)} to {threshold_text(threshold)}"


def duration_text(seconds: float) -> str:
    """A length of time in its most readable unit.

    >>> [duration_text(seconds) for seconds in (45, 600, 9000, 400_000)]
    ['45 s', '10 min', '2 h', '4 days']
    """
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length:.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"


def time_text(unix_time: float) -> str:
    return f"{datetime.fromtimestamp(unix_time, UTC):%Y-%m-%d %H:%M:%S} UTC"


def percent(share: float | None, rounding: str = ROUND_HALF_EVEN) -> str:
    """Three digits, or as many more as keep a share such as 0.9996 from showing as 100%.

    >>> [percent(share) for share in (0, 0.0004, 0.1234, 0.9996, 1, 12.5)]
    ['0%', '0.04%', '12.3%', '99.96%', '100%', '1250%']
    """
    if share is None:
        return UNKNOWN
    # Twelve decimals leave out the error of floating point, which must not round a bound up.
    exact = 100 * Decimal(f"{share:.12f}")
    last_digit = min(exact.adjusted() - 2, 0)
    if 99 < exact < 100:
        last_digit = (100 - exact).adjusted() - 1
    rounded = exact.quantize(Decimal(10) ** last_digit, rounding)
    return f"{rounded.normalize():f}%"


def exact_percent(share: float) -> str:
    """For a setting, which must not be rounded."""
    return f"{100 * share:.10g}%"


def amount_text(name: str | None, amount: float | None) -> str:
    """What a threshold does or costs. An amount whose `name` starts with "share" is a share."""
    if amount is None:
        return "unknown"
    if amount >= ENDLESS**0.5:
        return "unbounded"
    if (name or "").startswith("share"):
        return percent(amount)
    return f"{float(f'{amount:.4g}'):,.12g}"


def measure_name(risk: Target) -> str:
    """Such as "recall", "miscoverage" or "false positive risk"."""
    name = words(risk.stated_name)
    return f"{name} risk" if name.endswith(("positive", "negative")) else name


def short_name(risk: Target) -> str:
    """A measure such as "recall", or else just "risk"."""
    if risk.at_least is not None:
        return words(risk.stated_name)
    return "weighted risk" if risk.stated_name.startswith(_WEIGHTED) else "risk"


def right_side(risk: Target) -> str:
    return "at most" if risk.at_least is None else "at least"


def wrong_side(risk: Target) -> str:
    """On which side of the target a threshold is unsafe."""
    return "above" if risk.at_least is None else "below"


def target_percent(risk: Target) -> str:
    return exact_percent(risk.target if risk.at_least is None else risk.at_least)


def stated_percent(risk: Target, value: float | None) -> str:
    """A measured or estimated risk, in the user's measure."""
    if value is None or risk.at_least is None:
        return percent(value)
    return percent(1 - value)


def bound_percent(risk: Target, bound: float | None) -> str:
    """An upper bound on the risk, in the user's measure, rounded so that it still holds."""
    if bound is None or risk.at_least is None:
        return percent(bound, ROUND_CEILING)
    return percent(1 - bound, ROUND_FLOOR)


def limit_text(risk: Target, bound: float | None = None) -> str:
    """An upper bound on the risk, or else the target, in the user's measure.

    >>> from rcps_ops import make_risk
    >>> recall = make_risk("recall", at_least=0.8)
    >>> limit_text(recall), limit_text(recall, 0.2004)
    ('at least 80%', 'at least 79.9%')
    """
    figure = target_percent(risk) if bound is None else bound_percent(risk, bound)
    return f"{right_side(risk)} {figure}"


def target_text(risk: Target) -> str:
    """Such as "recall at least 90%"."""
    return f"{measure_name(risk)} {limit_text(risk)}"


def interval_text(risk: Target, interval: tuple[float, float]) -> str:
    """An interval of risks, in the user's measure and from its low end."""
    ends = interval if risk.at_least is None else reversed(interval)
    return " to ".join(stated_percent(risk, end) for end in ends)
