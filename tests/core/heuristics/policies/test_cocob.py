import numpy as np
import pytest

from rcps_ops.core.heuristics.policies.cocob import Cocob


def descend(gradient, start, steps):
    optimiser = Cocob(np.array(start, float))
    path = []
    for _ in range(steps):
        optimiser.step(gradient(optimiser.weights))
        path.append(optimiser.weights)
    return np.array(path)


def test_first_steps_are_those_of_the_published_algorithm():
    # Gradient −2: L = 2, G = 2, no reward, so w = 1 + 2 / (2 · 200) · 2.
    # Then G = 4 and the reward is 0.02, so w = 1 + 4 / (2 · 200) · 2.02.
    assert descend(lambda _: np.array([-2.0]), [1], 2).ravel() == pytest.approx([1.01, 1.0202])


@pytest.mark.parametrize("scale", [1e-4, 1, 1e6])
def test_finds_near_and_far_minima_at_any_scale_with_no_learning_rate(scale):
    best = np.array([-40.0, 0.3, 7.0])
    path = descend(lambda weights: scale * np.tanh(weights - best), [0, 0, 0], 2000)
    # It is the average of the iterates that converges: the last may still swing.
    assert path[1000:].mean(axis=0) == pytest.approx(best, rel=0.05)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_gradient_that_is_no_number_changes_nothing(bad):
    optimiser = Cocob(np.ones(2))
    before = optimiser.state.copy()
    optimiser.step(np.array([1.0, bad]))
    assert np.array_equal(optimiser.state, before)


def test_an_endless_slope_leaves_the_weights_finite():
    assert np.isfinite(descend(lambda _: np.ones(1), [0], 3000)).all()
