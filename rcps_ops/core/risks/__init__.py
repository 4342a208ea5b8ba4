"""What can be held at or below a target, and the decision rule that goes with each."""

from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

from rcps_ops._util.containers import as_plain
from rcps_ops._util.plugins import load_object
from rcps_ops.core.inputs.classes import (
    ClassName,
    DeclaredClasses,
    PositiveClass,
    checked_skip_labels,
    plain_classes,
    plain_names,
)
from rcps_ops.core.risks import binary, intervals, selective, sets
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.risks.custom import CustomRisk, CustomRiskAdapter
from rcps_ops.errors import ArgumentTypeError, ConfigError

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
MEASURES: dict[str, type[Risk]] = {risk.measure: risk for risk in RISKS.values() if risk.measure}
"""The risks by the name of 1 − risk, such as "recall". These names take `at_least`."""


def make_risk(
    risk: str | CustomRisk,
    target: float | None = None,
    *,
    at_least: float | None = None,
    target_risk: float | None = None,
    sets: str | None = None,
    raps_penalty: float | None = None,
    raps_free_classes: int | None = None,
    logits: bool = False,
    score_range: Sequence[float] | None = None,
    lower_is_positive: bool = False,
    classes: DeclaredClasses = None,
    positive: PositiveClass = None,
    skip_labels: Sequence[ClassName] | None = None,
    grid_size: int | None = None,
) -> Risk:
    """Say what a threshold must guarantee.

    Args:
        risk: A measure to keep high: "precision", "recall", "specificity", "coverage",
            "interval_coverage" or "accuracy" (with abstention). Or a risk to keep low:
            "false_positive", "false_negative", "false_positive_rate", "false_negative_rate",
            "false_discovery_rate", "miscoverage", "missed_labels", "interval_miscoverage" or
            "selective_error". Or a `CustomRisk`, as an object or as "module:Class".
        target: The highest value that a risk may have, between 0 and 1.
        at_least: The lowest value that a measure may have, between 0 and 1.
        target_risk: Another name for `target`, as the configuration file has it.
        sets: How "miscoverage" builds its sets: "cumulative" (the default), "threshold" or "raps".
        raps_penalty: For "raps", the penalty λ on each further class. The default is 0.01.
        raps_free_classes: For "raps", how many top classes have no penalty. The default is 5.
        logits: Whether the scores are logits. Otherwise they are probabilities.
        score_range: For a binary risk or "missed_labels", the ends of any other scale, such as
            `[0, 99]`. The candidate thresholds are spread between them.
        lower_is_positive: For a binary risk, whether low scores are flagged, as for a distance.
        classes: The number of classes, or their names in the order of the scores, such as a
            fitted model's `classes_` or `label2id`. Names are text or integers. A list in place
            of a name holds the name and then further labels that stand for the class.
        positive: For a binary risk, the one of the two `classes` that the score stands for. Or
            a list of the `classes` that are positive, and then all others are negative.
        skip_labels: Labels such as "unsure", which mean that the annotator gave up.
        grid_size: About how many candidate thresholds there are.

    Returns:
        The risk, to give to a `Calibrator`.

    Raises:
        ConfigError: The name is unknown, the target is missing or out of range, or an option
            does not apply to this risk.
        ArgumentTypeError: `risk` is neither text nor a `CustomRisk`, or the target is no number.

    Examples:
        >>> risk = make_risk("recall", at_least=0.95, classes=["ham", "spam"], positive="spam")
        >>> risk
        Risk('recall', at_least=0.95, rule='score >= threshold')
        >>> risk.name, risk.target, risk.description
        ('false_negative_rate', 0.05, 'the share of positives that pass')
    """
    as_given = risk
    if isinstance(risk, str) and ":" in risk:
        risk = _instance_of(risk)
    if isinstance(risk, type):
        raise ArgumentTypeError(f"risk must be an instance, not a class: write {risk.__name__}()")
    if not isinstance(risk, str) and not callable(getattr(risk, "loss", None)):
        raise ArgumentTypeError(f'risk must be a name such as "recall", or a CustomRisk: {risk!r}')
    name = risk if isinstance(risk, str) else type(risk).__name__
    kind = (RISKS | MEASURES).get(risk) if isinstance(risk, str) else CustomRiskAdapter
    if kind is None:
        raise ConfigError(
            f"risk {risk!r} is unknown: use one of {', '.join(RISKS | MEASURES)}, or module:Class"
        )
    if target is not None and target_risk is not None:
        raise ConfigError("target_risk is another name for target: give only one of them")
    target = _target(name, kind, target_risk if target is None else target, at_least)
    for key, switch in (("logits", logits), ("lower_is_positive", lower_is_positive)):
        if isinstance(switch, str):  # The text "false" would count as true.
            raise ArgumentTypeError(f"{key} must be True or False, not {switch!r}")
    given = {
        "sets": sets,
        "raps_penalty": raps_penalty,
        "raps_free_classes": raps_free_classes,
        "logits": bool(logits) or None,
        "score_range": score_range,
        "lower_is_positive": bool(lower_is_positive) or None,
        "classes": plain_classes(classes),
        "positive": _plain_positive(positive),
        "grid_size": grid_size,
    }
    options = {key: as_plain(value) for key, value in given.items() if value is not None}
    unused = [key for key in options if key not in kind.options]
    if unused:
        raise ConfigError(f"{unused[0]} does not apply to the risk {name}: remove it")
    built = kind(target, **options) if isinstance(risk, str) else CustomRiskAdapter(target, risk)
    built.at_least = None if at_least is None else float(at_least)
    limit = {"target" if at_least is None else "at_least": built.stated_target}
    built.arguments = {"risk": as_given, **limit, **options}
    skips = [] if skip_labels is None else plain_names("skip_labels", skip_labels)
    if skips:
        if "classes" not in kind.options:
            raise ConfigError(f"skip_labels does not apply to the risk {name}: remove it")
        is_binary = kind.label_kind == "yes_no"
        built.skip_labels = checked_skip_labels(skips, options.get("classes"), is_binary=is_binary)
        built.arguments["skip_labels"] = skips
    return built


def from_arguments(arguments: dict[str, Any]) -> Risk:
    """Pickled risks name this function, so it must keep its name and its module."""
    return make_risk(**arguments)


def _plain_positive(positive: Any) -> str | list[str] | None:
    if positive is None:
        return None
    names = plain_names("positive", positive)
    is_one = isinstance(as_plain(positive), str | bytes | Real | Decimal)
    return names[0] if is_one else names


def _instance_of(path: str) -> CustomRisk:
    custom: type[CustomRisk] = load_object(path, subclass_of=CustomRisk)
    try:
        return custom()
    except Exception as error:  # This runs the user's code.
        raise ConfigError(
            f"cannot create {path!r} ({error!r}): it must define `loss`, and need no arguments"
        ) from error


def _target(name: str, kind: type[Risk], target: float | None, at_least: float | None) -> float:
    """The target risk, from the one of the two arguments that goes with the name."""
    if name == kind.measure:
        if target is None:
            return _complement(_share("at_least", at_least, 0.95))
        share = _share("at_least", target, 0.95) if at_least is None else at_least
        raise ConfigError(
            f"{name} is kept high, so it takes at_least and no target_risk: "
            f'write risk = "{name}" with at_least = {max(share, _complement(share))}'
        )
    if at_least is None:
        return _share("target_risk", target, 0.05)
    share = _share("target_risk", at_least, 0.05)
    low, high = sorted([share, _complement(share)])
    other = f', or risk = "{kind.measure}" with at_least = {high}' if kind.measure else ""
    raise ConfigError(
        f"{name} is kept low, so it takes target_risk and no at_least: "
        f"write target_risk = {low}{other}"
    )


def _share(key: str, value: Any, example: float) -> float:
    if value is None:
        raise ConfigError(f"{key} is required: add it, as in {key} = {example}")
    if not isinstance(value, Real | Decimal):
        raise ArgumentTypeError(f"{key} must be a number such as {example}, not {value!r}")
    if not 0 < float(value) < 1:
        raise ConfigError(f"{key} must lie between 0 and 1, such as {example}, not {value}")
    return float(value)


def _complement(share: float) -> float:
    # In binary arithmetic, 1 − 0.95 is 0.050000000000000044.
    return float(1 - Decimal(str(share)))
