"""Look at a service as its operator does: over HTTP, and with the command line."""

import io
import json
import re
from contextlib import closing, redirect_stderr, redirect_stdout
from http.client import HTTPConnection
from typing import NamedTuple

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from rcps_ops._util.ports import free_port, is_listening
from rcps_ops.cli import main
from tests.support.needs import CHECKOUT

HOSTILE_NAME = 'x[bold]"}\\ 1\n\x1b[2J%s[/é'
"""Markup, a way out of a metric's label, a new line, an escape sequence and a format."""


def two_free_ports():
    """Neighbours, as `--processes 2` takes them."""
    while is_listening((port := free_port()) + 1):
        pass
    return port, port + 1


def get(port, path):
    """The status and text of a route on loopback. The status is 0 if nothing answers."""
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()
        except ConnectionError:
            return 0, ""


def scrape(*ports):
    """Gives a function from a metric's name and some of its labels to the values that match."""
    samples = [
        sample
        for port in ports
        for family in text_string_to_metric_families(get(port, "/metrics")[1])
        for sample in family.samples
    ]
    return lambda name, **labels: [
        each.value
        for each in samples
        if each.name == name and labels.items() <= each.labels.items()
    ]


class Result(NamedTuple):
    code: int
    out: str
    err: str


def command(*arguments):
    """Run `rcps-ops ARGUMENTS` in this process."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        code = main(list(map(str, arguments)))
    return Result(code, out.getvalue(), err.getvalue())


def models_of(config):
    """What `status --json` says of each model, by key."""
    result = command("status", config, "--json")
    assert result.code == 0, result.err
    return {
        "@".join(filter(None, (each["model"], each["model_version"]))): each
        for each in json.loads(result.out)["models"]
    }


def calibrated_events(model, count, first=0, **fields):
    """The paper's simulation, with the truth as each event's payload."""
    rng = np.random.default_rng(first)
    scores = rng.random(count)
    truths = rng.random(count) < scores
    return [
        {"model": model, "event_id": first + at, "score": score, "payload": truth, **fields}
        for at, (score, truth) in enumerate(zip(scores.tolist(), truths.tolist(), strict=True))
    ]


def examples(page, language):
    """The code blocks of a page in docs/."""
    text = (CHECKOUT / "docs" / page).read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
