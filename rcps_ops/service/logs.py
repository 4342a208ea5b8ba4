"""Set up the log of a long-running command."""

import json
import logging
from datetime import UTC, datetime

from rcps_ops._util.text import printable
from rcps_ops.config import Config


class _TextLines(logging.Formatter):
    def __init__(self) -> None:
        super().__init__("%(asctime)s %(levelname)s %(message)s", datefmt="%F %T")

    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        # A model's name must not be able to forge a line. Tracebacks are added after this.
        return printable(super().formatMessage(record))


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)


def start_logging(config: Config) -> None:
    settings = config.monitoring
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines() if settings.log_format == "json" else _TextLines())
    level = logging.getLevelNamesMapping()[settings.log_level.upper()]
    # Libraries stay at warnings, since their debugging output can hold credentials.
    logging.basicConfig(level=max(level, logging.WARNING), handlers=[handler])
    logging.getLogger("rcps_ops").setLevel(level)
    logging.captureWarnings(True)
