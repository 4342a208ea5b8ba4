"""Turn "so many labels an hour" into a share of events, and a cap. The caller brings the clock.

A token bucket sets the cap, so no burst or backlog can overspend. The share aims a little high,
because an event that meets an empty bucket is merely passed over, before its coin is tossed.
"""

from dataclasses import dataclass

_BUCKET_SHARE = 0.08  # of one period's labels
_WINDOW_LABELS = 4  # traffic is measured over the time that earns this many labels
_AIM = 1.25


@dataclass(frozen=True)
class Rate:
    labels: float
    seconds: float

    @property
    def per_second(self) -> float:
        return self.labels / self.seconds


class Pacer:
    def __init__(self, state: list[float] | None = None) -> None:
        self._tokens, self._time, self._opened, self._events, self._traffic, self._last = state or [
            1.0,
            0.0,
            0.0,
            0.0,
            0.0,
            0.0,
        ]

    def admit(self, rate: Rate, events: int, now: float) -> tuple[float, int]:
        """The share of these events to ask about, and the most requests that they may make."""
        if not self._time:
            self._time = self._opened = now
        bucket = max(_BUCKET_SHARE * rate.labels, 2.0)
        # A clock that steps back earns nothing for that step, and goes on from there.
        self._tokens = min(self._tokens + max(now - self._time, 0) * rate.per_second, bucket)
        self._time, self._opened = now, min(self._opened, now)
        self._events += events
        window = max(_WINDOW_LABELS / rate.per_second, rate.seconds / 600)
        if now - self._opened >= window:
            measured = self._events / (now - self._opened)
            # The lower of two windows ignores a single burst.
            self._traffic, self._last = min(measured, self._last or measured), measured
            self._opened, self._events = now, 0.0
        traffic = self._traffic or max(self._events, 1) / max(now - self._opened, window / 4)
        hurry = 4.0 if self._tokens > max(bucket / 2, 1.9) else 1.0
        return min(_AIM * hurry * rate.per_second / traffic, 1.0), int(self._tokens)

    def spend(self, requests: int) -> None:
        self._tokens -= requests

    def snapshot(self) -> list[float]:
        return [self._tokens, self._time, self._opened, self._events, self._traffic, self._last]
