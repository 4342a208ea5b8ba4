"""The calibrator on arrays, and the time that `--help` takes."""

import subprocess
import sys
import time
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.rig import say
from rcps_ops import Calibrator, make_risk
from tests.support.oracle import Oracle

BATCH = 10_000


def calibrator_rate(grid_size, events=3_000_000):
    rng = np.random.default_rng(0)
    scores = rng.random(events)
    truth, ids = rng.random(events) < scores, np.arange(events)
    calibrator = Calibrator(make_risk("false_positive", 0.1, grid_size=grid_size), budget=0.01)
    started = time.perf_counter()
    for start in range(0, events, BATCH):
        requests = calibrator.observe(scores[start : start + BATCH], ids[start : start + BATCH])
        calibrator.settle(requests.ids, truth[start + requests.rows])
    return events / (time.perf_counter() - started)


def oracle_rate(events=5000):
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 1000)
    oracle, started = Oracle(0.1, len(grid)), time.perf_counter()
    for score, draw, luck in rng.random((events, 3)):
        flagged = score > grid
        loss = flagged * (luck > score) if draw < 0.01 else None
        oracle.add(0.01, np.outer([1 - score, 0], flagged), 0.01, loss)
    return events / (time.perf_counter() - started)


def help_seconds():
    started = time.perf_counter()
    program = Path(sys.executable).with_name("rcps-ops")
    subprocess.run([program, "--help"], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def measure(repeats):
    rounds = [
        (oracle_rate(), *(calibrator_rate(size) for size in (1000, 2000, 20_000)))
        for _ in range(repeats)
    ]
    oracle, coarse, default, fine = np.transpose(rounds)
    say("the library, 1,000 grid points, events a second", f"{median(coarse):,.0f}")
    say("the library, against the oracle", f"{median(coarse / oracle):.0f}×")
    say("the library, ten times the grid points", f"{median(fine / default):.2f}×")
    say("rcps-ops --help", f"{median(help_seconds() for _ in range(5)):.2f} s")
