"""Saving, loading, pickling and copying a calibrator, and the ids in an older snapshot."""

import copy
import json
import os
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest

from rcps_ops import Calibrator, CustomRisk, make_risk
from rcps_ops.core.state.packing import pack
from rcps_ops.errors import ArgumentTypeError, StateError

RELEASED = Path(__file__).parents[1] / "fixtures" / "calibrators"
RELEASES = ["fd2c1eb", "d6f4b54"]
RISK = make_risk("recall", at_least=0.9, grid_size=20)

# The coarse grid keeps the fixtures small.
pytestmark = pytest.mark.filterwarnings("ignore:Many different scores")


class Missed(CustomRisk):
    rule = "score >= threshold"
    thresholds = np.linspace(1, 0, 21)

    def loss(self, scores, label, thresholds):
        return label * (scores < thresholds)


def feed(calibrator, seed, **columns):
    rng = np.random.default_rng(seed)
    scores = rng.random(1000)
    requests = calibrator.observe(scores, 1000 * seed + np.arange(1000), **columns)
    labels = (rng.random(1000) < scores)[requests.rows]
    calibrator.settle(requests.ids[3:], labels[3:])
    return requests.ids


def state_of(calibrator):
    return pack(calibrator.snapshot())["data"]


def through_file(calibrator, path):
    calibrator.save(path)
    return Calibrator.load(path)


WAYS = {
    "file": through_file,
    "pickle": lambda calibrator, _: pickle.loads(pickle.dumps(calibrator)),
    "copy": lambda calibrator, _: copy.copy(calibrator),
    "deepcopy": lambda calibrator, _: copy.deepcopy(calibrator),
}
SETUPS = {
    "certify": ({"risk": RISK, "seed": 2**70, "confidence": np.float64(0.9)}, {}),
    "track": ({"risk": RISK, "mode": "track", "horizon": 1e4, "initial_threshold": 0.3}, {}),
    "named": (
        {
            "risk": {"pass": RISK, "block": make_risk("precision", at_least=0.8, grid_size=20)},
            "segments": np.array([1, 2]),
            "threshold_range": {"pass": np.array([0.0, 0.8])},
            "max_flagged_share": "90%",
            "max_weight": 5,
        },
        {"segments": [1, 2] * 500, "weights": 2},
    ),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("setup", SETUPS)
def test_a_twin_goes_on_alike_and_by_itself(way, setup, tmp_path):
    options, columns = SETUPS[setup]
    first = Calibrator(**options)
    first.budget = 0.3
    feed(first, 0, **columns)
    second = WAYS[way](first, tmp_path / "saved")
    before = state_of(first)
    requested = feed(second, 1, **columns)
    assert state_of(first) == before
    assert feed(first, 1, **columns) == requested
    assert repr(first) == repr(second)


def test_a_file_runs_no_code_and_takes_changed_arguments(tmp_path):
    risk = make_risk(Missed(), 0.1)
    calibrator = Calibrator(risk)
    feed(calibrator, 0)
    calibrator.save(tmp_path / "saved")
    with pytest.raises(ArgumentTypeError, match="custom risk again"):
        Calibrator.load(tmp_path / "saved")
    loaded = Calibrator.load(tmp_path / "saved", risk=risk, budget=0.5)
    assert (loaded.budget, loaded.progress.events) == (0.5, 1000)
    assert Calibrator.load(tmp_path / "saved", risk=risk, confidence=0.99).generation == 2


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "saved"
    calibrator = Calibrator(RISK)
    calibrator.save(path)
    feed(calibrator, 0)

    def full_disk(_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        calibrator.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert Calibrator.load(path).progress.events == 0


def test_a_damaged_file_is_refused_by_name(tmp_path):
    path = tmp_path / "saved"
    Calibrator(RISK).save(path)
    whole = path.read_bytes()
    for at in [*range(80), *range(80, len(whole), 97)]:
        for data in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x80]) + whole[at + 1 :]):
            path.write_bytes(data)
            with pytest.raises(StateError, match="saved"):
                Calibrator.load(path)


def test_what_is_no_snapshot_is_refused_and_changes_nothing():
    calibrator = Calibrator(RISK)
    feed(calibrator, 0)
    good = calibrator.snapshot()
    feed(calibrator, 1)
    before = state_of(calibrator)
    as_json = json.loads(json.dumps(good, default=np.ndarray.tolist))
    partial = [{"format": number} for number in (1, 2, 3)]
    partial += [good | {"controllers": [{}]}, good | {"controllers": []}]
    for wrong in ("state.pkl", None, {}, calibrator, pack(good), as_json, *partial):
        with pytest.raises(StateError, match=r"not a snapshot.*save\(path\)"):
            calibrator.restore(wrong)
        assert state_of(calibrator) == before


def test_a_pickle_names_only_what_must_never_move():
    calibrator = Calibrator(RISK, segments=["de"])
    feed(calibrator, 0)
    calibrator.note = "kept"
    data = pickle.dumps(calibrator, protocol=3)
    names = {text for code, text, _ in pickletools.genops(data) if code.name == "GLOBAL"}
    assert {name for name in names if not name.startswith("numpy")} == {
        "rcps_ops.core.calibrator Calibrator",
        "rcps_ops.core.risks from_arguments",
    }
    assert pickle.loads(data).note == "kept"


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickle_of_an_earlier_release_fails_with_the_upgrade_step(release):
    with pytest.raises(StateError, match=r"earlier release.*snapshot\(\).*restore\(\)"):
        pickle.loads((RELEASED / f"{release}.pickle").read_bytes())


def upgraded(release, **options):
    calibrator = Calibrator(RISK, policy="all", **options)
    calibrator.restore(pickle.loads((RELEASED / f"{release}-snapshot.pickle").read_bytes()))
    return calibrator


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("ids", [["7", "-9"], [7, -9], np.array([7, -9])], ids=repr)
def test_text_ids_of_an_earlier_release_still_match(release, ids, tmp_path):
    calibrator = through_file(upgraded(release), tmp_path / "saved")
    assert calibrator.observe([0.5] * 4, ["8", 8, "007", "10"]).ids == ["10"]
    assert calibrator.settle(ids, [1, 0]).all()
    assert calibrator.settle(["007", "a", 10], [1, 0, 1]).all()
    assert calibrator.progress.pending == 0


def test_former_keys_are_kept_only_while_they_are_needed():
    calibrator = upgraded("d6f4b54", remembered_ids=100)
    feed(calibrator, 1)
    assert calibrator.settle(["7", "-9", "007", "a"], [1, 0, 1, 0]).all()
    feed(calibrator, 2)
    assert not len(calibrator.snapshot()["former_keys"])


@pytest.mark.parametrize("first_id", [0, 2**60])
def test_integer_ids_need_no_former_keys(first_id):
    calibrator = Calibrator(RISK)
    calibrator.observe(np.zeros(100), first_id + np.arange(100))
    calibrator.restore(calibrator.snapshot() | {"former_keys": None})
    assert not len(calibrator.snapshot()["former_keys"])
