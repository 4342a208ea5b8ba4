"""`rcps-ops replay` on a large CSV file, against reading the same file with pandas.

Run it with `python -m benchmarks.replay_speed`. Times are CPU time, as medians over the repeats.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

WRITE = """
import sys, numpy as np, pandas as pd
rng, rows = np.random.default_rng(0), int(sys.argv[2])
scores = rng.random(rows)
frame = pd.DataFrame({"score": scores, "label": (rng.random(rows) < scores).astype(int)})
frame.to_csv(sys.argv[1] + "/score-and-label.csv", index=False)
frame.insert(0, "id", [f"event-{row}" for row in range(rows)])
frame.insert(1, "time", pd.date_range("2025-01-01", periods=rows, freq="s"))
frame.to_csv(sys.argv[1] + "/with-id-and-time.csv", index=False)
"""
TIMED = "; start = time.process_time(); {}; print(time.process_time() - start)"
PANDAS = "import sys, time, pandas" + TIMED.format("pandas.read_csv(sys.argv[1])")
LOAD = (
    "import sys, time, pathlib, rcps_ops; from rcps_ops.io.datasets import load_labelled"
    "; risk = rcps_ops.make_risk('false_positive', 0.1)"
) + TIMED.format("load_labelled(pathlib.Path(sys.argv[1]), risk)")
REPLAY = ["-m", "rcps_ops", "replay", "--risk", "false_positive", "--target-risk", "0.1"]


def run(*arguments):
    """A Python process's CPU seconds, its peak memory in MB, and what it printed.

    A child's peak starts at its parent's size, so this process imports nothing large.
    """
    with subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed")
    unit = 1 if sys.platform == "darwin" else 1024
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit / 1e6, output


def measure(repeats, rows=1_000_000):
    def median(values):
        return sorted(values)[repeats // 2]

    with tempfile.TemporaryDirectory() as folder:
        run("-c", WRITE, folder, str(rows))
        for path in sorted(Path(folder).iterdir()):
            rounds = [
                (run("-c", PANDAS, path), run("-c", LOAD, path), run(*REPLAY, path))
                for _ in range(repeats)
            ]
            pandas, _, replay = zip(*rounds, strict=True)
            print(f"{path.name}, {rows:,} rows, {path.stat().st_size / 1e6:.0f} MB")
            for name, runs in (("pandas", pandas), ("replay", replay)):
                seconds, memory = (median(each[field] for each in runs) for field in (0, 1))
                print(f"  {name}, the whole process: {seconds:.2f} s, {memory:.0f} MB")
            for name, ratios in {
                "replay over the pandas process": (r[0] / p[0] for p, _, r in rounds),
                "replay over read_csv alone": (r[0] / float(p[2]) for p, _, r in rounds),
                "loading over read_csv alone": (float(x[2]) / float(p[2]) for p, x, _ in rounds),
            }.items():
                print(f"  {name}: {median(ratios):.1f}×")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    measure(options.repeats, options.rows)
