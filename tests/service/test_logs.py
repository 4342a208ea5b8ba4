import json
import subprocess
import sys
from datetime import datetime

PROGRAM = """
import logging, sys, warnings
from rcps_ops.config import Config
from rcps_ops.service.logs import start_logging

models = {"m": {"risk": "false_positive", "target_risk": 0.1}}
monitoring = {"log_format": sys.argv[1], "log_level": sys.argv[2]}
start_logging(Config(kafka={"bootstrap.servers": "unused"}, models=models, monitoring=monitoring))
assert "bytewax" not in sys.modules
log = logging.getLogger("rcps_ops.example")
logging.getLogger("library").debug("a password")
log.debug("detail")
log.info("%s: update", "a\\nERROR forged\\x1b[0m")
warnings.warn("old")
try:
    1 / 0
except ZeroDivisionError:
    log.exception("failed")
"""


def log_of(*settings):
    command = [sys.executable, "-c", PROGRAM, *settings]
    return subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()


def test_every_line_of_a_json_log_is_one_entry_and_libraries_stay_quiet():
    detail, update, warning, failure = map(json.loads, log_of("json", "debug"))
    assert (detail["level"], detail["logger"]) == ("debug", "rcps_ops.example")
    assert datetime.fromisoformat(update["time"]).tzinfo
    assert update["message"] == "a\nERROR forged\x1b[0m: update"
    assert "UserWarning: old" in warning["message"]
    assert "ZeroDivisionError" in failure["exception"]


def test_a_name_cannot_forge_a_line_of_the_text_log():
    lines = log_of("text", "info")
    assert lines[0].endswith(r"INFO a\nERROR forged\x1b[0m: update")
    assert lines[-1].startswith("ZeroDivisionError")
