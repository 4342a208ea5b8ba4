import subprocess
import sys

import pytest

from rcps_ops import load_config
from rcps_ops.config.models import find_model
from rcps_ops.core.heuristics.rate_limit import LabelRate
from rcps_ops.errors import ConfigError

KAFKA = '[kafka]\n"bootstrap.servers" = "127.0.0.1:1"\n'
MODEL = '[models.spam]\nrisk = "false_positive"\ntarget_risk = 0.1\n'


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "c.toml").write_text(text, encoding)
    return load_config(tmp_path / "c.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (KAFKA + MODEL + "budgte = 0.1", "models.spam.budgte: unknown key: did you mean budget?"),
        (KAFKA + MODEL + "budget = 5", "models.spam.budget: write a share of events"),
        (KAFKA + MODEL + 'budget = "5/week"', 'a rate such as "500/hour"'),
        (KAFKA + MODEL + 'label_timeout = "soon"', "models.spam.label_timeout: write a duration"),
        (KAFKA + MODEL + "confidence = 95", "models.spam: confidence must lie between 0 and 1"),
        (KAFKA + MODEL + 'policy = "best"', "policy 'best' is unknown: use one of auto"),
        (KAFKA + MODEL + 'sets = "threshold"', "sets does not apply to the risk false_positive"),
        (KAFKA + MODEL + "fallback = 2", "fallback must be a threshold from 0 to 1"),
        (KAFKA + MODEL + "max_pending = 0", "models.spam.max_pending: this should be greater"),
        (KAFKA + MODEL.replace("0.1", "10"), "target_risk must lie between 0 and 1"),
        (KAFKA + MODEL.replace("false_pos", "pos"), "use one of false_positive, false_negative"),
        (KAFKA + MODEL.replace("spam", "spam.v2"), '[models."spam.v2"]'),
        (
            KAFKA + '[models.spam]\nrisk = "miscoverage"',
            "models.spam.target_risk: this is required",
        ),
        (KAFKA + MODEL + '[topics]\nlabels = "rcps.events"', "'rcps.events' is named twice"),
        (KAFKA + MODEL + '[topics]\nlabels = "a b"', "topics.labels: a topic's name has only"),
        (KAFKA + MODEL + "[stat]", "stat: unknown key: did you mean state?"),
        (KAFKA + '"sasl.password" = "${NOT_SET_ANYWHERE}"\n' + MODEL, "NOT_SET_ANYWHERE: set it"),
        (KAFKA + '"sasl.password" = "hunter2"\n' + MODEL, 'add "security.protocol"'),
        (KAFKA, "models: this is required"),
        ("[kafka]\n" + MODEL, '"bootstrap.servers"'),
        (KAFKA + "oops\n", "line 3"),
        (KAFKA + '[models.spam]\nrisk = "recall"', "models.spam.at_least: this is required"),
        (KAFKA + "[models.spam]\ntarget_risk = 0.1", "models.spam.risk: this is required"),
        (KAFKA + MODEL.replace("false_positive", "recall"), '"recall" with at_least = 0.9'),
        (KAFKA + MODEL.replace("0.1", '"ten%"'), "models.spam.target_risk: this should be"),
        (KAFKA + MODEL + 'segments = "de"', 'spam.segments: write true, or a list such as ["de"'),
        (KAFKA + MODEL + 'segments = [""]', "names with 1 to 128 characters"),
        (KAFKA + MODEL + "warm_start = 3", "spam.warm_start: write the name of a file"),
        (KAFKA + MODEL + "horizon = true", "spam.horizon: write a number of events"),
        (KAFKA + MODEL.replace("spam", 'spam.thresholds."a b"'), "a b: a threshold's name has"),
        (KAFKA + MODEL + "x = " + "[" * 5000 + "]" * 5000, "nested too deeply"),
        (KAFKA + MODEL + "max_pending = " + "1" * 5000, "the number on line 6 is too long"),
        (KAFKA + MODEL + "budget = " + "1" * 400, "models.spam.budget: this number is too long"),
        (KAFKA + MODEL + '[state]\ndir = "~no-such-user/x"', "state.dir: its ~ names no home"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_mistake_names_the_key_and_the_remedy(tmp_path, text, message):
    with pytest.raises(ConfigError) as raised:
        load(tmp_path, text)
    assert message in str(raised.value)
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_values_are_read_as_people_write_them(tmp_path, monkeypatch, encoding):
    monkeypatch.setenv("SECRET", "hunter2")
    kafka = KAFKA + 'ssl.key.password = "${SECRET}$${KEPT}"\n"socket.nagle.disable" = true\n'
    config = load(tmp_path, kafka + MODEL + 'budget = "500/hour"\nlabel_timeout = "1.5h"', encoding)
    assert config.kafka["ssl.key.password"] == "hunter2${KEPT}"
    assert config.kafka["socket.nagle.disable"] == "true"
    assert "hunter2" not in repr(config)
    assert config.models["spam"].budget == LabelRate(500, 3600)
    assert config.models["spam"].label_timeout == 5400
    assert config.state.dir == tmp_path / "state"


def test_a_risk_is_stated_in_the_users_words(tmp_path):
    text = """
        [models]
        a = { risk = "recall", at_least = "99.9%", classes = ["spam", "ham"], positive = "spam" }
        b = { risk = "miscoverage", target_risk = "7 %", classes = [3, 1, 2], sets = "raps" }
        c = { risk = "precision", at_least = 0.9, classes = [-1, 1], positive = 1 }
    """
    risks = [model.built_risk for model in load(tmp_path, KAFKA + text).models.values()]
    assert [(risk.name, risk.target, risk.class_names) for risk in risks] == [
        ("false_negative_rate", 0.001, ("ham", "spam")),
        ("miscoverage", 0.07, ("3", "1", "2")),
        ("false_discovery_rate", 0.1, ("-1", "1")),
    ]


def test_a_name_beats_a_pattern(tmp_path):
    models = load(tmp_path, KAFKA + MODEL.replace("spam", '"sp*"') + MODEL).models
    assert find_model(models, "spam") is models["spam"]
    assert find_model(models, "spit") is models["sp*"]
    assert find_model(models, "Spam") is None


@pytest.mark.parametrize(
    ("text", "named"),
    [(KAFKA + MODEL + "budget = 5", "budget"), (KAFKA + "a = 1\n" + MODEL, '"a"')],
)
def test_the_service_stops_at_once(tmp_path, text, named):
    (tmp_path / "c.toml").write_text(text)
    command = [sys.executable, "-m", "rcps_ops", "run", tmp_path / "c.toml"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=90)
    assert result.returncode == 2
    assert named in result.stderr
    assert "Traceback" not in result.stderr
