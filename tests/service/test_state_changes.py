"""A changed configuration, and the backup and restore of docs/operations.md, on Apache Kafka."""

import os
import re
import sys
from contextlib import contextmanager
from pathlib import Path

from rcps_ops._util.child_process import child_process
from tests.support.service import Service, write_config
from tests.support.state import peek_state, read_state
from tests.support.traffic import MODEL, Traffic, assert_never_goes_back
from tests.support.waiting import wait_until

PAGE = Path(__file__).parents[2] / "docs" / "operations.md"
HARMLESS = {
    "budget": 0.2,
    "policy": "uniform",
    "label_timeout": "1h",
    "max_pending": 5000,
    "seed": 7,
}
VOIDING = {"risk": "false_negative", "target_risk": 0.2, "confidence": 0.99, "grid_size": 500}


def updates_of(kafka, name):
    return [each for each in kafka.read_json(kafka.topics["thresholds"]) if each["model"] == name]


def wait_for_certification(service, kafka, names):
    def is_certified():
        latest = {each["model"]: each for each in kafka.read_json(kafka.topics["thresholds"])}
        return all(name in latest and latest[name]["status"] == "certified" for name in names)

    service.wait_until(is_certified, "certification")


def test_only_a_change_that_voids_the_wealth_starts_a_generation(real_kafka, tmp_path):
    """Each model is named after the one setting of it that changes."""
    changes, state = HARMLESS | VOIDING, tmp_path / "state"
    models = {name: {**MODEL, "budget": 0.5} for name in changes}
    traffic = Traffic(real_kafka, list(models))
    with Service(write_config(tmp_path, real_kafka, models)).wait_until_running() as service:
        traffic.send(1000)
        traffic.wait_until_drained(service, state)
        wait_for_certification(service, real_kafka, models)
        traffic.send(200)  # these requests are open during the change
        service.wait_until(
            lambda: peek_state(state).total("events") == 1200 * len(models), "events"
        )
        assert service.stop() == 0
    assert all(map(read_state(state).pending, models))

    changed = {name: models[name] | {name: value} for name, value in changes.items()}
    with Service(write_config(tmp_path, real_kafka, changed)).wait_until_running() as service:
        # The old threshold is withdrawn at once, not at the next event.
        service.wait_until(
            lambda: all(updates_of(real_kafka, name)[-1]["generation"] == 2 for name in VOIDING),
            "generation 2",
        )
        traffic.send(500)
        traffic.wait_until_drained(service, state)
        assert service.stop() == 0

    stored = read_state(state)
    assert_never_goes_back(real_kafka.read_json(real_kafka.topics["thresholds"]))
    for name in HARMLESS:
        requests = stored.counters(name).requests
        assert (stored.generation(name), stored.current(name)["sums"]["events"]) == (1, 1700)
        counts = stored.current(name)["counts"]
        assert (counts["requests"], counts["labels"], counts["missing"]) == (requests, requests, 0)
        assert f"WARNING {name}:" not in service.log
    assert stored.current("policy")["sampler"]["policy"] == "uniform"
    for name in VOIDING:
        assert (stored.generation(name), stored.current(name)["sums"]["events"]) == (2, 500)
        assert re.search(f"{name}: .* voids the evidence. Starting generation 2", service.log)
        first = next(each for each in updates_of(real_kafka, name) if each["generation"] == 2)
        assert (first["status"], first["beta"], first["labels"]) == ("warming_up", 1.0, 0)


@contextmanager
def from_the_page(heading, directory):
    """Run that section's commands while the block runs, and see that they succeed."""
    commands = re.search(f"### {heading}\n.*?```sh\n(.*?)```", PAGE.read_text(), re.S)[1]
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with child_process(["sh", "-ec", commands], cwd=directory, env=env) as shell:
        yield shell
        assert shell.wait(90) == 0


def test_a_hot_backup_restores_and_no_threshold_goes_back(real_kafka, tmp_path):
    group = real_kafka.properties["group.id"] = real_kafka.topics["events"]
    config = write_config(tmp_path, real_kafka, {"toxicity": {**MODEL, "budget": 0.5}})
    del real_kafka.properties["group.id"]
    traffic, state = Traffic(real_kafka, ["toxicity"]), tmp_path / "state"

    def latest():
        return updates_of(real_kafka, "toxicity")[-1]

    with Service(config).wait_until_running() as service:
        with traffic.flowing():
            wait_for_certification(service, real_kafka, ["toxicity"])
            with from_the_page("Back up", tmp_path):
                pass
        backup, then = read_state(tmp_path / "backup"), latest()["beta"]
        traffic.audit_checkpoint(backup)
        traffic.send(max(3 * traffic.sent, 10_000))
        traffic.wait_until_drained(service, state)
        service.wait_until(lambda: latest()["beta"] < then, "a more useful threshold")
        assert service.stop() == 0

    with from_the_page("Restore", tmp_path):
        pass
    assert read_state(state).offsets == backup.offsets
    with Service(config).wait_until_running() as service:
        traffic.wait_until_drained(service, state)
        assert service.stop() == 0
        assert f"The state is behind the offsets of the group {group!r}" in service.log
    traffic.audit_end(read_state(state))

    with from_the_page("Reset after a restore", tmp_path) as reset:
        control = f"{real_kafka.topics['thresholds']}.control"
        wait_until(lambda: real_kafka.read(control), "the reset on its topic")
        with Service(config) as service:
            reset.wait(90)
    assert (latest()["generation"], latest()["status"]) == (2, "warming_up")
    assert "The state is behind" not in service.log
