"""Waiting for a condition, so that no test depends on the machine's speed."""

import time


def wait_until(condition, what, timeout=90):
    """Call `condition` until its result is true, and return that result."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout} s in vain for: {what}")
        time.sleep(0.05)
    return result
