import pytest

from rcps_ops.core.settings import Settings
from rcps_ops.evaluation.stream import batch_sizes


def sizes(rows, budget, thresholds, mode):
    next_size = batch_sizes(rows, budget, thresholds, mode)
    found = []
    read = 0
    while read < rows:
        found.append(next_size(read))
        read += found[-1]
    return found


@pytest.mark.parametrize("mode", ["certify", "track"])
def test_a_hundred_segments_get_few_batches_but_enough_to_learn_from(mode):
    assert len(sizes(100_000, 0.05, 3, mode)) == 250
    assert 8 <= len(sizes(100_000, 0.05, 101, mode)) <= 30


@pytest.mark.parametrize("budget", [0.01, 1.0])
def test_no_batch_asks_for_so_many_labels_that_sampling_pauses(budget):
    assert budget * max(sizes(5_000_000, budget, 1001, "certify")) <= Settings.max_pending / 2
