"""An error in any kind of step ends the process in one line."""

import subprocess
import sys

import pytest

FLOW = """
import sys

import bytewax.operators as op
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSink, TestingSource, run_main

from rcps_ops.errors import BrokerError
from rcps_ops.service.step_errors import wrap_step_errors
from rcps_ops.service.shutdown import ShutdownHandler

def passing(step_kind, item):
    if step_kind == sys.argv[1]:
        raise (KeyError if step_kind == "bug" else BrokerError)(f"no {step_kind}")
    return item

flow = Dataflow("flow")
items = op.input("in", flow, TestingSource(passing("source", ("key", 1)) for _ in range(1)))
items = op.flat_map_batch("lazy", items, lambda batch: (passing("codec", each) for each in batch))
items = op.stateful_map("state", items, lambda state, item: (state, passing("logic", item)))
items = op.inspect("inspect", items, lambda step, item: passing("bug", item))
op.output("out", items, TestingSink([]))
wrap_step_errors(flow, ShutdownHandler().fail)
run_main(flow)
"""


def run(step_kind):
    command = [sys.executable, "-c", FLOW, step_kind]
    return subprocess.run(command, capture_output=True, text=True, timeout=90)


@pytest.mark.parametrize("step_kind", ["source", "codec", "logic"])
def test_an_error_for_the_user_is_one_line(step_kind):
    ended = run(step_kind)
    assert (ended.returncode, ended.stderr) == (1, f"rcps-ops: no {step_kind}\n")


def test_a_bug_keeps_its_traceback():
    ended = run("bug")
    assert ended.returncode == 1
    assert ended.stderr.startswith("Traceback") and ended.stderr.endswith("KeyError: 'no bug'\n")
