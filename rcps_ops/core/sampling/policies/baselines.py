"""The paper's two baselines, which ignore the scores."""

from rcps_ops.core.sampling.policies.base import Outlook, Plan, Policy


class LabelAll(Policy):
    """Asks for every label, whatever the budget."""

    name = "all"

    def plan(self, outlook: Outlook) -> Plan:
        return Plan(window=0, focus=0, floor=1.0, least=1.0)


class Uniform(Policy):
    """Asks for each label with the same probability."""

    name = "uniform"

    def plan(self, outlook: Outlook) -> Plan:
        return Plan(window=0, focus=0, floor=outlook.budget, least=outlook.budget)
