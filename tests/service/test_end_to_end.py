"""The whole service, as a user runs it, on a broker."""

import base64
import signal

import numpy as np
import pytest
from confluent_kafka.admin import ConfigResource, ResourceType

from tests.support.needs import shared_data
from tests.support.service import Annotator, Service, write_config

SPAM = {"spam": {"risk": "false_positive", "target_risk": 0.1, "budget": 0.3}}


def latest(updates, model):
    return next((update for update in reversed(updates) if update["model"] == model), None)


def cumulative_miscoverage(scores, labels, threshold):
    true_scores = scores[np.arange(len(labels)), labels][:, None]
    return np.mean((scores * (scores > true_scores)).sum(axis=1) >= threshold)


def test_two_real_models_are_certified_and_go_on_after_a_restart(kafka, tmp_path):
    files = {"census": shared_data("census_employment"), "cifar": shared_data("cifar100_repvgg")}
    scores = {name: data["scores"].astype(float) for name, data in files.items()}
    labels = {name: data["labels"].astype(int) for name, data in files.items()}
    # A correct service misses the target in at most 1 run in 10,000.
    common = {"confidence": 0.9999, "budget": 0.5}
    models = {
        "census": {"risk": "false_positive", "target_risk": 0.05, **common},
        "cifar": {"risk": "miscoverage", "target_risk": 0.1, **common},
    }
    rng = np.random.default_rng(0)
    rows = {name: rng.integers(len(scores[name]), size=30_000) for name in files}

    def send(start, stop):
        for partition in range(3):
            events = [
                {"model": name, "event_id": at, field: scores[name][rows[name][at]].tolist()}
                for at in range(start + partition, stop, 3)
                for name, field in (("census", "score"), ("cifar", "scores"))
            ]
            kafka.send(kafka.topics["events"], events, partition=partition)

    def truth(request):
        return int(labels[request["model"]][rows[request["model"]][int(request["event_id"])]])

    def risk_of(update):
        if update["model"] == "census":
            return np.mean((scores["census"] > update["threshold"]) & (labels["census"] == 0))
        return cumulative_miscoverage(scores["cifar"], labels["cifar"], update["threshold"])

    kafka.create(kafka.topics["events"], 3)
    kafka.create(kafka.topics["labels"], 2)
    config = write_config(tmp_path, kafka, models)
    annotator = Annotator(kafka, truth, lag=200)
    tail, updates = kafka.tail(kafka.topics["thresholds"]), []

    def both(condition):
        annotator.work()
        updates.extend(tail.poll_json())
        return all(latest(updates, name) and condition(latest(updates, name)) for name in files)

    with Service(config).wait_until_running() as service:
        send(0, 4000)
        service.wait_until(lambda: both(lambda update: update["labels"] > 0), "certification")
        assert service.stop() == 0
        assert "Its false positive risk is at most 5%, with 99.99% confidence" in service.log
    with Service(config).wait_until_running() as service:
        send(4000, 30_000)
        service.wait_until(
            lambda: both(
                lambda update: (
                    update["events"] > 4000 and risk_of(update) >= 0.7 * update["target_risk"]
                )
            ),
            "useful thresholds",
        )
        assert service.stop() == 0

    updates = kafka.read_json(kafka.topics["thresholds"])
    for name in files:
        own = [update for update in updates if update["model"] == name]
        assert [update["status"] for update in own] == ["warming_up"] + ["certified"] * (
            len(own) - 1
        )
        assert {update["generation"] for update in own} == {1}
        assert [update["beta"] for update in own] == sorted({u["beta"] for u in own}, reverse=True)
        assert 0.7 * own[-1]["target_risk"] <= risk_of(own[-1]) <= own[-1]["target_risk"]
    requests = [request["request_id"] for request in kafka.read_json(kafka.topics["requests"])]
    assert len(requests) == len(set(requests)), "the restart read events a second time"
    assert not kafka.read(kafka.topics["dead_letters"])


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_bad_messages_are_dead_lettered_and_a_signal_stops_it_cleanly(kafka, tmp_path, number):
    with Service(write_config(tmp_path, kafka, SPAM)).wait_until_running() as service:
        events = [
            b"\xff{",
            {"model": "other", "event_id": 1, "score": 0.5},
            {"model": "spam", "event_id": 2, "score": 0.5},
        ]
        kafka.send(kafka.topics["events"], events, partition=0)
        service.wait_until(lambda: kafka.read(kafka.topics["thresholds"]), "a threshold")
        assert service.stop(number) == 0
        assert "Traceback" not in service.log
    broken, unknown = kafka.read_json(kafka.topics["dead_letters"])
    assert (broken["topic"], broken["partition"], broken["offset"]) == (
        kafka.topics["events"],
        0,
        0,
    )
    assert base64.b64decode(broken["value_base64"]) == b"\xff{"
    assert "not UTF-8" in broken["reason"]
    assert "'other' has no configuration" in unknown["reason"]
    (update,) = kafka.read(kafka.topics["thresholds"])
    assert update.key() == b"spam"


def test_the_thresholds_topic_is_created_compacted(kafka, tmp_path):
    with Service(write_config(tmp_path, kafka, SPAM)).wait_until_running():
        resource = ConfigResource(ResourceType.TOPIC, kafka.topics["thresholds"])
        settings = kafka.admin.describe_configs([resource])[resource].result()
    assert settings["cleanup.policy"].value == "compact"
