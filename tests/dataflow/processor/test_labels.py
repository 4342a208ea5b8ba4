"""Labels that come early, twice, wrong or never."""

import logging

from rcps_ops.messages import DeadLetter
from tests.support.processors import ProcessorDriver, answer


def reasons(outputs):
    return [each.reason for each in outputs if isinstance(each, DeadLetter)]


def label(driver, *answers):
    return reasons(driver.processor.on_labels([answer(*each) for each in answers], driver.now))


def test_a_label_that_overtakes_its_event_waits_for_it_across_a_restart():
    driver = ProcessorDriver(policy="all")
    label(driver, (0, 1), (1, 10**30))
    driver.restart()
    assert "is not 0, 1, true or false" in reasons(driver.send([0.5, 0.5]))[0]
    report = driver.report
    assert (report.progress.labels, report.progress.pending, report.parked_labels) == (1, 1, 0)


def test_parked_labels_count_only_if_their_event_is_sampled():
    early, never = ProcessorDriver(budget=0.1), ProcessorDriver(budget=0.1)
    label(early, *((event_id, 1) for event_id in range(500)))
    asked = [len(driver.send([0.9] * 500)) - 1 for driver in (early, never)]
    assert early.report.progress.labels == asked[0] == asked[1]
    assert early.report.counters.unawaited_labels == 500 - asked[0]


def test_a_repeat_is_ignored_and_a_conflict_is_dead_lettered():
    driver = ProcessorDriver(policy="all")
    driver.send([0.5, 0.5])
    assert label(driver, (0, 1), (0, True), (1, 0)) == []
    driver.restart()
    assert label(driver, (0, "1"), (0, None)) == []
    assert label(driver, (1, 1)) == [
        "this event already has a different label, and the first one stands"
    ]
    assert (driver.report.progress.labels, driver.report.counters.repeated_labels) == (2, 3)


def test_a_wrong_label_spoils_nothing_and_can_be_corrected():
    driver = ProcessorDriver(policy="all")
    driver.send([0.5, 0.5])
    assert len(label(driver, (0, "cat"), (0, [1]), (1, 1), (0, 0))) == 2
    assert driver.report.progress.labels == 2


def test_a_label_counts_after_a_null_and_after_its_deadline():
    driver = ProcessorDriver(policy="all", label_timeout="1m")
    driver.send([0.5, 0.5])
    label(driver, (0, None))
    driver.processor.expire(driver.now + 60)
    assert label(driver, (0, 1), (1, 1)) == []
    counters = driver.report.counters
    assert (counters.given_up, counters.timed_out, counters.unawaited_labels) == (1, 1, 0)
    assert (counters.labels, counters.late_labels, driver.report.progress.missing) == (2, 2, 0)


def test_parked_labels_are_bounded():
    driver = ProcessorDriver({"max_parked_labels": 10}, policy="all")
    label(driver, *((event_id, 1) for event_id in range(25)))
    assert (driver.report.parked_labels, driver.report.counters.evicted_labels) == (10, 15)
    driver.send([0.5] * 25)
    assert driver.report.progress.labels == 10


def test_a_silent_annotator_pauses_asking_and_the_operator_is_told_once(caplog):
    driver = ProcessorDriver(policy="all", max_pending=5)
    with caplog.at_level(logging.WARNING):
        asked = [len(driver.send([0.5] * 4)) for _ in range(4)]
    assert asked == [1 + 4, 1, 0, 0]
    assert driver.report.paused
    assert caplog.text.count("sampling is paused") == 1
