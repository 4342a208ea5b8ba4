"""What many open requests cost: for each label, for a checkpoint, and in memory.

python -m benchmarks.open_requests
"""

import pickle
import sqlite3
import tempfile
import time
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil

from rcps_ops import Calibrator, make_risk
from rcps_ops.core.state.packing import pack

BATCH, TIMED_BATCHES = 1000, 200


def seconds_of_checkpoint(calibrator):
    """As Bytewax takes one: a snapshot, pickled and committed to SQLite."""
    with tempfile.TemporaryDirectory() as directory:
        with closing(sqlite3.connect(Path(directory, "state"))) as store, store:
            store.execute("PRAGMA journal_mode = WAL")
            store.execute("CREATE TABLE snapshots (state BLOB)")
            start = time.process_time()
            state = pickle.dumps(pack(calibrator.snapshot()))
            store.execute("INSERT INTO snapshots VALUES (?)", [state])
        return time.process_time() - start, len(state)


def measure(mode, open_requests):
    """Labels come in random order, so that each batch of them is spread over all the requests."""
    rng = np.random.default_rng(0)
    memory = psutil.Process().memory_info().rss
    calibrator = Calibrator(
        make_risk("recall", at_least=0.9), policy="all", mode=mode, max_pending=2 * open_requests
    )
    for _ in range(open_requests // BATCH):
        calibrator.observe(rng.random(BATCH))
    memory = psutil.Process().memory_info().rss - memory
    waiting = np.arange(open_requests)
    start = time.process_time()
    for _ in range(TIMED_BATCHES):
        places = np.unique(rng.integers(open_requests, size=BATCH))
        calibrator.settle(waiting[places], rng.random(len(places)) < 0.5)
        waiting[places] = calibrator.observe(rng.random(len(places))).ids
    per_label = (time.process_time() - start) / calibrator.progress.labels
    seconds, stored = seconds_of_checkpoint(calibrator)
    return per_label, seconds, stored / open_requests, memory / open_requests


def main():
    warnings.simplefilter("ignore", RuntimeWarning)  # the labels are random, which is noticed
    for mode in ("certify", "track"):
        few = measure(mode, 10_000)[0]
        many, seconds, stored, memory = measure(mode, 1_000_000)
        print(
            f"{mode}: with a million open, a label costs {many / few:.2f} times what it does with "
            f"10,000 ({1 / many:,.0f} labels a second). A checkpoint takes {seconds:.2f} s. "
            f"A request takes {memory:.0f} bytes of memory and {stored:.0f} stored."
        )


if __name__ == "__main__":
    main()
