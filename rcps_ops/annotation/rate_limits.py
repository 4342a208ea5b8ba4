"""A server's request to wait, and the headers that say for how long."""

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from email.utils import mktime_tz, parsedate_tz

from rcps_ops.errors import RcpsOpsError


class RateLimitError(RcpsOpsError):
    """The server did not carry out the call, and wants no other for `seconds`."""

    def __init__(self, message: str, seconds: float) -> None:
        super().__init__(message)
        self.seconds = seconds


def retry_after(headers: Mapping[str, str]) -> float | None:
    """The seconds to wait, or None if the headers do not say.

    >>> retry_after({"retry-after": "2"}), retry_after({"retry-after-ms": "250"})
    (2.0, 0.25)
    >>> retry_after({"retry-after": "Wed, 21 Oct 2015 07:28:00 GMT"})
    0.0
    >>> retry_after({"retry-after": "soon"}), retry_after({"retry-after": "inf"})
    (None, None)
    """
    for name, per_second in (("retry-after-ms", 1000), ("retry-after", 1)):
        with suppress(ValueError):
            number = float(headers.get(name, ""))
            if 0 <= number < math.inf:
                return number / per_second
    with suppress(ValueError, OverflowError):
        date = parsedate_tz(headers.get("retry-after", ""))
        if date:
            return max(mktime_tz(date) - time.time(), 0.0)
    return None
