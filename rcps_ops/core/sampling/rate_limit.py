"""Turn a budget such as 500 labels an hour into a share of events. The caller has the clock."""

from dataclasses import astuple, dataclass

_BUCKET_SHARE = 0.08  # of one period's labels may be saved up for a burst
_WINDOW_LABELS = 4  # traffic is measured over the time that earns this many labels
# The share aims high, because an event that meets an empty bucket is only skipped.
_OVERSAMPLING = 1.25
_SMALLEST_SHARE = 1e-9
_CATCH_UP_FACTOR = 4.0  # spends a half-full bucket before it overflows


@dataclass(frozen=True)
class LabelRate:
    """A budget of `labels` in every `seconds`."""

    labels: float
    seconds: float

    @property
    def per_second(self) -> float:
        return self.labels / self.seconds


@dataclass
class LabelRateLimiter:
    """A token bucket of labels, with a measure of the traffic. Fields are stored in this order."""

    tokens: float = 1.0
    updated_at: float = 0.0
    window_opened_at: float = 0.0
    window_events: float = 0.0
    events_per_second: float = 0.0
    last_window_events_per_second: float = 0.0

    def admit(self, rate: LabelRate, events: int, now: float) -> tuple[float, int]:
        """The share of these events to sample, and the most requests that they may make."""
        capacity = self._refill(rate, now)
        traffic = self._measure_traffic(rate, events, now)
        catch_up = _CATCH_UP_FACTOR if self.tokens > max(capacity / 2, 1.9) else 1.0
        return min(_OVERSAMPLING * catch_up * rate.per_second / traffic, 1.0), int(self.tokens)

    def grant(self, rate: LabelRate, events: int, now: float) -> float:
        """The share of these events to sample, paid for in advance. It is never 0.

        Tracking must count every event, so a flood lowers the share instead of meeting a limit.
        The share follows the level of the bucket, which comes to rest at half full.
        """
        capacity = self._refill(rate, now)
        steady = rate.per_second / self._measure_traffic(rate, events, now)
        share = min(2 * steady * self.tokens / capacity, self.tokens / (2 * events), 1.0)
        share = max(share, _SMALLEST_SHARE)
        self.spend(share * events)
        return share

    def _refill(self, rate: LabelRate, now: float) -> float:
        """Add the tokens earned since the last call, and give the bucket's capacity."""
        if not self.updated_at:
            self.updated_at = self.window_opened_at = now
        capacity = max(_BUCKET_SHARE * rate.labels, 2.0)
        # A clock that steps back earns nothing for that step, and goes on from there.
        earned = max(now - self.updated_at, 0) * rate.per_second
        self.tokens, self.updated_at = min(self.tokens + earned, capacity), now
        return capacity

    def _measure_traffic(self, rate: LabelRate, events: int, now: float) -> float:
        """Count these events, and give the events a second."""
        self.window_opened_at = min(self.window_opened_at, now)
        self.window_events += events
        window_start = max(_WINDOW_LABELS / rate.per_second, rate.seconds / 600)
        if (elapsed := now - self.window_opened_at) >= window_start:
            measured = self.window_events / elapsed
            # The lower of two windows ignores a single burst.
            self.events_per_second = min(measured, self.last_window_events_per_second or measured)
            self.last_window_events_per_second = measured
            self.window_opened_at, self.window_events = now, 0.0
        return self.events_per_second or max(self.window_events, 1) / max(elapsed, window_start / 4)

    def spend(self, requests: float) -> None:
        self.tokens -= requests

    def snapshot(self) -> list[float]:
        return list(astuple(self))
