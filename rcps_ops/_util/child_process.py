"""Child processes that end with their parent, however it ends."""

import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any


@contextmanager
def child_process(command: Sequence[str], **options: Any) -> Iterator[subprocess.Popen[str]]:
    """Run a command until the block ends, or this process does. `options` go to `Popen`.

    The child joins the process group of a watchdog, which kills that group once its input closes.
    The kernel closes it even after SIGKILL. PR_SET_PDEATHSIG would tie the child to the starting
    thread instead. The separate group also keeps Ctrl-C away, so the parent can stop in order.
    """
    watch = ["/bin/sh", "-c", "read -r line; kill -s KILL 0"]
    with (
        subprocess.Popen(watch, stdin=subprocess.PIPE, process_group=0) as watchdog,
        subprocess.Popen(
            command, stdin=subprocess.DEVNULL, text=True, process_group=watchdog.pid, **options
        ) as child,
    ):
        try:
            yield child
        finally:
            child.kill()


def run_to_end(command: Sequence[str], timeout: float) -> subprocess.CompletedProcess[str]:
    """Run a command and collect its output."""
    with child_process(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        output, errors = child.communicate(timeout=timeout)
    return subprocess.CompletedProcess(command, child.returncode, output, errors)
