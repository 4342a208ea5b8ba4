"""The paper's product of bets, one event at a time, over the whole grid. Plain and slow."""

import numpy as np

BETS = 0.85 * 0.62 ** np.arange(10)
WEIGHTS = np.outer([0.8, 0.2], 0.8 ** np.arange(10) / (0.8 ** np.arange(10)).sum())


class Oracle:
    def __init__(self, target, grid_points):
        self._target = target
        self._logs = np.zeros((2, len(BETS), grid_points))
        self.lowest_z = 0.0

    def add(self, scale, predictions, probability, loss):
        """`predictions` has r̂ by control variate and threshold. `loss` is None if not requested."""
        estimate = predictions if loss is None else predictions + (loss - predictions) / probability
        z = scale * (self._target - estimate)
        self.lowest_z = min(self.lowest_z, z.min())
        self._logs += np.log1p(BETS[:, None] * z[:, None, :])

    def log_wealth(self):
        return np.logaddexp.reduce(np.vstack(self._logs + np.log(WEIGHTS)[..., None]))
