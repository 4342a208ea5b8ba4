"""Whatever a release offered is still there. Additions are free."""

import json
from pathlib import Path

import pytest

import rcps_ops
from tests.release.surface import surface

RELEASES = sorted(Path(__file__).parent.glob("surface-*.json"))


def breaks(released, current, path=""):
    """What a program written against `released` could trip over."""
    if not isinstance(released, dict) or not isinstance(current, dict):
        # Giving a default to what was required breaks nothing.
        return [] if released in (current, "required") else [f"{path}: {released} is now {current}"]
    found = [f"{path}/{key} is gone" for key in released if key not in current]
    for key, value in current.items():
        if key in released:
            found += breaks(released[key], value, f"{path}/{key}")
        elif is_newly_required(key, value, released):
            found.append(f"{path}/{key} is new and required")
    return found


def is_newly_required(key, value, released):
    in_new_section = "." in key and key.rpartition(".")[0] not in released
    default = value.get("default") if isinstance(value, dict) else value
    return default == "required" and not in_new_section


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_names_signatures_flags_keys_and_fields_are_kept(release):
    assert breaks(json.loads(release.read_text()), surface()) == []


@pytest.mark.parametrize(
    "current",
    [{}, {"a": {"default": "2"}}, {"a": {"default": "1"}, "b": {"default": "required"}}],
    ids=["removed", "default changed", "new and required"],
)
def test_the_comparison_sees_a_break(current):
    assert len(breaks({"a": {"default": "1"}}, current)) == 1


def test_what_public_calls_give_or_raise_can_be_imported_from_the_root():
    wanted = {"BrokerError", "Interval", "PredictionSet", "Progress", "Requests", "ServedThreshold"}
    assert wanted <= set(rcps_ops.__all__) <= set(dir(rcps_ops))
    assert all(getattr(rcps_ops, name).__name__ == name for name in rcps_ops.__all__)
