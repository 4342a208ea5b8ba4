"""What operators send through the control topic."""

import math
from dataclasses import dataclass
from typing import Annotated

import msgspec

from rcps_ops.core.proof.control.restraint import Pin
from rcps_ops.dataflow.processor.inputs import Reset

LONGEST_REASON = 300
_YEAR_9000 = 2.2e11


@dataclass(frozen=True)
class PinCommand:
    """Pins the threshold with this key, or releases it if `threshold` is None.

    `until` is a Unix time and not a duration, so a replay ends the pin at the same moment.
    """

    key: str
    threshold: float | None
    reason: Annotated[str, msgspec.Meta(max_length=LONGEST_REASON)] = ""
    until: Annotated[float, msgspec.Meta(gt=0, lt=_YEAR_9000)] | None = None

    def pin_at(self, now: float) -> Pin | None:
        until = math.inf if self.until is None else self.until
        if self.threshold is None or until <= now:
            return None
        return Pin(self.threshold, self.reason, until)


Command = Reset | PinCommand


def read_command(value: bytes) -> Command:
    """Raises `ValueError` for anything else."""
    try:
        fields = msgspec.json.decode(value, type=dict)
        if "threshold" in fields:
            return msgspec.convert(fields, PinCommand)
        return msgspec.convert(fields, Reset)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise ValueError(str(error)) from None
