"""One plain model's throughput in this checkout and in earlier commits, turn about in one run.

python -m benchmarks.releases COMMIT...
"""

import argparse
import subprocess
import tempfile
from collections import defaultdict
from contextlib import chdir
from pathlib import Path
from statistics import median

from benchmarks.baselines import bare_loop, in_fresh_process
from benchmarks.rig import Run, fill, median_and_range, say
from rcps_ops.cli.local_broker import ApacheKafka

EVENTS = 2_000_000


def checked_out(commit, root):
    directory = Path(root, commit)
    directory.mkdir()
    archive = subprocess.check_output(["git", "archive", commit, "rcps_ops"])
    subprocess.run(["tar", "x", "-C", directory], input=archive, check=True)
    return directory


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commits", nargs="+", help="the first is the baseline")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    seconds = defaultdict(list)
    with ApacheKafka() as broker, tempfile.TemporaryDirectory() as root:
        checkouts = {commit: checked_out(commit, root) for commit in arguments.commits}
        checkouts["this checkout"] = Path.cwd()
        topic = fill(broker.properties, EVENTS)
        for _ in range(arguments.repeats):
            seconds["bare"].append(in_fresh_process(bare_loop, broker.properties, topic, EVENTS))
            for name, directory in checkouts.items():
                # `python -m rcps_ops` takes the package from the working directory.
                with chdir(directory), Run(broker.properties, topic) as run:
                    seconds[name].append(run.seconds_until("end0"))
    for name in checkouts:
        say(f"{name}, events a second", f"{EVENTS / median(seconds[name]):,.0f}")
        for baseline in ("bare", arguments.commits[0]):
            pairs = zip(seconds[baseline], seconds[name], strict=True)
            say(
                f"{name}, against {baseline}", median_and_range([base / own for base, own in pairs])
            )


if __name__ == "__main__":
    main()
