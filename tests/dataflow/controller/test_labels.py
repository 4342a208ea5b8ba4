"""Labels that come early, twice, wrong or never."""

import logging

from rcps_ops.messages import DeadLetter
from tests.support.controllers import Office, answer


def reasons(outputs):
    return [each.reason for each in outputs if isinstance(each, DeadLetter)]


def label(office, *answers):
    return reasons(office.desk.take_labels([answer(*each) for each in answers], office.now))


def test_a_label_that_overtakes_its_event_waits_for_it_across_a_restart():
    office = Office(policy="all")
    label(office, (0, 1), (1, 10**30))
    office.restart()
    assert "is not 0, 1, true or false" in reasons(office.send([0.5, 0.5]))[0]
    report = office.report
    assert (report.progress.labels, report.progress.pending, report.parked_labels) == (1, 1, 0)


def test_parked_labels_count_only_if_the_coin_asks():
    early, never = Office(budget=0.1), Office(budget=0.1)
    label(early, *((event_id, 1) for event_id in range(500)))
    asked = [len(office.send([0.9] * 500)) - 1 for office in (early, never)]
    assert early.report.progress.labels == asked[0] == asked[1]
    assert early.report.tally.unawaited_labels == 500 - asked[0]


def test_a_repeat_is_ignored_and_a_conflict_is_dead_lettered():
    office = Office(policy="all")
    office.send([0.5, 0.5])
    assert label(office, (0, 1), (0, True), (1, 0)) == []
    office.restart()
    assert label(office, (0, "1"), (0, None)) == []
    assert label(office, (1, 1)) == [
        "this event already has a different label, and the first one stands"
    ]
    assert (office.report.progress.labels, office.report.tally.repeated_labels) == (2, 3)


def test_a_wrong_label_spoils_nothing_and_can_be_corrected():
    office = Office(policy="all")
    office.send([0.5, 0.5])
    assert len(label(office, (0, "cat"), (0, [1]), (1, 1), (0, 0))) == 2
    assert office.report.progress.labels == 2


def test_giving_up_and_timing_out_close_a_request_for_good():
    office = Office(policy="all", label_timeout="1m")
    office.send([0.5, 0.5])
    label(office, (0, None))
    office.desk.expire(office.now + 60)
    assert label(office, (0, 1), (1, 1)) == []
    tally = office.report.tally
    assert (tally.given_up, tally.timed_out, tally.labels, tally.unawaited_labels) == (1, 1, 0, 2)


def test_parked_labels_are_bounded():
    office = Office({"max_parked_labels": 10}, policy="all")
    label(office, *((event_id, 1) for event_id in range(25)))
    assert (office.report.parked_labels, office.report.tally.evicted_labels) == (10, 15)
    office.send([0.5] * 25)
    assert office.report.progress.labels == 10


def test_a_silent_annotator_pauses_asking_and_the_operator_is_told_once(caplog):
    office = Office(policy="all", max_pending=5)
    with caplog.at_level(logging.WARNING):
        asked = [len(office.send([0.5] * 4)) for _ in range(4)]
    assert asked == [1 + 4, 1, 0, 0]
    assert office.report.paused
    assert caplog.text.count("asking is paused") == 1
