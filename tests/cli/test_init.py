import re

from rcps_ops.config.loading import load_config
from tests.support.monitoring import calibrated_events, command
from tests.support.service import Service


def test_each_file_has_a_seed_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "rcps-ops run rcps-ops.toml" in command("init").out
    assert "rcps-ops run 'a b.toml'" in command("init", "a b.toml").out
    seeds = {load_config(name).models["my-model"].seed for name in ("rcps-ops.toml", "a b.toml")}
    assert len(seeds) == 2
    assert all(re.fullmatch("[0-9a-f]{32}", seed) for seed in seeds)


def test_nothing_is_overwritten_not_even_through_a_link(tmp_path):
    (tmp_path / "mine.toml").write_text("mine")
    (tmp_path / "link.toml").symlink_to(tmp_path / "absent.toml")
    for name in ("mine.toml", "link.toml"):
        result = command("init", tmp_path / name)
        assert (result.code, result.out) == (2, "")
        assert f"{name} already exists" in result.err
    assert (tmp_path / "mine.toml").read_text() == "mine"
    assert not (tmp_path / "absent.toml").exists()


def test_a_missing_directory_is_named(tmp_path):
    result = command("init", tmp_path / "nowhere" / "a.toml")
    assert result.code == 2
    assert "nowhere/a.toml: No such file or directory" in result.err


def test_the_file_runs_once_it_names_a_broker(kafka, tmp_path):
    config = tmp_path / "rcps-ops.toml"
    command("init", config)
    text = config.read_text().replace("localhost:9092", kafka.properties["bootstrap.servers"])
    # Other tests share this broker.
    text = text.replace('"rcps.', f'"{kafka.topics["events"]}.')
    config.write_text(text)
    topics = load_config(config).topics
    with Service(config).wait_until_running() as service:
        kafka.send(topics.events[0], calibrated_events("my-model", 500))
        service.wait_until(lambda: kafka.read(topics.requests), "a request")
        assert service.stop() == 0
    assert kafka.read_json(topics.thresholds)[0]["model"] == "my-model"


def test_both_modes_are_offered_and_every_commented_key_works_in_each(tmp_path):
    config = tmp_path / "rcps-ops.toml"
    said = command("init", config).out
    text = re.sub(r"^# (\w+ = )", r"\1", config.read_text(), flags=re.MULTILINE)
    for mode in ("certify", "track"):
        assert f'"{mode}"' in said
        config.write_text(text.replace('mode = "certify"', f'mode = "{mode}"'))
        model = load_config(config).models["my-model"]
        assert (model.mode, model.built_risk.stated_name) == (mode, "recall")
        assert (model.initial_threshold, model.warm_start.name) == (0.5, "validation.csv")
