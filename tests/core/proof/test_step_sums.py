"""The sparse sums against a plain table."""

import numpy as np

from rcps_ops.core.proof.bounds.step_sums import StepSums


def test_the_sums_are_those_of_a_plain_table_and_take_only_the_columns_in_use():
    rng, used = np.random.default_rng(0), set()
    sums, plain = StepSums(3, 200), np.zeros((3, 200))
    for size in rng.integers(0, 12, 60):
        indices, first_row = rng.integers(0, 200, size), rng.integers(3)
        steps = rng.normal(size=(3 - first_row, size))
        sums.add(indices, steps, first_row)
        for index, column in zip(indices, steps.T, strict=True):
            plain[first_row:, index:] += column[:, None]
        used.update(indices.tolist())
        stored, sums = sums.snapshot(), StepSums(3, 200)
        sums.restore(*stored)
        low, high = sorted(rng.choice(201, 2, replace=False))
        np.testing.assert_allclose(sums.between(low, high), plain[:, low:high], atol=1e-12)
        assert sums.steps.shape == (3, len(used))
