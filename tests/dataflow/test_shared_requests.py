"""One request for an event, across the versions of a model."""

from datetime import UTC, datetime

from rcps_ops.dataflow.processor.model_processor import SharedRequest
from rcps_ops.dataflow.shared_requests import RequestMerger
from rcps_ops.messages import LabelRequest
from tests.support.processors import ProcessorDriver


def at(seconds):
    return datetime.fromtimestamp(1e9 + seconds, UTC)


def sent(merger, version, event_id, now):
    request = LabelRequest(
        model="m",
        model_version=version,
        event_id=event_id,
        request_id="-",
        probability=1,
        requested_at=at(now),
        deadline=at(now + 100),
    )
    return bool(merger.on_batch([SharedRequest(request)])[0])


def withdrawn(merger, version, now):
    fields = {"model_version": version, "withdrawn_before": at(now), "emitted_at": at(now)}
    (update,) = merger.on_batch([ProcessorDriver().report.update.model_copy(update=fields)])[0]
    return update.withdrawn_before


def test_another_versions_request_is_dropped_until_the_first_has_expired():
    merger = RequestMerger(10, None)
    assert sent(merger, "1", "a", 0)
    merger = RequestMerger(10, merger.snapshot())
    assert [sent(merger, *each) for each in [("2", "a", 5), ("1", "a", 6), ("2", "a", 200)]] == [
        False,
        True,
        True,
    ]


def test_a_withdrawn_request_stands_for_no_other():
    merger = RequestMerger(10, None)
    sent(merger, "1", "a", 0)
    assert withdrawn(merger, "1", 5) == at(5)
    assert sent(merger, "2", "a", 6)


def test_a_request_on_which_another_version_relies_is_not_withdrawn():
    merger = RequestMerger(10, None)
    for each in [("1", "a", 0), ("1", "b", 2), ("2", "b", 3)]:
        sent(merger, *each)
    assert withdrawn(merger, "1", 5) == at(2)


def test_its_memory_is_bounded():
    merger = RequestMerger(10, None)
    for number in range(11):
        sent(merger, "1", str(number), 0)
    assert [sent(merger, "2", event_id, 1) for event_id in ("10", "0")] == [False, True]
