"""Tracking, warm starts and labels that versions share, on the real service."""

import csv
import signal

import numpy as np

from tests.support.service import Annotator, Command, Service, write_config
from tests.support.state import peek_state, read_state
from tests.support.traffic import MODEL, Traffic, true_risk

EVERY_LABEL = {**MODEL, "policy": "all"}


def published(kafka):
    return kafka.read_json(kafka.topics["thresholds"])


def wait_for_update(service, kafka, condition, what):
    def latest_if_it_fits():
        updates = published(kafka)
        return updates and condition(updates[-1]) and updates[-1]

    return service.wait_until(latest_if_it_fits, what)


def run(*arguments, directory):
    with Command(*arguments, log=directory / "command.log") as command:
        assert command.process.wait(90) == 0


def send_events(kafka, ids, scores, version=None):
    events = (
        {"model": "spam", "model_version": version, "event_id": event_id, "score": score}
        for event_id, score in zip(ids, scores, strict=True)
    )
    kafka.send(kafka.topics["events"], events)


def wait_for_count(service, state, key, **counts):
    def is_counted():
        counters = peek_state(state).counters(key)
        return all(getattr(counters, name) == count for name, count in counts.items())

    service.wait_until(is_counted, f"{counts} for {key} in a checkpoint")


def test_tracking_moves_both_ways_and_survives_a_kill_but_not_a_change_of_mode(kafka, tmp_path):
    model = {**MODEL, "mode": "track", "initial_threshold": 0.75, "budget": 0.3}
    config, state = write_config(tmp_path, kafka, {"spam": model}), tmp_path / "state"
    rng, scores, truth = np.random.default_rng(0), [], []
    annotator = Annotator(kafka, lambda request: truth[int(request["event_id"])])

    def stream_until(service, condition, power):
        """An event is positive with the chance score ** power."""

        def has_moved():
            new = rng.random(200)
            truth.extend((rng.random(200) < new**power).tolist())
            send_events(kafka, range(len(scores), len(truth)), new.tolist())
            scores.extend(new)
            annotator.work()
            updates = published(kafka)
            return updates and condition(updates[-1]["threshold"])

        service.wait_until(has_moved, "the threshold to follow the stream")

    # The target is met exactly at 0.55 for the power 1, and at 0.85 for the power 20.
    with Service(config).wait_until_running() as service:
        stream_until(service, lambda threshold: threshold < 0.65, power=1)
        service.stop(signal.SIGKILL)
    before, counted = published(kafka), read_state(state).counters("spam").events
    assert before[0]["threshold"] == 0.75

    with Service(config).wait_until_running() as service:
        stream_until(service, lambda threshold: 0.8 < threshold < 1, power=20)
        wait_for_count(service, state, "spam", events=len(scores))
        assert service.stop() == 0
    updates = published(kafka)
    assert {(each["generation"], each["status"]) for each in updates} == {(1, "tracking")}
    assert all(each["allowance"] > 0 and 0 <= each["risk_bound"] <= 1 for each in updates)
    assert all(each["events"] >= counted > 0 for each in updates[len(before) :])

    write_config(tmp_path, kafka, {"spam": MODEL})
    with Service(config) as service:
        update = wait_for_update(service, kafka, lambda each: each["generation"] > 1, "a change")
    assert (update["generation"], update["status"], update["threshold"]) == (2, "warming_up", 1)
    assert (update["labels"], update["allowance"]) == (0, None)


def test_a_warm_start_certifies_before_any_event_and_counts_once(kafka, tmp_path):
    scores, chances = np.random.default_rng(0).random((2, 2000))
    rows = np.column_stack([scores, chances < scores])
    np.savetxt(tmp_path / "sample.csv", rows, "%g", ",", header="score,label", comments="")
    config = write_config(tmp_path, kafka, {"spam": {**MODEL, "warm_start": "sample.csv"}})
    traffic, state = Traffic(kafka, ["spam"]), tmp_path / "state"

    with Service(config) as service:
        first = wait_for_update(service, kafka, bool, "a threshold")
        assert service.stop() == 0
    assert (first["status"], first["events"], first["labels"]) == ("certified", 0, 2000)
    assert MODEL["target_risk"] / 2 < true_risk(first["threshold"]) <= MODEL["target_risk"]

    with Service(config).wait_until_running() as service:
        traffic.send(100)
        traffic.wait_until_drained(service, state)
        assert peek_state(state).current("spam")["sums"]["events"] == 2000 + 100
        assert {each["generation"] for each in published(kafka)} == {1}
        run("reset", "spam", config, directory=tmp_path)
        assert service.stop() == 0

    with Service(config).wait_until_running() as service:
        traffic.send(10)
        traffic.wait_until_drained(service, state)
        assert service.stop() == 0
    assert read_state(state).current("spam")["sums"]["events"] == 10
    last = published(kafka)[-1]
    assert (last["generation"], last["status"], last["threshold"]) == (2, "warming_up", 1)


def test_a_reset_withdraws_the_open_requests(kafka, tmp_path):
    config, state = write_config(tmp_path, kafka, {"spam": EVERY_LABEL}), tmp_path / "state"

    def exported(name):
        run("labels", "export", config, tmp_path / name, directory=tmp_path)
        with (tmp_path / name).open(encoding="utf-8-sig") as file:
            return sorted(row["event_id"] for row in csv.DictReader(file))

    with Service(config).wait_until_running() as service:
        send_events(kafka, ["a", "b"], [0.2, 0.9])
        wait_for_count(service, state, "spam", requests=2)
        assert exported("before.csv") == ["a", "b"]
        run("reset", "spam", config, directory=tmp_path)
        send_events(kafka, ["c"], [0.5])
        wait_for_count(service, state, "spam", requests=3)
        assert exported("after.csv") == ["c"]


def test_versions_make_one_request_for_an_event_and_both_get_its_label(kafka, tmp_path):
    config = write_config(tmp_path, kafka, {"spam": {**MODEL, "policy": "uniform", "budget": 0.2}})
    state, annotator = tmp_path / "state", Annotator(kafka, lambda request: True)
    with Service(config).wait_until_running() as service:
        for version, scores in enumerate(np.random.default_rng(0).random((2, 1000)).tolist(), 1):
            send_events(kafka, range(1000), scores, version)
            wait_for_count(service, state, f"spam@{version}", events=1000)
        wanted = peek_state(state).counters("spam@1").requests
        requests = kafka.read_json(kafka.topics["requests"])
        assert len(requests) == len({each["event_id"] for each in requests}) == wanted > 100
        service.wait_until(lambda: annotator.work() or len(annotator.requests) == wanted, "answers")
        for key in ("spam@1", "spam@2"):
            wait_for_count(service, state, key, requests=wanted, labels=wanted)
    assert not kafka.read(kafka.topics["dead_letters"])


def test_a_label_without_a_version_may_overtake_a_versions_first_event(kafka, tmp_path):
    config, state = write_config(tmp_path, kafka, {"spam": EVERY_LABEL}), tmp_path / "state"
    labels = kafka.topics["labels"]
    with Service(config).wait_until_running() as service:
        # The first label comes when no version is known, and the second when only another one is.
        for version, event_id in enumerate("ab", 1):
            kafka.send(labels, [{"model": "spam", "event_id": event_id, "label": True}])
            service.wait_until(
                lambda sent=version: peek_state(state).offsets.get(labels) == sent, "the label"
            )
            send_events(kafka, [event_id], [0.9], version)
            wait_for_count(service, state, f"spam@{version}", events=1, labels=1)
    assert not kafka.read(kafka.topics["dead_letters"])
