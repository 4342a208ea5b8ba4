"""Seeded damage to inputs, and a process with a cap on memory to try them in."""

import os
import resource
import subprocess
import sys
from pathlib import Path

ROUNDS = int(os.environ.get("RCPS_OPS_FUZZ_ROUNDS", "1"))
"""Set the variable for a longer run than CI's. Each round has its own seed."""

_SPARE_BYTES = 768 * 2**20
_FRAGMENTS = [
    *(b"\0", b"\1", b"\xff" * 9, b"\xfe\xff\xff\xff\x0f", b"\xef\xbb\xbf", b"\xff\xfe", b"\xe9"),
    *(b'"', b",", b";", b"\t", b"\n", b"\r", b"[", b"]", b"{", b"}", b"-", b"%", b".", b"@"),
    *(b"1e999", b"NaN", b"null", b"9" * 30, b"9" * 5000, b"\\ud83d", b"[" * 80, "²٣".encode()),
]


def damaged(random, data):
    """`data` with a few spans removed, repeated or replaced."""
    for _ in range(random.choice([1, 1, 2, 4])):
        start = random.randrange(len(data) + 1)
        end = start + random.choice([0, 1, 1, 2, 8, 40])
        choices = [b"", data[start:end] * 3, random.randbytes(1), random.choice(_FRAGMENTS)]
        data = data[:start] + random.choice(choices) + data[end:]
    return data


def cap_memory():
    """From now on, an allocation fails if the process has grown by more than `_SPARE_BYTES`."""
    pages = int(Path("/proc/self/statm").read_text().split()[0])
    most = pages * resource.getpagesize() + _SPARE_BYTES
    resource.setrlimit(resource.RLIMIT_AS, (most, most))


def run_capped(*functions):
    """Call these functions of one module in a new process, so that a crash fails one test."""
    calls = "; ".join(f"module.{function.__name__}()" for function in functions)
    program = (
        f"import {functions[0].__module__} as module, {__name__} as harness; "
        f"harness.cap_memory(); {calls}"
    )
    done = subprocess.run(
        [sys.executable, "-X", "faulthandler", "-c", program],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"MALLOC_ARENA_MAX": "1"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr[-4000:]
