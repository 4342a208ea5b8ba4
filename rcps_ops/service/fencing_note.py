"""A note in the state directory on why the service has no fencing.

`check` reads it, since trying the transactional id itself would fence a running service.
"""

from contextlib import suppress
from pathlib import Path

_NAME = "without-fencing.txt"


def note_fencing_problem(directory: Path, problem: str | None) -> None:
    with suppress(OSError):  # The log has it too, and a checkpoint reports a full disk.
        if problem is None:
            (directory / _NAME).unlink(missing_ok=True)
        else:
            (directory / _NAME).write_text(problem, encoding="utf-8")


def noted_fencing_problem(directory: Path) -> str | None:
    try:
        return (directory / _NAME).read_text(encoding="utf-8", errors="replace")
    except OSError:
        return None
