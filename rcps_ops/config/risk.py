"""The keys that say which risk a threshold controls."""

from functools import cached_property

from pydantic import InstanceOf

from rcps_ops.config.values import Section
from rcps_ops.core.risks import make_risk
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.risks.custom import CustomRisk
from rcps_ops.errors import ConfigError


class RiskConfig(Section):
    """The arguments of `make_risk`. A model that has only named thresholds has no `risk`."""

    risk: str | InstanceOf[CustomRisk] | None = None
    target_risk: float | None = None
    sets: str | None = None
    logits: bool = False
    classes: int | list[str] | None = None
    grid_size: int | None = None

    @cached_property
    def built_risk(self) -> Risk:
        if self.risk is None or self.target_risk is None:
            raise ConfigError("add the keys risk and target_risk")
        return make_risk(
            self.risk,
            self.target_risk,
            sets=self.sets,
            logits=self.logits,
            classes=self.classes,
            grid_size=self.grid_size,
        )
