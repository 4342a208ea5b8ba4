"""Platt scaling of the model's own estimates, learned from binned counts."""

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.risks.rules import sigmoid

_BINS = 32
_LARGEST_LOG_ODDS = 8.0
_IDENTITY = np.array([0.0, 1.0])
_PRIOR_PRECISION = np.diag([1.0, 4.0])


def log_odds(model_r_hat: Floats) -> Floats:
    least = 1 / (1 + np.exp(_LARGEST_LOG_ODDS))
    model_r_hat = np.clip(model_r_hat, least, 1 - least)
    return np.log(model_r_hat / (1 - model_r_hat))


def bernoulli_sigma(predictions: Floats) -> Floats:
    """The standard deviation of a raw loss of 0 or 1. No other raw loss has a larger one."""
    return np.sqrt(predictions * (1 - predictions))


class Recalibration:
    """Starts by trusting the model. Counts are sums, so the order of labels does not matter."""

    def __init__(self) -> None:
        self.counts = np.zeros((3, _BINS))  # labels, their log-odds, their raw losses
        self.weights = _IDENTITY

    def count(self, model_r_hat: Floats, raw_losses: Floats) -> None:
        odds = log_odds(model_r_hat)
        bins = np.clip(((odds / _LARGEST_LOG_ODDS + 1) * _BINS / 2).astype(np.intp), 0, _BINS - 1)
        for row, values in enumerate((None, odds, raw_losses)):
            self.counts[row] += np.bincount(bins, values, _BINS)

    def fit(self) -> None:
        labels, odds, raw_losses = self.counts
        inputs = np.array([np.ones(_BINS), odds / np.maximum(labels, 1)])
        for _ in range(20):
            fitted = sigmoid(self.weights @ inputs)
            slope = inputs @ (raw_losses - labels * fitted)
            slope -= _PRIOR_PRECISION @ (self.weights - _IDENTITY)
            curvature = (inputs * labels * fitted * (1 - fitted)) @ inputs.T + _PRIOR_PRECISION
            step = np.linalg.solve(curvature, slope)
            # Newton's method can overshoot from afar, so long steps are shortened.
            self.weights = self.weights + step / max(1.0, 2 * np.abs(step).max())
            if np.abs(step).max() < 0.02:
                break

    def apply(self, model_r_hat: Floats) -> Floats:
        return sigmoid(self.weights[0] + self.weights[1] * log_odds(model_r_hat))
