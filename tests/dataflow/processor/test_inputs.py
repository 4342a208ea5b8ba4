"""Batches that are joined on their way to a processor, and what it warns of."""

import logging

import numpy as np

from rcps_ops.core.library import arguments
from rcps_ops.dataflow.processor.inputs import CheckedEvents, EventBatch, Reset, join
from tests.support.processors import ProcessorDriver


def events(items, served, records):
    column = np.array(records, object)
    batch = EventBatch(np.array(items), np.arange(len(items)), column, column, column)
    stated = {name: np.array(values) for name, values in served.items()}
    return CheckedEvents(batch._replace(segments=column, served_thresholds=stated), records)


def test_joined_batches_keep_every_column_in_step():
    first = events([[0.1, 0.9]], {None: [0.5]}, ["a"])
    second = events([[0.2, 0.3, 0.5], [1, 0, 0]], {"block": [0.7, 0.8]}, ["b", "c"])
    batch, records = CheckedEvents.join([first, second])
    assert batch.readable == [[0.1, 0.9], [0.2, 0.3, 0.5], [1, 0, 0]]
    assert records == batch.ids.tolist() == batch.segments.tolist() == ["a", "b", "c"]
    served = {None: [0.5, np.nan, np.nan], "block": [np.nan, 0.7, 0.8]}
    np.testing.assert_equal(batch.served_thresholds, served)
    assert batch.timestamps is None


def test_a_column_that_only_some_batches_have_is_filled_in_for_the_others():
    bare = events([0.1], {}, ["a"]).batch._replace(payloads=None)
    full = events([0.2], {}, ["b"]).batch._replace(reviewed=np.array([True]))
    batch = join([bare, full, bare])
    assert batch.payloads.tolist() == [None, "b", None]
    assert batch.reviewed.tolist() == [False, True, False]


def warm_started():
    driver, scores = ProcessorDriver(), np.linspace(0, 1, 2000)
    group = driver.processor.group
    labels = driver.rng.random(2000) < scores
    group.warm_start(*arguments.sample([group.risk], group.settings, scores, labels, None))
    assert driver.processor.emit_thresholds(driver.now)[0].status == "certified"
    return driver


def test_a_reset_takes_back_a_warm_start_before_any_event():
    processor = warm_started().processor
    processor.reset(Reset("m", 1))
    (update,) = processor.emit_thresholds(0)
    assert (update.generation, update.status, update.threshold) == (2, "warming_up", 1)


def test_scores_unlike_the_warm_starts_are_logged_once(caplog):
    driver = warm_started()
    with caplog.at_level(logging.WARNING):
        driver.send(driver.rng.random(1000))
        assert not caplog.messages
        for _ in range(3):
            driver.send(driver.rng.random(2000) ** 3)
    assert ["plainly differ" in message for message in caplog.messages] == [True]


def test_a_segment_past_the_limit_is_logged_once(caplog):
    driver = ProcessorDriver(segments=True, max_segments=2)
    with caplog.at_level(logging.WARNING):
        driver.send([0.5] * 3, segments=["a", "b", None])
        assert not caplog.messages
        for segment in "cd":
            driver.send([0.5], segments=[segment])
    assert ["max_segments" in message for message in caplog.messages] == [True]
