"""Set up the log of a long-running command."""

import logging

from rcps_ops.config import Config


def start_logging(config: Config) -> None:
    logging.basicConfig(
        level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s", datefmt="%F %T"
    )
    logging.getLogger("rcps_ops").setLevel(logging.INFO)
