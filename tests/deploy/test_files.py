"""The alert rules, the example configuration and the Dockerfile."""

import json
import re
import subprocess
import tomllib
from fnmatch import fnmatch

import pytest
import yaml

from rcps_ops.config import Config
from rcps_ops.config.loading import load_config
from rcps_ops.config.monitoring import DEFAULT_PORT
from rcps_ops.service.monitoring.diagnosis import REASONS
from tests.deploy.plain import DEPLOY, IMAGE, instructions
from tests.support.needs import CHECKOUT, needs_program

PROMETHEUS = DEPLOY / "prometheus"
MONITORING = CHECKOUT / "docs" / "monitoring.md"


@pytest.mark.parametrize(
    "arguments",
    [
        ("check", "config", PROMETHEUS / "prometheus.yml"),
        ("check", "rules", "--lint-fatal", PROMETHEUS / "alerts.yml"),
        ("test", "rules", CHECKOUT / "tests" / "deploy" / "alert_cases.yml"),
    ],
    ids=["config", "rules", "cases"],
)
def test_promtool_accepts(arguments):
    result = subprocess.run([needs_program("promtool"), *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_alert_has_a_case_in_which_it_fires_and_advice():
    alerts = set(re.findall(r"- alert: (\w+)", (PROMETHEUS / "alerts.yml").read_text()))
    cases = yaml.safe_load((CHECKOUT / "tests" / "deploy" / "alert_cases.yml").read_text())
    checks = [check for case in cases["tests"] for check in case["alert_rule_test"]]
    assert {check["alertname"] for check in checks if check.get("exp_alerts")} == alerts
    assert set(re.findall(r"`(Rcps\w+)`", MONITORING.read_text())) == alerts


def test_the_manual_explains_every_reason():
    assert [each for each in REASONS if f"`{each}`" not in MONITORING.read_text()] == []


def test_every_query_of_the_dashboard_parses_even_in_a_collapsed_row(tmp_path):
    top = json.loads((DEPLOY / "grafana" / "dashboard.json").read_text())["panels"]
    panels = top + [panel for row in top for panel in row.get("panels", ())]
    assert len({panel["id"] for panel in panels}) == len(panels) > len(top)
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    rules = [{"record": "q", "expr": each.replace("$__rate_interval", "1m")} for each in queries]
    path = tmp_path / "rules.yml"
    path.write_text(yaml.safe_dump({"groups": [{"name": "dashboard", "rules": rules}]}))
    command = [needs_program("promtool"), "check", "rules", path]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_example_configuration_loads_and_shows_the_defaults():
    config = load_config(DEPLOY / "rcps-ops.example.toml")
    for name in ("topics", "service", "limits", "monitoring"):
        assert getattr(config, name).model_dump() == Config.model_fields[name].default.model_dump()
    assert config.state.checkpoint_interval == type(config.state)().checkpoint_interval
    assert len(config.models) == 4


def test_the_build_context_has_all_that_the_package_is_built_from_and_nothing_else():
    lines = (CHECKOUT / ".dockerignore").read_text().splitlines()
    rules = [line for line in lines if not line.startswith("#")]
    assert rules[0] == "*"
    kept = {
        path.name
        for path in CHECKOUT.iterdir()
        if any(fnmatch(f"!{path.name}", rule) for rule in rules if rule.startswith("!"))
    }
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    licences = [path.name for path in CHECKOUT.glob("LICENSE*")]
    assert kept == {"pyproject.toml", project["project"]["readme"], *packages, *licences}


def test_the_image_runs_as_a_user_who_owns_the_volume():
    user, group = IMAGE["USER"].split(":")
    assert int(user) > 0
    assert ("RUN", f"install -d -o {user} -g {group} {IMAGE['WORKDIR']}") in instructions()
    assert IMAGE["EXPOSE"] == str(DEFAULT_PORT)


def test_every_mention_of_the_image_has_the_same_tag():
    paths = [path for path in DEPLOY.rglob("*") if path.is_file()]
    tags = {
        tag
        for path in paths
        for tag in re.findall(r"(?:-t|image:) rcps-ops:(\S+)", path.read_text())
    }
    assert tags == {"local"}
