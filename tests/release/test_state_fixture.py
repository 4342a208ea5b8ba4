"""The state of every released format opens, and carries on. Never regenerate one to pass."""

import json
import shutil
from pathlib import Path

import pytest

from rcps_ops.config.models import ModelConfig
from rcps_ops.config.sections import Limits
from rcps_ops.core.proof.sampling.randomization import text_keys
from rcps_ops.core.state.migration import FORMAT
from rcps_ops.dataflow.processor.inputs import Reset
from rcps_ops.dataflow.processor.model_processor import ModelProcessor
from tests.fixtures.make_state import example, key_of
from tests.support.service import Service, write_config
from tests.support.state import peek_state, read_state

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(params=range(1, FORMAT + 1))
def contents(request, tmp_path):
    """What the topics showed when that format's state, now copied to `tmp_path`, was written."""
    fixture = FIXTURES / f"state-v{request.param}"
    shutil.copytree(fixture / "state", tmp_path / "state")
    return json.loads((fixture / "contents.json").read_text())


def test_it_holds_what_was_published(contents, tmp_path):
    stored = read_state(tmp_path / "state")
    assert stored.models.keys() == contents["keys"].keys()
    for role, offset in contents["offsets"].items():
        assert stored.offsets[contents["topics"][role]] == offset
    for key, facts in contents["keys"].items():
        counters = stored.counters(key)
        assert (counters.events, counters.requests) == (facts["events"], facts["requests"])
        assert stored.pending(key) == set(text_keys(list(map(str, facts["open"]))).tolist())
        assert stored.parked(key) == list(map(str, facts["parked"]))
    assert stored.models["paced"]["pacer"][1] > 0


def test_every_threshold_opens_as_it_was_published(contents, tmp_path):
    opened = {}
    for key, state in read_state(tmp_path / "state").models.items():
        model = ModelConfig(**contents["models"][key.partition("@")[0]])
        processor = ModelProcessor(key, model, Limits(), state)
        processor.group.on_checkpoint_complete(processor.group.on_snapshot())
        assert not processor.voided
        opened |= {each.key: [each.status, each.threshold] for each in processor.emit_thresholds(1)}
    for key, (status, threshold) in contents.get("published", {}).items():
        assert opened[key][0] == status
        # A certified threshold may have relaxed since, on labels that came after it was published.
        assert status == "certified" or opened[key][1] == threshold
    assert all(opened[key][0] in ("certified", "tracking") for key in contents["keys"])


def test_a_version_from_format_1_keeps_its_own_draws_until_its_next_generation(tmp_path):
    shutil.copytree(FIXTURES / "state-v1" / "state", tmp_path / "state")
    model = ModelConfig(
        **json.loads((FIXTURES / "state-v1" / "contents.json").read_text())["models"]["sets"]
    )
    state = read_state(tmp_path / "state").models["sets@2"]
    for _ in range(2):
        processor = ModelProcessor("sets@2", model, Limits(), state)
        assert not processor.shares_labels
        state = processor.snapshot()
    processor.reset(Reset("sets@2", 1))
    assert processor.shares_labels


def test_the_service_carries_on_from_it(contents, real_kafka, tmp_path):
    topics, keys, state = real_kafka.topics, contents["keys"], tmp_path / "state"
    sent = {"events": 0, "labels": 0}
    for role in sent:
        topics[role] = contents["topics"][role]
        real_kafka.create(topics[role])

    def send(role, messages):
        real_kafka.send(topics[role], messages)
        sent[role] += len(messages)

    def wait_for_checkpoint():
        expected = {topics[role]: count for role, count in sent.items()}.items()
        service.wait_until(lambda: expected <= peek_state(state).offsets.items(), "a checkpoint")

    def latest():
        updates = {key_of(each): each for each in real_kafka.read_json(topics["thresholds"])}
        return {key: update for key, update in updates.items() if key in keys}

    def improved():
        certified = {
            key: each["beta"] for key, each in latest().items() if each["beta"] is not None
        }
        return sum(beta < keys[key]["beta"] for key, beta in certified.items())

    # The deadlines passed long ago, so these answers have to be there before the service is.
    send("labels", [example(key, at)[1] for key, facts in keys.items() for at in facts["open"]])
    # The stored offsets are of another broker's topics, and the service must know that.
    go_on = {"on_lost_offsets": "continue"}
    with Service(write_config(tmp_path, real_kafka, contents["models"], service=go_on)) as service:
        service.wait_until(lambda: latest().keys() == keys.keys(), "the stored thresholds")
        for key, update in latest().items():
            status = "tracking" if key == "tracked" else "certified"
            assert (update["generation"], update["status"]) == (1, status)
            assert key == "tracked" or update["beta"] <= keys[key]["beta"]
            answered = keys[key]["requests"] - len(keys[key]["open"])
            # Each threshold of a model with several has asked for only some of its requests.
            assert update["labels"] >= (1 if key == "segmented" else answered)

        (old,) = {facts["events"] for facts in keys.values()}
        repeated, new = 10, 1500
        numbers = range(old - repeated, old + new)
        send("events", [example(key, at)[0] for key in keys for at in numbers])
        wait_for_checkpoint()
        asked = {(key_of(r), int(r["event_id"])) for r in real_kafka.read_json(topics["requests"])}
        send("labels", [example(key, at)[1] for key, at in asked if at not in keys[key]["parked"]])
        wait_for_checkpoint()
        # Not for all: a model whose first labels were lucky may have nothing left to gain.
        service.wait_until(lambda: improved() > len(keys) / 2, "more useful thresholds")
        assert service.stop() == 0

    for role in sent:
        assert f"{topics[role]!r} has been deleted and created again" in service.log
    stored = read_state(state)
    for key, facts in keys.items():
        requests = facts["requests"] + sum(owner == key for owner, _ in asked)
        assert stored.generation(key) == 1
        assert (stored.counters(key).requests, stored.counters(key).labels) == (requests, requests)
        for controller in stored.calibrator(key)["controllers"]:
            own = controller["current"]["counts"]["requests"] if key == "segmented" else requests
            counts = controller["current"]["counts"]
            assert (counts["requests"], counts["labels"], counts["missing"]) == (own, own, 0)
        assert stored.models[key]["calibrator"]["totals"][:2] == [old + repeated + new, repeated]
        assert not stored.parked(key)
    assert not real_kafka.read(topics["dead_letters"])
