"""The number of classes that a model is held to."""

import numpy as np
from confluent_kafka import Message

from rcps_ops.dataflow.processor.class_count import ClassCount
from rcps_ops.dataflow.processor.inputs import CheckedEvents, EventBatch


def kept(class_count, length, count):
    """How many of `count` events with `length` scores each are taken."""
    columns = [np.zeros(count)] * 4
    events = CheckedEvents(EventBatch(np.ones((count, length)), *columns), [Message()] * count)
    return len(class_count.screen(events, 10_000)[0].ids)


def test_an_odd_first_event_is_outvoted_and_then_the_count_stays():
    class_count = ClassCount()
    assert [kept(class_count, *each) for each in [(3, 1), (10, 60), (3, 500)]] == [1, 60, 0]


def test_a_record_with_several_odd_rows_gets_one_dead_letter():
    first, second = (Message(value=value) for value in (b"a", b"b"))
    batch = EventBatch(np.ones((3, 2)), *[np.zeros(3)] * 4)
    _, letters = ClassCount(10).screen(CheckedEvents(batch, [first, first, second]), 10_000)
    assert [each.value_base64 for each in letters] == ["YQ==", "Yg=="]


def test_a_count_from_a_stored_state_stays():
    assert kept(ClassCount(10), 3, 500) == 0
