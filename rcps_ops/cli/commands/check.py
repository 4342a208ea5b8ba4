"""Try a configuration against Kafka, and change nothing.

Checks the state directory, the connection, the topics, this client's rights, the stored offsets
and the latest events. Exits with 1 if the service would not work.
"""

from argparse import ArgumentParser, Namespace
from collections import Counter


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="a TOML file")


def run(arguments: Namespace) -> int:
    from rcps_ops._util.text import print_any_name
    from rcps_ops.config.loading import load_config
    from rcps_ops.service.check.run import check

    print_any_name()
    verdicts: Counter[str] = Counter()
    for finding in check(load_config(arguments.config)):
        verdicts[finding.verdict] += 1
        print(f"{finding.verdict:<4}  {finding.subject}: {finding.text}", flush=True)
    print(f"Failures: {verdicts['FAIL']}. Warnings: {verdicts['warn']}. Nothing was changed.")
    return 1 if verdicts["FAIL"] else 0
