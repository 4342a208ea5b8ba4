"""A PyTorch model that corrects a rough estimate of a mean in [0, 1], bin by bin."""

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.heuristics.policies.cocob import Cocob
from rcps_ops.core.heuristics.policies.recalibration import log_odds
from rcps_ops.errors import import_extra

_BIN_EDGES = np.array([-7, -5.5, -4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4, 5.5, 7])
_ODDS_UNIT = 4.0
"""Brings the log-odds to about the size of the other inputs."""
_PRIOR_PRECISION = np.array([0.5, 0.25] + [16.0] * (len(_BIN_EDGES) + 1))
"""Of the shift, the slope and the bins. A bin moves only on the evidence of many labels."""
_STEPS = 6


def _inputs(odds: Floats) -> Floats:
    inputs = np.zeros((len(odds), len(_PRIOR_PRECISION)))
    inputs[:, 0] = 1
    inputs[:, 1] = odds / _ODDS_UNIT
    inputs[np.arange(len(odds)), 2 + _BIN_EDGES.searchsorted(odds)] = 1
    return inputs


class BinnedModel:
    """Linear in a constant, the estimate's log-odds and its bin. It starts as no correction."""

    def __init__(self) -> None:
        self._torch = import_extra("torch", "torch")
        self.optimiser = Cocob(np.zeros(len(_PRIOR_PRECISION)), alpha=8)

    def log_odds(self, model_r_hat: Floats) -> Floats:
        # A look-up, so that events pay nothing for torch and their batching leaves no trace.
        odds = log_odds(model_r_hat)
        weights = self.optimiser.weights
        by_bin = weights[2:][_BIN_EDGES.searchsorted(odds)]
        return odds + weights[0] + weights[1] * odds / _ODDS_UNIT + by_bin  # type: ignore[no-any-return]

    def train(self, model_r_hat: Floats, outcomes: Floats, shares: Floats) -> None:
        """Step on the cross-entropy, which like the squared error is least at the true mean."""
        torch = self._torch
        odds = log_odds(model_r_hat)
        with torch.inference_mode(False), torch.enable_grad():
            offsets, inputs, targets, importance = (
                torch.tensor(array, device="cpu")
                for array in (odds, _inputs(odds), outcomes, shares)
            )
            for _ in range(_STEPS):
                weights = torch.from_numpy(self.optimiser.weights).requires_grad_()
                torch.nn.functional.binary_cross_entropy_with_logits(
                    torch.addmv(offsets, inputs, weights), targets, importance, reduction="sum"
                ).backward()
                decay = _PRIOR_PRECISION * self.optimiser.weights / len(odds)
                self.optimiser.step(weights.grad.numpy() + decay)
