"""Policies decide which labels to ask for."""

from rcps_ops.core.heuristics.policies.auto import Auto
from rcps_ops.core.heuristics.policies.base import Policy
from rcps_ops.core.heuristics.policies.baselines import LabelAll, Uniform
from rcps_ops.core.heuristics.policies.learned.policy import Learned
from rcps_ops.core.heuristics.policies.pretrain import Pretrain
from rcps_ops.core.risks.base import Risk
from rcps_ops.errors import ConfigError

POLICIES: dict[str, type[Policy]] = {
    policy.name: policy for policy in (Auto, LabelAll, Uniform, Pretrain, Learned)
}
_ALIASES = {"oblivious": "uniform"}


def make_policy(name: str, risk: Risk, predictor: str | None = None) -> Policy:
    """`predictor` names a user's own torch module, as `module:Class`."""
    policy = POLICIES.get(_ALIASES.get(name, name))
    if policy is None:
        raise ConfigError(f"policy {name!r} is unknown: use one of {', '.join(POLICIES)}")
    if policy is Learned:
        return Learned(risk, predictor)
    if predictor is not None:
        raise ConfigError('predictor needs policy = "learned"')
    return policy(risk)
