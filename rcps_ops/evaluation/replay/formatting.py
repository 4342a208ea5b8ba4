"""The numbers of a replay, as text."""

import math

from rcps_ops.core.risks.grids import ENDLESS
from rcps_ops.evaluation.replay.risk_curve import RiskCurve
from rcps_ops.evaluation.replay.served import cost_name


def percent(share: float | None) -> str:
    """Three digits, or as many more as keep a share such as 0.9996 from showing as 100%."""
    if share is None:
        return "n/a"
    digits = 3 if not 0.99 < share < 1 - 1e-10 else 1 - math.floor(math.log10(1 - share))
    return f"{float(f'{100 * share:.{digits}g}'):.12g}%"


def exact_percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def threshold_text(threshold: float) -> str:
    """Every digit, since a rounded threshold is not the one that was certified."""
    return f"{threshold * math.inf}" if abs(threshold) >= ENDLESS else f"{threshold:.15g}"


def _amount_text(name: str | None, amount: float | None) -> str:
    if amount is None or amount >= ENDLESS**0.5:
        return "unbounded" if amount else "unknown"
    is_share = (name or "").startswith("share")
    return percent(amount) if is_share else f"{float(f'{amount:.4g}'):,.12g}"


def cost_text(truth: RiskCurve, cost: float | None) -> str:
    return _amount_text(cost_name(truth.risk), cost)


def stated_text(truth: RiskCurve, risk: float | None) -> str:
    """A risk in the user's measure."""
    return percent(None if risk is None else truth.risk.stated(risk))


def aim_text(truth: RiskCurve) -> str:
    risk = truth.risk
    if risk.at_least is None:
        return f"{risk.description} at or below {exact_percent(risk.target)}"
    return f"{measure_name(truth)} at or above {exact_percent(risk.at_least)}"


def measure_name(truth: RiskCurve) -> str:
    """What the user bounds: "risk", or a measure such as "recall"."""
    return "risk" if truth.risk.at_least is None else truth.risk.stated_name.replace("_", " ")


def wrong_side(truth: RiskCurve) -> str:
    """On which side of the target a threshold is unsafe."""
    return "above" if truth.risk.at_least is None else "below"


def figures_of(truth: RiskCurve, threshold: float) -> dict[str, str]:
    """What a threshold does on the file, by name. The user's own measure comes first."""
    figures = {measure_name(truth): percent(truth.stated_of(threshold))}
    figures |= {name: percent(x) for name, x in truth.precision_and_recall(threshold).items()}
    if truth.effect_name:
        figures[truth.effect_name] = _amount_text(truth.effect_name, truth.effect_of(threshold))
    return figures


def figures_text(truth: RiskCurve, threshold: float) -> str:
    *others, last = (f"the {name} is {text}" for name, text in figures_of(truth, threshold).items())
    return f"{', '.join(others)} and {last}" if others else last
