"""The real service in a process of its own, and an annotator to answer it."""

import json
import signal
import subprocess
import sys
from contextlib import ExitStack

from rcps_ops._util.child_process import child_process
from tests.support.waiting import wait_until


def as_toml(table, path=()):
    """Dicts become tables. JSON and TOML agree on every other value that tests use."""
    lines = [f"[{'.'.join(map(json.dumps, path))}]"] if path else []
    tables = {key: value for key, value in table.items() if isinstance(value, dict)}
    lines += [f'"{key}" = {json.dumps(value)}' for key, value in table.items() if key not in tables]
    return "\n".join(lines + [as_toml(value, (*path, key)) for key, value in tables.items()])


def write_config(directory, kafka, models, **sections):
    """A configuration for a `KafkaHelper`'s broker and topics. `sections` add to the defaults."""
    config = {
        "kafka": dict(kafka.properties),
        "topics": dict(kafka.topics),
        "state": {"dir": "state", "checkpoint_interval": "200ms"},
        "models": models,
    }
    for name, section in sections.items():
        config.setdefault(name, {}).update(section)
    directory.mkdir(exist_ok=True)
    path = directory / "rcps-ops.toml"
    path.write_text(as_toml(config) + "\n")
    return path


class Command:
    """`rcps-ops ARGUMENTS` in the background. Leaving the `with` block kills it."""

    def __init__(self, *arguments, log, **options):
        self._log, self._stack = log, ExitStack()
        output = self._stack.enter_context(log.open("w"))
        command = [sys.executable, "-m", "rcps_ops", *map(str, arguments)]
        self.process = self._stack.enter_context(
            child_process(command, stdout=output, stderr=subprocess.STDOUT, **options)
        )

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._stack.close()
        print(self.log)  # shown when the test fails

    @property
    def log(self):
        return self._log.read_text()

    def wait_until(self, condition, what, timeout=90):
        def holds():
            has_ended = self.process.poll() is not None
            result = condition()
            assert result or not has_ended, f"it ended before {what}:\n{self.log}"
            return result

        return wait_until(holds, what, timeout)

    def wait_for_log(self, text):
        self.wait_until(lambda: text in self.log, f"{text!r} in the log")

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.process.wait(90)


class Service(Command):
    def __init__(self, config, *arguments, **options):
        count = len(list(config.parent.glob("service-*.log")))
        log = config.parent / f"service-{count}.log"
        super().__init__("run", config, *arguments, log=log, **options)

    def wait_until_running(self):
        self.wait_for_log("Running")
        return self


class Annotator:
    """Answers with `truth(request)`, newest first, holding the last `lag` requests back."""

    def __init__(self, kafka, truth, lag=0):
        self._kafka, self._truth, self.lag = kafka, truth, lag
        self._tail = kafka.tail(kafka.topics["requests"])
        self._waiting = []
        self.requests = []

    def work(self):
        new = self._tail.poll_json()
        self.requests += new
        self._waiting += new
        ready = max(len(self._waiting) - self.lag, 0)
        due, self._waiting = self._waiting[:ready], self._waiting[ready:]
        names = ("model", "model_version", "event_id")
        labels = [
            {name: each[name] for name in names} | {"label": self._truth(each)} for each in due
        ]
        if labels:
            self._kafka.send(self._kafka.topics["labels"], reversed(labels))
