"""State that cannot be used is refused, and left as it was."""

import pickle
import random
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from rcps_ops.core.state.migration import FORMAT
from rcps_ops.core.state.packing import pack
from rcps_ops.dataflow.state.recovery_store import (
    STORE,
    WRITE_AHEAD_LOG,
    open_store,
    read_snapshots,
)
from rcps_ops.errors import StateError
from rcps_ops.service.state_directory import claim
from tests.support.service import Service, write_config
from tests.support.state import files_of, read_state

FIXTURE = Path(__file__).parents[1] / "fixtures" / "state-v1" / "state"
ONE_MODEL = "step_id LIKE '%.models%' AND state_key = 'paced'"


@pytest.fixture
def state(tmp_path):
    return shutil.copytree(FIXTURE, tmp_path / "a state #1?")


def execute(statement, *values):
    """A change that stays in the write-ahead log, as the last ones do after a crash."""

    def change(state):
        with closing(sqlite3.connect(state / STORE, isolation_level=None)) as store:
            store.execute(statement, values)
            files = files_of(state)
        for name, data in files.items():
            (state / name).write_bytes(data)

    return change


def rewrite_snapshot(edit):
    def change(state):
        with closing(sqlite3.connect(state / STORE)) as store:
            (old,) = store.execute(f"SELECT ser_change FROM snaps WHERE {ONE_MODEL}").fetchone()
        execute(f"UPDATE snaps SET ser_change = ? WHERE {ONE_MODEL}", edit(old))(state)

    return change


def rewrite_file(edit):
    return lambda state: (state / STORE).write_bytes(edit((state / STORE).read_bytes()))


def beside_a_log(change):
    return lambda state: (execute("UPDATE exs SET created_at = ''")(state), change(state))


def with_fields(**fields):
    return rewrite_snapshot(lambda old: pickle.dumps(pickle.loads(old) | fields))


UNUSABLE = {
    "newer format": (with_fields(format=FORMAT + 1), "a newer release.*upgrade"),
    "newer store": (execute("PRAGMA user_version = 99"), "a newer release.*upgrade"),
    "changed data": (with_fields(data=b"\x80"), "damaged.*checksum.*Restore a backup"),
    "cut snapshot": (rewrite_snapshot(lambda old: old[:100]), "damaged.*'paced'"),
    "empty snapshot": (rewrite_snapshot(lambda old: b""), "damaged"),
    "an object": (rewrite_snapshot(lambda old: pickle.dumps(Path())), "damaged.*not plain data"),
    "no bytes": (rewrite_file(lambda old: b""), "damaged.*is empty"),
    "no bytes, and a log": (beside_a_log(rewrite_file(lambda old: b"")), "damaged.*is empty"),
    "only a log": (beside_a_log(lambda state: (state / STORE).unlink()), "damaged.*missing"),
    "half": (rewrite_file(lambda old: old[: len(old) // 8192 * 4096]), "damaged"),
    "a byte short": (rewrite_file(lambda old: old[:-1]), "damaged"),
    "not SQLite": (rewrite_file(lambda old: b"text\n" * 1000), "damaged.*not a database"),
    "a zeroed page": (rewrite_file(lambda old: old[:8192] + bytes(4096) + old[12288:]), "damaged"),
    "no progress": (execute("DELETE FROM fronts"), "damaged.*last checkpoint"),
    "no table": (execute("DROP TABLE snaps"), "damaged"),
    "one part of two": (execute("UPDATE parts SET part_count = 2"), "not a whole store"),
    "another flow": (execute("UPDATE snaps SET step_id = 'x' || step_id"), "another dataflow"),
    "a backup inside": (
        lambda state: shutil.copy(state / STORE, state / "backup.sqlite3"),
        "backup.sqlite3 does not belong",
    ),
}


@pytest.mark.parametrize("case", UNUSABLE)
def test_unusable_state_is_refused_untouched(state, case):
    spoil, message = UNUSABLE[case]
    spoil(state)
    before = files_of(state)
    with pytest.raises(StateError, match=message) as refusal, claim(state):
        pass
    assert str(state) in str(refusal.value)
    assert files_of(state) == before


@pytest.mark.parametrize("case", ["newer format", "half"])
def test_the_service_says_so_in_one_line(real_kafka, state, tmp_path, case):
    UNUSABLE[case][0](state)
    before, models = files_of(state), {"spam": {"risk": "false_positive", "target_risk": 0.1}}
    with Service(write_config(tmp_path, real_kafka, models, state={"dir": str(state)})) as service:
        assert service.process.wait(90) == 1
    (line,) = service.log.splitlines()
    assert line.startswith(f"rcps-ops: cannot use the state directory {state}: ")
    assert files_of(state) == before


@pytest.mark.parametrize("log", [b"", b"torn", bytes(5000)], ids=len)
def test_reading_changes_nothing_beside_a_log_without_a_whole_record(state, log):
    (state / WRITE_AHEAD_LOG).write_bytes(log)
    before = files_of(state)
    assert read_state(state).models
    assert files_of(state) == before


@pytest.mark.parametrize("length", [32, 33, 100, -1])
def test_a_log_that_a_crash_cut_short_gives_the_checkpoint_before(state, length):
    execute("DELETE FROM snaps")(state)
    log = state / WRITE_AHEAD_LOG
    log.write_bytes(log.read_bytes()[:length])
    before = files_of(state)
    assert read_state(state).models.keys() == read_state(FIXTURE).models.keys()
    assert files_of(state) == before
    with claim(state) as claimed:
        assert claimed.positions


def test_a_flipped_bit_is_refused_or_changes_no_snapshot(state):
    def snapshots():
        with open_store(state) as store:
            return [(step, key, pack(each)) for step, key, each in read_snapshots(store)]

    whole, expected, rng = (state / STORE).read_bytes(), snapshots(), random.Random(0)
    refused = 0
    for _ in range(200):
        data = bytearray(whole)
        # Half of them where SQLite keeps its own tables, which are a small part of the file.
        data[rng.randrange(rng.choice([32_768, len(data)]))] ^= 1 << rng.randrange(8)
        (state / STORE).write_bytes(data)
        try:
            assert snapshots() == expected
        except StateError:
            refused += 1
    assert refused


def test_a_crash_during_the_first_set_up_leaves_nothing_in_the_way(tmp_path):
    (tmp_path / "setting-up").mkdir()
    (tmp_path / "setting-up" / STORE).write_bytes(b"SQLite format 3\0")
    with claim(tmp_path) as first:
        assert first.info.is_new
    assert list(files_of(tmp_path)) == [STORE]
    with claim(tmp_path) as later:
        assert later.info == (False, first.info.created_at)


def test_a_file_in_place_of_the_directory_is_explained(tmp_path):
    (tmp_path / "state").touch()
    with pytest.raises(StateError, match="state: it is not a directory"), claim(tmp_path / "state"):
        pass
