"""Read Bytewax's recovery store, an SQLite file, without Bytewax and without changing a byte."""

import io
import pickle
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NoReturn

from rcps_ops.core.state.packing import DamagedStateError, NewerStateError, unpack
from rcps_ops.errors import StateError

STORE = "part-0.sqlite3"
WRITE_AHEAD_LOG = f"{STORE}-wal"
FLOW_ID = "rcps_ops"
_SCHEMA_VERSION = 5  # Bytewax 0.21
_LOG_HEADER_BYTES = 32


class _PlainUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> NoReturn:
        raise pickle.UnpicklingError(f"it names {module}.{name}, and is not plain data")


@contextmanager
def open_store(directory: Path) -> Iterator[sqlite3.Connection]:
    """A checked, read-only view of a store that no service is writing."""
    path = directory / STORE
    log = directory / WRITE_AHEAD_LOG
    # SQLite takes an empty file for a new database, and deletes its log.
    if not path.stat().st_size:
        raise DamagedStateError(f"{STORE} is empty")
    try:
        with ExitStack() as stack:
            # An ordinary reader would create the log, and rebuild its index.
            has_log = log.exists() and log.stat().st_size > _LOG_HEADER_BYTES
            index = directory / f"{STORE}-shm"
            if has_log and not index.exists():
                index.touch()
                stack.callback(index.unlink)
            options = "readonly_shm=1" if has_log else "immutable=1"
            uri = f"{path.absolute().as_uri()}?mode=ro&{options}"
            store = stack.enter_context(closing(sqlite3.connect(uri, uri=True)))
            _check_file(store, path.stat().st_size)
            yield store
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise DamagedStateError(f"SQLite cannot read {STORE}: {error}") from None


def _check_file(store: sqlite3.Connection, size: int) -> None:
    (verdict,) = store.execute("PRAGMA integrity_check(1)").fetchone()
    if verdict != "ok":
        raise DamagedStateError(f"{STORE} fails SQLite's check: {verdict.splitlines()[-1]}")
    if size % store.execute("PRAGMA page_size").fetchone()[0]:
        raise DamagedStateError(f"{STORE} is cut short")
    (version,) = store.execute("PRAGMA user_version").fetchone()
    if version > _SCHEMA_VERSION:
        raise NewerStateError("store version", version, _SCHEMA_VERSION)
    parts = store.execute("SELECT part_index, part_count FROM parts").fetchall()
    if version < _SCHEMA_VERSION or parts != [(0, 1)]:
        raise DamagedStateError(f"{STORE} is not a whole store of this service")
    (committed,) = store.execute("SELECT MAX(commit_epoch) FROM commits").fetchone()
    if committed is not None and resume_epoch(store) <= committed:
        raise DamagedStateError(f"{STORE} has lost the record of its last checkpoint")


def resume_epoch(store: sqlite3.Connection) -> int:
    """The first epoch that some process of the last run did not finish, as Bytewax finds it."""
    runs = "SELECT ex_num, worker_count, resume_epoch FROM exs ORDER BY ex_num DESC"
    run, workers, first = store.execute(runs).fetchone() or (0, 1, 1)
    reported, slowest = store.execute(
        "SELECT COUNT(*), MIN(worker_frontier) FROM fronts WHERE ex_num = ?", (run,)
    ).fetchone()
    return int(first if reported < workers else max(slowest, first))


def created_at(store: sqlite3.Connection) -> float:
    return float(store.execute("SELECT strftime('%s', created_at) FROM parts").fetchone()[0] or 0)


def read_snapshots(store: sqlite3.Connection) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """The step, key and state of each snapshot from which a service would go on."""
    rows = store.execute(
        "SELECT step_id, state_key, ser_change, MAX(snap_epoch) FROM snaps "
        "WHERE snap_epoch < ? GROUP BY step_id, state_key",
        (resume_epoch(store),),
    )
    for step, key, pickled, _ in rows:
        if not step.startswith(f"{FLOW_ID}."):
            raise StateError(f"it belongs to another dataflow, with a step {step!r}")
        try:
            snapshot = pickled and _PlainUnpickler(io.BytesIO(pickled)).load()
        except Exception as error:  # damaged pickles raise almost anything
            raise DamagedStateError(f"the snapshot of {key!r} cannot be read: {error}") from None
        if snapshot is not None:
            yield step, key, unpack(snapshot)
