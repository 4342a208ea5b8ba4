"""How the log, the commands and the live page write thresholds and risks."""

import math
from collections.abc import Sequence

from rcps_ops._util.text import printable
from rcps_ops.core.risks.base import Risk

_MOST_LISTED = 5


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
    return f"{threshold:.15g}"


def risk_decimals(target_risk: float) -> int:
    """Enough decimal places to compare a risk, or 1 minus a risk, with this target."""
    return max(3, 1 - math.floor(math.log10(target_risk)))


def rounded_up(bound: float, target_risk: float) -> float:
    """An upper bound that still holds when it is printed with `risk_decimals`.

    >>> rounded_up(0.05001, 0.05)
    0.051
    """
    steps: int = 10 ** risk_decimals(target_risk)
    return math.ceil(round(bound * steps, 6)) / steps


def percent(share: float) -> str:
    """
    >>> percent(0), percent(0.0004), percent(0.1234), percent(1)
    ('0%', '0.04%', '12.3%', '100%')
    """
    return f"{100 * share:.3g}%" if share < 1 else f"{share:.0%}"


def exact_percent(share: float) -> str:
    """For a setting, which must not be rounded."""
    return f"{100 * share:.8g}%"


def measure_name(risk: Risk) -> str:
    name = words(risk.stated_name)
    return f"{name} risk" if name.endswith(("positive", "negative")) else name


def stated_percent(risk: Risk, value: float) -> str:
    """A risk in the user's measure, with enough decimals to tell it from the target."""
    return f"{risk.stated(value):.{risk_decimals(risk.target) - 2}%}"


def limit_text(risk: Risk, bound: float | None = None) -> str:
    """An upper bound on the risk, or else the target, in the user's measure.

    >>> from rcps_ops import make_risk
    >>> recall = make_risk("recall", at_least=0.95)
    >>> limit_text(recall), limit_text(recall, 0.06001)
    ('at least 95%', 'at least 93.9%')
    """
    side = "at most" if risk.at_least is None else "at least"
    if bound is None:
        return f"{side} {exact_percent(risk.stated_target)}"
    return f"{side} {stated_percent(risk, rounded_up(bound, risk.target))}"


def served_text(risk: Risk, bound: float, confidence: float) -> str:
    """Tracking's bound, as a sentence."""
    return (
        f"The {measure_name(risk)} served so far is {limit_text(risk, bound)}, with "
        f"{exact_percent(confidence)} confidence, against a target of "
        f"{exact_percent(risk.stated_target)}."
    )
