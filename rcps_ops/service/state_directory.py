"""Make the state directory ready for Bytewax: locked, checked, and set up if it is new."""

import fcntl
import os
import shutil
import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from rcps_ops.core.state.packing import DamagedStateError
from rcps_ops.dataflow.state import recovery_store
from rcps_ops.errors import StateError
from rcps_ops.io.kafka.commits import Positions

_FENCING_NOTE = "without-fencing.txt"


class StateInfo(NamedTuple):
    """Whether this run created the store, and its Unix time of creation."""

    is_new: bool
    created_at: float


class LockedState(NamedTuple):
    """A state directory that this process holds, with the offsets of its last checkpoint."""

    info: StateInfo
    positions: Positions


@contextmanager
def claim(directory: Path) -> Iterator[LockedState]:
    """Hold the directory for this process alone. One that is refused is left as it was."""
    with ExitStack() as stack:
        try:
            directory.mkdir(parents=True, exist_ok=True)
            handle = os.open(directory, os.O_RDONLY)
            stack.callback(os.close, handle)
            _lock(handle)
            claimed = _prepare(directory)
            os.fsync(handle)
        except FileExistsError:
            raise StateError(
                f"cannot keep the state in {directory}: it is not a directory"
            ) from None
        except BlockingIOError:
            raise StateError(
                f"another service is using the state directory {directory}: stop it, "
                "or use --processes to run several processes"
            ) from None
        except (OSError, sqlite3.Error, StateError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            raise StateError(f"cannot use the state directory {directory}: {cause}") from None
        yield claimed


@contextmanager
def open_for_reading(directory: Path) -> Iterator[sqlite3.Connection]:
    """A read-only view of the last checkpoint, whether or not a service is running."""
    if is_locked(directory):
        uri = f"{(directory / recovery_store.STORE).absolute().as_uri()}?mode=ro"
        with closing(sqlite3.connect(uri, uri=True)) as store:
            store.execute("BEGIN")  # one transaction, so that all reads see the same checkpoint
            yield store
    else:
        with recovery_store.open_store(directory) as store:
            yield store


def is_locked(directory: Path) -> bool:
    """Whether a service is running on the directory."""
    handle = os.open(directory, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        os.close(handle)
    return False


def note_fencing_problem(directory: Path, problem: str | None) -> None:
    """Leave word for `check`, which would fence a running service if it tried the id itself."""
    with suppress(OSError):  # The log has it too, and a checkpoint reports a full disk.
        if problem is None:
            (directory / _FENCING_NOTE).unlink(missing_ok=True)
        else:
            (directory / _FENCING_NOTE).write_text(problem, encoding="utf-8")


def noted_fencing_problem(directory: Path) -> str | None:
    try:
        return (directory / _FENCING_NOTE).read_text(encoding="utf-8", errors="replace")
    except OSError:
        return None


def _lock(handle: int) -> None:
    """The kernel drops this lock however the process ends."""
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        time.sleep(0.2)  # `rcps-ops status` holds it for an instant, to see whether we run
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _prepare(directory: Path) -> LockedState:
    names = {path.name for path in directory.iterdir()}
    # Bytewax would take any such file for a part of the store.
    strays = sorted(name for name in names - {recovery_store.STORE} if name.endswith(".sqlite3"))
    if strays:
        raise StateError(f"{strays[0]} does not belong in it: move it elsewhere")
    if not os.access(directory, os.W_OK):
        raise StateError("this user may not write to it")
    is_new = recovery_store.STORE not in names
    if is_new:
        if recovery_store.WRITE_AHEAD_LOG in names:
            raise DamagedStateError(f"{recovery_store.STORE} is missing, though its log is there")
        _set_up(directory)
    with recovery_store.open_store(directory) as stored:
        positions = {
            (topic, partition): offset
            for _, _, state in recovery_store.read_snapshots(stored)  # to read one is to check it
            for topic, offsets in state.get("offsets", {}).items()
            for partition, offset in offsets.items()
        }
        resume_epoch = recovery_store.resume_epoch(stored)
        created_at = recovery_store.created_at(stored)
    _drop_unfinished_checkpoint(directory, resume_epoch)
    return LockedState(StateInfo(is_new, created_at), positions)


def _set_up(directory: Path) -> None:
    """The store appears whole or not at all, so a crash cannot leave half of one."""
    from bytewax.recovery import init_db_dir  # `check` uses this module without Bytewax

    staging = directory / "setting-up"
    shutil.rmtree(staging, ignore_errors=True)
    staging.mkdir()
    init_db_dir(staging, 1)
    (staging / recovery_store.STORE).rename(directory / recovery_store.STORE)
    staging.rmdir()


def _drop_unfinished_checkpoint(directory: Path, resume_epoch: int) -> None:
    """Bytewax skips these snapshots, but keeps them and uses their epoch's number again.

    After a second crash it would load one beside older offsets, and count its events twice.
    """
    with closing(sqlite3.connect(directory / recovery_store.STORE)) as stored, stored:
        stored.execute("DELETE FROM snaps WHERE snap_epoch >= ?", (resume_epoch,))
