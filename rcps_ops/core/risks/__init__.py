"""What can be held at or below a target, and the decision rule that goes with each."""

from collections.abc import Sequence

from rcps_ops._util.plugins import load_object
from rcps_ops.core.risks import binary, intervals, selective, sets
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.risks.custom import CustomRisk, CustomRiskAdapter
from rcps_ops.errors import ConfigError

RISKS: dict[str, type[Risk]] = {
    risk.name: risk
    for risk in (
        binary.FalsePositive,
        binary.FalseNegative,
        binary.FalsePositiveRate,
        binary.FalseNegativeRate,
        binary.FalseDiscoveryRate,
        sets.Miscoverage,
        sets.MissedLabels,
        intervals.IntervalMiscoverage,
        selective.SelectiveError,
    )
}


def make_risk(
    risk: str | CustomRisk,
    target: float,
    *,
    sets: str | None = None,
    logits: bool = False,
    classes: int | Sequence[str] | None = None,
    grid_size: int | None = None,
) -> Risk:
    """Build a risk from its name, from `module:Class`, or from a user's own object."""
    if not 0 < target < 1:
        raise ConfigError(f"target_risk must lie between 0 and 1, such as 0.05, not {target}")
    given = {"sets": sets, "logits": logits or None, "classes": classes, "grid_size": grid_size}
    options = {key: value for key, value in given.items() if value is not None}
    if isinstance(risk, str) and ":" in risk:
        risk = load_object(risk, subclass_of=CustomRisk)()
    if isinstance(risk, str) and risk not in RISKS:
        raise ConfigError(
            f"risk {risk!r} is unknown: use one of {', '.join(RISKS)}, or module:Class"
        )
    for key in options:
        if not isinstance(risk, str) or key not in RISKS[risk].options:
            name = risk if isinstance(risk, str) else type(risk).__name__
            raise ConfigError(f"{key} does not apply to the risk {name}: remove it")
    if isinstance(risk, str):
        return RISKS[risk](target, **options)  # type: ignore[arg-type]
    return CustomRiskAdapter(target, risk)
