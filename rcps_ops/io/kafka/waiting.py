"""Wait in a way that also works under gevent.

There a wait inside librdkafka holds up every request, and a wait on a lock is not ended by one of
librdkafka's threads. `time.sleep` has neither fault, whether gevent has patched it or not.
"""

import math
import time
from collections.abc import Callable

_FIRST_PAUSE = 0.0005
LONGEST_PAUSE = 0.01


def wait_until(condition: Callable[[], object], timeout: float | None = None) -> bool:
    """Say whether `condition` came true within `timeout` seconds. None sets no limit."""
    deadline = math.inf if timeout is None else time.monotonic() + timeout
    pause = _FIRST_PAUSE
    while not condition():
        if time.monotonic() >= deadline:
            return False
        time.sleep(pause)
        pause = min(2 * pause, LONGEST_PAUSE)
    return True
