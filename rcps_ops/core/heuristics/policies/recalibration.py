"""Platt scaling of the model's own estimates, learned from binned counts."""

import math
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.risks.rules import sigmoid

_BINS = 48
_LARGEST_LOG_ODDS = 12.0
_LEVEL_PRECISION = 0.1  # of the prior on the fitted log-odds of a typical labelled event, about 0
_SLOPE_PRECISION = 4.0  # of the prior on the slope, about 1
_LOSSES_FOR_HALF_TRUST = 2.0


def log_odds(model_r_hat: Floats, largest: float = 8.0) -> Floats:
    least = 1 / (1 + math.exp(largest))
    model_r_hat = np.minimum(np.maximum(model_r_hat, least), 1 - least)
    return np.log(model_r_hat / (1 - model_r_hat))


def bernoulli_sigma(predictions: Floats) -> Floats:
    """The standard deviation of a raw loss of 0 or 1. No other raw loss has a larger one."""
    return np.sqrt(predictions * (1 - predictions))


class Recalibration:
    """Takes the level of the loss from the labels alone, and predicts little until they show some.

    Multiplying the model's odds by any factor therefore leaves the predictions as they are.
    Counts are sums, so the order of labels does not matter.

    Attributes:
        trust: The factor on every prediction. Before any label, 1 gives the model's own.
    """

    def __init__(self) -> None:
        self._counts = np.zeros((3, _BINS))  # labels, their log-odds, their raw losses
        self._weights = np.array([0.0, 1.0])  # the intercept and the slope
        self.trust = 1.0

    def count(self, model_r_hat: Floats, raw_losses: Floats) -> None:
        odds = log_odds(model_r_hat, _LARGEST_LOG_ODDS)
        bins = np.clip(((odds / _LARGEST_LOG_ODDS + 1) * _BINS / 2).astype(np.intp), 0, _BINS - 1)
        for row, values in enumerate((None, odds, raw_losses)):
            self._counts[row] += np.bincount(bins, values, _BINS)

    def fit(self) -> None:
        labels, odds, raw_losses = self._counts
        if not labels.any():
            return
        losses = float(raw_losses.sum())
        self.trust = losses / (losses + _LOSSES_FOR_HALF_TRUST)
        if not losses:
            return
        inputs = np.array([np.ones(_BINS), odds / np.maximum(labels, 1)])
        typical = np.array([1.0, odds.sum() / labels.sum()])
        precision = _LEVEL_PRECISION * np.outer(typical, typical) + np.diag([0, _SLOPE_PRECISION])
        prior_mean = np.array([-typical[1], 1.0])
        for _ in range(40):
            fitted = sigmoid(self._weights @ inputs)
            gradient = inputs @ (raw_losses - labels * fitted)
            gradient -= precision @ (self._weights - prior_mean)
            curvature = (inputs * labels * fitted * (1 - fitted)) @ inputs.T + precision
            step = np.linalg.solve(curvature, gradient)
            # Newton's method can overshoot from afar, so long steps are shortened.
            length = np.abs(step).max()
            self._weights = self._weights + step / max(1.0, 2 * length)
            if length < 0.02:
                break

    def apply(self, model_r_hat: Floats) -> Floats:
        intercept, slope = self._weights
        return self.trust * sigmoid(intercept + slope * log_odds(model_r_hat, _LARGEST_LOG_ODDS))

    def snapshot(self) -> dict[str, Any]:
        return {"counts": self._counts.copy(), "weights": self._weights, "trust": self.trust}

    def restore(self, state: dict[str, Any]) -> None:
        if "trust" not in state:
            state = _from_format_2(state)
        self._counts = state["counts"].copy()
        self._weights = state["weights"]
        self.trust = state["trust"]


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """Formats 1 and 2 had fewer bins of the same width, and trusted the fit in full."""
    added = (_BINS - state["counts"].shape[1]) // 2
    return state | {"counts": np.pad(state["counts"], ((0, 0), (added, added))), "trust": 1.0}
