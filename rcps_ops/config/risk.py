"""The keys that say which risk a threshold controls."""

from functools import cached_property
from typing import Annotated

from pydantic import BeforeValidator, InstanceOf, StrictBool, StrictInt

from rcps_ops.config.values import Section
from rcps_ops.core.risks import MEASURES, make_risk
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.risks.custom import CustomRisk
from rcps_ops.core.settings import from_percentage
from rcps_ops.errors import ConfigError

Share = Annotated[float, BeforeValidator(from_percentage)]
"""A number that may also be written as a percentage, such as "5%"."""

_ClassName = str | StrictBool | StrictInt


class MissingKeyError(ConfigError):
    """A section lacks a key that its other keys make necessary."""

    def __init__(self, key: str) -> None:
        super().__init__(f"{key} is required: add it")
        self.key = key


class RiskConfig(Section):
    """The arguments of `make_risk`. A model that has only named thresholds has no `risk`."""

    risk: str | InstanceOf[CustomRisk] | None = None
    """A risk or a measure, or your own as `module:Class`. It is required unless the model has named
    thresholds. See docs/risks.md.
    """
    target_risk: Share | None = None
    """The most risk that you accept. A risk requires it."""
    at_least: Share | None = None
    """The least precision, recall or the like that you accept. A measure requires it."""
    sets: str | None = None
    """For `miscoverage`, how a set is built: `"cumulative"` (the default), `"threshold"` or
    `"raps"`. See docs/risks.md#prediction-sets.
    """
    raps_penalty: float | None = None
    """For `"raps"`, the penalty λ on each further class. The default is 0.01. Choose it before
    calibration, since a change starts a new generation.
    """
    raps_free_classes: int | None = None
    """For `"raps"`, the number k_reg of top classes that have no penalty. The default is 5."""
    logits: bool = False
    """Whether the scores are logits. Thresholds then run from −23 to 23 and are logits too, except
    for `miscoverage` and `selective_error`, whose rules take the softmax first. Intervals do not
    take this key.
    """
    score_range: tuple[float, float] | None = None
    """For a binary risk or `missed_labels`, the ends of any other scale, such as `[0, 99]`.
    Thresholds are spread over it, and published in its units. A score outside it is accepted and
    covered by the guarantee, but no threshold can tell two such scores apart. The safe end is
    ±1e200, as for logits. Give a binary risk one score for each event, and not a column for each
    class. A change starts a new generation.
    """
    lower_is_positive: bool = False
    """For a binary risk, whether low scores are the ones to flag. The rule is then `score <
    threshold` or `score <= threshold`. As with `score_range`, give one score for each event, and a
    change starts a new generation. See docs/risks.md#any-scale-in-either-direction.
    """
    classes: int | list[_ClassName | list[_ClassName]] | None = None
    """The classes in the order of the scores, as text or integers, or else their number. Scores and
    labels that disagree are refused. Without this key, a model's lists of scores must all have one
    length, except for `missed_labels`. Intervals do not take it.

    A list in place of a name holds several labels for one class, as in `["cat", ["dog", "puppy"]]`.
    Scores go by the first of them, and annotators are offered it. Two labels for one class do not
    contradict each other.
    """
    positive: _ClassName | list[_ClassName] | None = None
    """For a binary risk, the one of the two `classes` that the score stands for. It may also be a
    list such as `["fraud", "abuse"]`, and then all other `classes` are negative. The label `true`
    means the positive class. A change starts a new generation.
    """
    skip_labels: list[_ClassName] | None = None
    """Labels such as `"unsure"`, which count as a missing label, alone or in a list of classes.
    Intervals do not take this key.
    """
    grid_size: int | None = None
    """About how many thresholds are tried. The default is 2,000, spaced more closely toward 0 and
    1. Intervals have 16,000, in steps of 0.25%.
    """

    @cached_property
    def built_risk(self) -> Risk:
        if self.risk is None:
            raise MissingKeyError("risk")
        if self.target_risk is None and self.at_least is None:
            is_measure = isinstance(self.risk, str) and self.risk in MEASURES
            raise MissingKeyError("at_least" if is_measure else "target_risk")
        return make_risk(**{key: getattr(self, key) for key in RiskConfig.model_fields})
