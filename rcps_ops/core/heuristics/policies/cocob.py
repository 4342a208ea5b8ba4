"""COCOB-Backprop (Orabona and Tommasi, 2017): descent by coin betting, with no learning rate."""

import numpy as np

from rcps_ops._util.arrays import Floats

_LEAST_RANGE = 1e-8


class Cocob:
    """Each coordinate bets a share of its reward on the direction of its past gradients.

    >>> optimiser = Cocob(np.zeros(1))
    >>> for _ in range(200):
    ...     optimiser.step(optimiser.weights - 3)
    >>> optimiser.weights.round(2)
    array([3.])
    """

    def __init__(self, start: Floats, alpha: float = 100.0) -> None:
        """The first step of each coordinate has the length 1 / `alpha`."""
        self._alpha = alpha
        # One array, so that a snapshot is one copy. `step` names its rows.
        self.state = np.zeros((6, len(start)))
        self.state[:2] = start
        self.state[2] = _LEAST_RANGE

    @property
    def weights(self) -> Floats:
        return self.state[0]  # type: ignore[no-any-return]

    def step(self, gradient: Floats) -> None:
        """Move against the gradient. A step that would leave the finite numbers is not taken."""
        weights, start, largest, abs_grad_sum, reward, direction = self.state
        with np.errstate(all="ignore"):
            largest = np.maximum(largest, np.abs(gradient))
            abs_grad_sum = abs_grad_sum + np.abs(gradient)
            reward = np.maximum(reward - (weights - start) * gradient, 0)
            direction = direction - gradient
            share = direction / np.maximum(abs_grad_sum + largest, self._alpha * largest)
            weights = start + share * (1 + reward / largest)
        state = np.array([weights, start, largest, abs_grad_sum, reward, direction])
        if np.isfinite(state).all():
            self.state = state
