"""The paper's `learned`: r̂ and σ̂ are PyTorch models, trained on the labels as they come."""

from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.heuristics.policies.base import PlanningContext, PolicyInputs
from rcps_ops.core.heuristics.policies.learned.binned import BinnedModel
from rcps_ops.core.heuristics.policies.learned.predictor import Predictor
from rcps_ops.core.heuristics.policies.learned.training_data import (
    TrainingBatch,
    TrainingBuffer,
    read_features,
)
from rcps_ops.core.heuristics.policies.pretrain import Pretrain
from rcps_ops.core.proof.bounds.plan import SamplingPlan, loss_ranges
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.risks.rules import sigmoid

_TRUST_MEMORY = 300
"""Over about this many labels, a user's predictor must have beaten the scores alone."""


class Learned(Pretrain):
    """`pretrain` with learned estimates. They change only when a block starts."""

    name = "learned"

    def __init__(self, risk: Risk, predictor: str | None = None) -> None:
        super().__init__(risk)
        self._mean = BinnedModel()
        self._variance = BinnedModel()
        self._predictor = None if predictor is None else Predictor(predictor)
        self._memory = TrainingBuffer()
        self._advantage = 0.0

    def plan(self, context: PlanningContext) -> SamplingPlan:
        fresh = self._memory.take_in()
        if len(fresh):
            self._judge(fresh)
            self._train(self._memory.kept())
        return super().plan(context)

    def learn(self, events: PolicyInputs, raw_losses: Floats, probabilities: Floats) -> None:
        table = np.column_stack([events.breakpoints, events.model_r_hat, raw_losses, probabilities])
        self._memory.add(TrainingBatch(table, self._features(events)))

    def _features(self, events: PolicyInputs) -> list[Floats]:
        if self._predictor is None or events.features is None:
            return [read_features(None)] * len(events.breakpoints)
        return [read_features(row) for row in events.features]

    def _judge(self, fresh: TrainingBatch) -> None:
        """Score the user's predictor on labels that it has not been trained on."""
        if self._predictor is None:
            return
        odds = self._mean.log_odds(fresh.model_r_hat)
        without, with_it = (
            fresh.shares @ (fresh.raw_losses - sigmoid(odds + shifts)) ** 2
            for shifts in (0, self._predictor.shifts(fresh.features))
        )
        self._advantage *= float(np.exp(-len(fresh) / _TRUST_MEMORY))
        self._advantage += float(len(fresh) * (without - with_it))

    def _train(self, kept: TrainingBatch) -> None:
        # Before the means are trained, so that these residuals flatter them less.
        means = self._means(self._as_events(kept))
        self._variance.train(means * (1 - means), (kept.raw_losses - means) ** 2, kept.shares)
        self._mean.train(kept.model_r_hat, kept.raw_losses, kept.shares)
        if self._predictor is not None:
            odds = self._mean.log_odds(kept.model_r_hat)
            self._predictor.train(kept.features, odds, kept.raw_losses, kept.shares)

    def _as_events(self, kept: TrainingBatch) -> PolicyInputs:
        return PolicyInputs(
            kept.breakpoints,
            kept.model_r_hat,
            loss_ranges(self.risk, kept.breakpoints, 0),
            kept.features,
        )

    def _means(self, events: PolicyInputs) -> Floats:
        odds = self._mean.log_odds(events.model_r_hat)
        if self._predictor is not None and self._advantage > 0:
            odds += self._predictor.shifts(self._features(events))
        return sigmoid(odds)

    def _predict(self, events: PolicyInputs) -> tuple[Floats, Floats]:
        means = self._means(events)
        return means, np.sqrt(sigmoid(self._variance.log_odds(means * (1 - means))))

    def _sample(self, context: PlanningContext) -> tuple[PolicyInputs, Floats]:
        if self._advantage <= 0:
            return super()._sample(context)
        kept = self._memory.kept()  # the only past events whose features are still known
        return self._as_events(kept), kept.shares

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {
            "mean": self._mean.optimiser.state.copy(),
            "variance": self._variance.optimiser.state.copy(),
            "memory": self._memory.snapshot(),
            "predictor": {} if self._predictor is None else self._predictor.snapshot(),
            "advantage": self._advantage,
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._mean.optimiser.state = state["mean"].copy()
        self._variance.optimiser.state = state["variance"].copy()
        self._memory.restore(state["memory"])
        if self._predictor is not None and self._predictor.restore(state["predictor"]):
            self._advantage = state["advantage"]
