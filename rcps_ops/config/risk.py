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
    target_risk: Share | None = None
    at_least: Share | None = None
    sets: str | None = None
    raps_penalty: float | None = None
    raps_free_classes: int | None = None
    logits: bool = False
    score_range: tuple[float, float] | None = None
    lower_is_positive: bool = False
    classes: int | list[_ClassName | list[_ClassName]] | None = None
    positive: _ClassName | list[_ClassName] | None = None
    skip_labels: list[_ClassName] | None = None
    grid_size: int | None = None

    @cached_property
    def built_risk(self) -> Risk:
        if self.risk is None:
            raise MissingKeyError("risk")
        if self.target_risk is None and self.at_least is None:
            is_measure = isinstance(self.risk, str) and self.risk in MEASURES
            raise MissingKeyError("at_least" if is_measure else "target_risk")
        return make_risk(**{key: getattr(self, key) for key in RiskConfig.model_fields})
