"""A service of two processes, with one model in each kind of trouble."""

import io
import json
import os
import re
import shlex
import shutil
import signal
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from rich.console import Console

from rcps_ops.config.loading import load_config
from rcps_ops.service.monitoring.status import read_status
from rcps_ops.service.monitoring.status_display import as_table
from tests.support.kafka import KafkaHelper
from tests.support.monitoring import (
    HOSTILE_NAME,
    calibrated_events,
    command,
    examples,
    models_of,
    scrape,
    two_free_ports,
)
from tests.support.needs import CHECKOUT
from tests.support.service import Command, Service, as_toml, write_config

BASE = {"risk": "false_positive", "target_risk": 0.1, "budget": 0.5}
MODELS = {
    "healthy": BASE,
    "young": BASE | {"target_risk": 0.0001},
    "retired": BASE,
    "misnamed": BASE,
    "ignored": BASE,
    "expired": BASE | {"label_timeout": "1s"},
    "swamped": BASE | {"max_pending": 5},
    "patchy": BASE,
    "blunt": BASE,
    "x*": BASE,
}
EXPECTED = {
    "young": ["collecting"],
    "retired": ["no_events"],
    "misnamed": ["no_events"],
    "ignored": ["no_answers"],
    "expired": ["no_answers", "missing_labels"],
    "swamped": ["no_answers", "paused"],
    "patchy": ["missing_labels"],
    "blunt": ["target_out_of_reach"],
}


def reasons(model):
    return [why["reason"] for why in model["why"]]


class World:
    """Each step sends the models' events, and answers their requests as each one's team does."""

    def __init__(self, kafka):
        self._kafka, self._requests = kafka, kafka.tail(kafka.topics["requests"])
        self._rng, self.sent = np.random.default_rng(0), 0

    def step(self):
        count = 100 if self.sent < 3000 else 5
        names = ["healthy", "young", "ignored", "expired", "swamped", "patchy"]
        names += [] if self.sent else ["retired", HOSTILE_NAME]
        events = [each for name in names for each in calibrated_events(name, count, self.sent)]
        # Half of its scores are exactly 1, and half of those are wrong.
        events += [
            each | {"score": at % 2, "payload": bool(self._rng.random() < 0.5)}
            for at, each in enumerate(calibrated_events("blunt", count, self.sent))
        ]
        self._kafka.send(self._kafka.topics["events"], events)
        self.sent += count
        labels = [
            each | {"label": None if self._gives_up(each) else each["payload"]}
            for each in self._requests.poll_json()
            if each["model"] not in ("ignored", "expired", "swamped")
        ]
        self._kafka.send(self._kafka.topics["labels"], labels)

    def _gives_up(self, request):
        return request["model"] == "patchy" and self._rng.random() < 0.5


@pytest.fixture(scope="module")
def scene(broker, tmp_path_factory):
    """What was seen while the service ran. It has stopped by the time that a test runs."""
    ports = two_free_ports()
    with closing(KafkaHelper(broker.properties)) as kafka:
        monitoring = {"quiet_after": "3s", "port": ports[0]}
        config = write_config(tmp_path_factory.mktemp("a"), kafka, MODELS, monitoring=monitoring)
        seen, world = SimpleNamespace(config=config, ports=ports), World(kafka)

        def has_come_about():
            world.step()
            seen.models, seen.metrics = models_of(config), scrape(*ports)
            seen.table = command("status", config).out
            found = {name: reasons(seen.models.get(name, {"why": []})) for name in EXPECTED}
            print(found)  # shown when the test fails
            return (
                found == EXPECTED
                and reasons(seen.models["healthy"]) in (["collecting"], ["converged"])
                and seen.models["healthy"]["estimated_risk"] > 0.02
                and all(
                    seen.metrics("rcps_why", model=name, reason=EXPECTED[name][-1]) == [1]
                    for name in ("retired", "ignored", "swamped", "patchy")
                )
            )

        with Service(config, "--processes", 2).wait_until_running() as service:
            service.wait_until(has_come_about, "every reason", timeout=240)
            seen.counts = [len(scrape(port)("rcps_threshold")) for port in ports]
            assert service.stop() == 0
        seen.log = service.log
        seen.requests = kafka.read_json(kafka.topics["requests"])
        seen.thresholds = kafka.read_json(kafka.topics["thresholds"])
    return seen


def test_each_reason_comes_with_its_figures(scene):
    detail = {name: model["why"][0]["detail"] for name, model in scene.models.items()}
    assert {name: reasons(scene.models[name]) for name in EXPECTED} == EXPECTED
    assert "The last came" in detail["retired"]
    assert "None has come" in detail["misnamed"]
    assert f"with {scene.models['ignored']['pending']:,} pending" in detail["ignored"]
    assert "against a target of 10%" in detail["patchy"]
    assert "Raise target_risk" in detail["blunt"]
    assert scene.models["expired"]["timed_out"] >= 10
    assert scene.models["swamped"]["pending"] == 5


def test_the_models_of_both_processes_are_shown(scene):
    assert min(scene.counts) > 0
    assert sum(scene.counts) == len(scene.models) - 1  # one has never sent an event
    assert scene.table.startswith("The service is running.")


def test_the_figures_are_those_on_the_topics(scene):
    for name, model in models_of(scene.config).items():
        asked = sum(request["model"] == name for request in scene.requests)
        fates = [model[fate] for fate in ("labels", "pending", "timed_out", "given_up")]
        assert model["requests"] == sum(fates) == asked
        thresholds = [each["threshold"] for each in scene.thresholds if each["model"] == name]
        assert model["threshold"] in (thresholds or [None])


def test_a_stopped_service_is_shown_as_it_was_and_its_state_is_not_touched(scene):
    def files():
        return {path: path.read_bytes() for path in (scene.config.parent / "state").iterdir()}

    before, healthy = files(), models_of(scene.config)["healthy"]
    table = command("status", scene.config).out
    assert table.startswith("The service is not running.")
    _, row, counts = (line.split() for line in table.splitlines() if line.startswith("healthy "))
    assert row[1:3] == ["certified", str(healthy["threshold"])]
    names = ("events", "requests", "labels", "pending", "timed_out", "given_up")
    assert counts[1:] == [f"{healthy[name]:,}" for name in names]
    assert "\nblunt: target out of reach. By " in table
    assert files() == before


def test_a_name_stays_text_in_the_table_the_metrics_and_the_log(scene):
    spelled = r'x[bold]"}\ 1\n\x1b[2J%s[/é'
    assert scene.models[HOSTILE_NAME]["events"] == 100
    assert scene.metrics("rcps_events_total", model=HOSTILE_NAME) == [100]
    for text in (scene.table, scene.log):
        assert spelled in text
        assert "\x1b" not in text


def test_a_narrow_terminal_splits_no_figure_and_still_says_why(scene):
    console = Console(file=io.StringIO(), width=80)
    console.print(as_table(read_status(load_config(scene.config))))
    text, healthy = console.file.getvalue(), models_of(scene.config)["healthy"]
    assert re.search(rf"^healthy +certified +{healthy['threshold']} ", text, re.MULTILINE)
    assert re.search(r"^(.*, )?young(, .*)?: collecting. Too few labels", text, re.MULTILINE)


def variant(scene, name, old, new):
    """Another configuration beside the service's."""
    path = scene.config.with_name(name)
    assert old in scene.config.read_text()
    path.write_text(scene.config.read_text().replace(old, new))
    return path


def test_another_service_on_the_same_topics_and_port_shows_none_of_these_models(scene):
    result = command("status", variant(scene, "other.toml", '"dir" = "state"', '"dir" = "other"'))
    assert (result.code, result.out) == (1, "")
    assert "other: no service has run on it" in result.err


def test_a_model_that_has_left_the_configuration_is_left_out(scene):
    models = models_of(variant(scene, "renamed.toml", '"healthy"', '"fresh"'))
    assert "healthy" not in models
    assert reasons(models["fresh"]) == ["no_events"]


def test_an_edited_target_shows_no_threshold_that_was_never_published(scene):
    models = models_of(variant(scene, "edited.toml", '"target_risk" = 0.1', '"target_risk" = 0.2'))
    assert reasons(models["healthy"]) == ["config_changed"]
    assert models["healthy"]["threshold"] is None


def test_a_released_state_shows_no_average_over_old_thresholds_as_an_estimate(tmp_path):
    fixture = CHECKOUT / "tests" / "fixtures" / "state-v1"
    shutil.copytree(fixture / "state", tmp_path / "state")
    models = json.loads((fixture / "contents.json").read_text())["models"]
    config = tmp_path / "rcps-ops.toml"
    config.write_text(as_toml({"kafka": {"bootstrap.servers": "unused"}, "models": models}))
    shown = {(each["status"], each["estimated_risk"]) for each in models_of(config).values()}
    assert shown == {("certified", None)}


def test_damaged_state_is_an_error_that_names_the_directory(scene):
    config = variant(scene, "damaged.toml", '"dir" = "state"', '"dir" = "damaged"')
    (config.parent / "damaged").mkdir()
    (config.parent / "damaged" / "part-0.sqlite3").write_text("no database" * 100)
    result = command("status", config)
    assert result.code == 1
    assert "damaged: the state is damaged" in result.err


def test_the_documented_commands_run_and_watch_ends_on_ctrl_c(scene, tmp_path):
    (block,) = examples("monitoring.md", "sh")
    lines = [shlex.split(line, comments=True)[1:] for line in block.splitlines()]
    assert ["status", "rcps-ops.toml", "--watch"] in lines
    # One model's name is not ASCII.
    options = {"cwd": scene.config.parent, "env": os.environ | {"PYTHONIOENCODING": "ascii"}}
    for arguments in lines:
        with Command(*arguments, log=tmp_path / "log", **options) as running:
            if "--watch" in arguments:
                running.wait_until(lambda: running.log.count("The service is") > 1, "a refresh")
                running.process.send_signal(signal.SIGINT)
            assert running.process.wait(90) == 0
            assert "healthy" in running.log
            if "--json" in arguments:
                assert json.loads(running.log)["running"] is False
