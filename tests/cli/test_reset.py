import pytest

from tests.support.kafka import partitions_of
from tests.support.monitoring import calibrated_events, command
from tests.support.service import Annotator, Service, write_config

MODELS = {"spam*": {"risk": "false_positive", "target_risk": 0.1, "budget": 0.5}}
KEYS = ("spam", "spam@1", "spam@2", "spam-other")


def published(kafka):
    topic = kafka.topics["thresholds"]
    pairs = zip(kafka.read(topic), kafka.read_json(topic), strict=False)
    return {record.key().decode(): (each["generation"], each["status"]) for record, each in pairs}


def test_a_reset_starts_a_new_generation_that_is_certified_again(kafka, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = write_config(tmp_path, kafka, MODELS)
    annotator = Annotator(kafka, lambda request: request["payload"])

    def certify(service, keys, first):
        for model, _, version in (key.partition("@") for key in keys):
            ids = first + 10_000 * int(version or 0)
            events = calibrated_events(model, 600, ids, model_version=version or None)
            kafka.send(kafka.topics["events"], events)

        def done():
            annotator.work()
            now = published(kafka)
            return all(key in now and now[key][1] == "certified" for key in keys)

        service.wait_until(done, "certification")

    with Service(config).wait_until_running() as service:
        certify(service, KEYS, first=0)
        result = command("reset", "spam@1")
        assert result.out == (
            "spam@1: generation 2 has begun. It serves threshold 1 (score > threshold).\n"
        )
        certified = dict.fromkeys(KEYS, (1, "certified"))
        assert published(kafka) == certified | {"spam@1": (2, "warming_up")}
        assert partitions_of(kafka.admin, f"{kafka.topics['thresholds']}.control") == {0}

        assert command("reset", "spam", config).out.count("has begun") == 3
        certify(service, ["spam@1"], first=1000)
        after = {"spam": (2, "warming_up"), "spam@1": (3, "certified"), "spam@2": (2, "warming_up")}
        assert published(kafka) == certified | after

        result = command("reset", "spam@3")
        assert result.code == 1
        assert "no threshold for 'spam@3', only 'spam', 'spam@1', 'spam@2'" in result.err
        assert service.stop() == 0

    # Asked twice while the service is down, it ends that one generation.
    for _ in range(2):
        result = command("reset", "spam-other", "--timeout", "0.1")
        assert (result.code, result.out) == (1, "")
        assert "takes effect when the service reads it" in result.err
    with Service(config).wait_until_running() as service:
        service.wait_for_log("spam-other: reset")
        assert service.stop() == 0
    assert published(kafka) == after | {"spam-other": (2, "warming_up")}


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["ham"], 2, "'ham' has no configuration: there are 'spam*'"),
        (["spam"], 1, "nothing to reset"),
        (["spam", "--timeout", "nan"], 2, "--timeout must be above 0"),
        (["spam", "absent.toml"], 2, "cannot read absent.toml"),
    ],
)
def test_a_mistake_sends_nothing(kafka, tmp_path, monkeypatch, arguments, code, message):
    monkeypatch.chdir(tmp_path)
    write_config(tmp_path, kafka, MODELS)
    result = command("reset", *arguments)
    assert result.code == code
    assert message in result.err
    assert not partitions_of(kafka.admin, f"{kafka.topics['thresholds']}.control")
