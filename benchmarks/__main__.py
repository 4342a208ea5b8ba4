"""The speed benchmarks, on Apache Kafka. benchmarks/README.md has the method."""

import argparse
import subprocess
import sys

from benchmarks import calls, formats, latency, library, scale, soak, throughput
from rcps_ops.cli.local_broker import ApacheKafka

PARTS = ("library", "calls", "formats", "replay", "service", "scale", "soak")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    parts = [arguments.only] if arguments.only else PARTS
    if "library" in parts:
        library.measure(arguments.repeats)
    if "calls" in parts:
        calls.measure()
    if "formats" in parts:
        with ApacheKafka() as broker:
            formats.measure(broker.properties, arguments.repeats)
    if "replay" in parts:
        # In a small process of its own, since a child's peak memory starts at its parent's size.
        command = ["-m", "benchmarks.replay_speed", "--repeats", str(arguments.repeats)]
        subprocess.run([sys.executable, *command], check=True)
    if "service" in parts:
        with ApacheKafka() as broker:
            rate = throughput.measure(broker.properties, arguments.repeats)
            for share in (0.5, 0.1):
                latency.measure(broker.properties, share * rate)
            latency.measure_idle(broker.properties)
    if "scale" in parts:
        with ApacheKafka() as broker:
            scale.measure(broker.properties)
    if "soak" in parts:
        with ApacheKafka() as broker:
            soak.measure(broker.properties, arguments.repeats)


if __name__ == "__main__":
    main()
