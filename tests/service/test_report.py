"""`rcps-ops report` on a record in memory. Its figures are tested with the recorder."""

import json

import pytest

from rcps_ops.messages.record import Entry, EventSum, Measure
from tests.support.monitoring import command
from tests.support.service import as_toml

MEASURE = Measure("false_positive", 0.1, None, 0.95, None, False, (1, 1), (True, True), None)


def entry(model, version):
    return Entry(
        model=model,
        model_version=version,
        name=None,
        segment=None,
        generation=1,
        time=120,
        series="s",
        number=0,
        measure=MEASURE,
        first_request=0,
        events=[EventSum(minute=60, side="safe", first_bet=0, events=10, weight=10)],
        sampled=[],
        outcomes=[],
    )


@pytest.mark.parametrize(
    ("pattern", "chosen"),
    [
        ("spam", [("spam", None), ("spam", "2")]),
        ("spam@*", [("spam", "2")]),
        ("*one", [("phone", None)]),
    ],
)
def test_a_pattern_matches_a_name_or_a_name_with_a_version(pattern, chosen, tmp_path, monkeypatch):
    record = [entry("spam", None), entry("spam", "2"), entry("phone", None)]
    monkeypatch.setattr("rcps_ops.service.report.reading.read_record", lambda _: record)
    models = {"*": {"risk": "false_positive", "target_risk": 0.1}}
    config = tmp_path / "rcps-ops.toml"
    config.write_text(as_toml({"kafka": {"bootstrap.servers": "127.0.0.1:1"}, "models": models}))
    result = command("report", config, "--from", "1970-01-01", "--json", "--model", pattern)
    sections = json.loads(result.out)["thresholds"]
    assert [(each["model"], each["model_version"]) for each in sections] == chosen
