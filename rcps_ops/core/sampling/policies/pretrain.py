"""The paper's `pretrain`: trust the model's own estimate of each event's loss and spread."""

from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.sampling.policies.base import Events, Outlook, Plan, Policy, stakes
from rcps_ops.core.sampling.policies.normaliser import Normaliser, paper_plan
from rcps_ops.core.sampling.policies.recalibration import spreads


class Pretrain(Policy):
    """Asks in proportion to the model's own σ̂ at the current threshold, above a floor."""

    name = "pretrain"

    def __init__(self, risk: Risk) -> None:
        super().__init__(risk)
        self._normaliser = Normaliser()
        self._focus = 0

    def plan(self, outlook: Outlook) -> Plan:
        plan = paper_plan(outlook)
        self._focus = plan.focus
        sample, shares = self._sample(outlook)
        self._normaliser.play(
            outlook.spendable, self._assess(sample)[1], plan.floors(sample.stakes), shares
        )
        return plan

    def propose(self, events: Events) -> tuple[Floats, Floats]:
        predictions, loss_spreads = self._assess(events)
        return predictions, self._normaliser.probabilities(loss_spreads)

    def _assess(self, events: Events) -> tuple[Floats, Floats]:
        predictions, miss_spreads = self._predict(events)
        return predictions, stakes(self.risk, events.edges, self._focus) * miss_spreads

    def _predict(self, events: Events) -> tuple[Floats, Floats]:
        """Each event's expected miss, and the standard deviation about it."""
        return events.estimates, spreads(np.clip(events.estimates, 0, 1))

    def _sample(self, outlook: Outlook) -> tuple[Events, Floats]:
        """Events like those to come, and the share of the stream that each stands for."""
        # One imagined live event keeps a sample that has none from promising too much.
        edges = np.append(outlook.recent_edges, self.risk.top)
        estimates = np.append(outlook.recent_estimates, 0.5)
        sample = Events(edges, estimates, stakes(self.risk, edges, 0), None)
        return sample, np.full(len(edges), 1 / len(edges))

    def snapshot(self) -> dict[str, Any]:
        return {"normaliser": self._normaliser.snapshot(), "focus": self._focus}

    def restore(self, state: dict[str, Any]) -> None:
        self._normaliser.restore(state["normaliser"])
        self._focus = state["focus"]
