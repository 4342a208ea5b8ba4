"""The directory that holds Bytewax's recovery store."""

from pathlib import Path

from bytewax.recovery import init_db_dir


def prepare(directory: Path) -> bool:
    """Set up the store if there is none, and say whether it is new."""
    directory.mkdir(parents=True, exist_ok=True)
    if any(directory.glob("*.sqlite3")):
        return False
    init_db_dir(directory, 1)
    return True
