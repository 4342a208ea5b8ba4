"""Turn a budget such as 500 labels an hour into a share of events. The caller has the clock."""

from dataclasses import astuple, dataclass

from rcps_ops._util.arrays import Floats

_BUCKET_SHARE = 0.08  # of one period's labels may be saved up for a burst
_WINDOW_LABELS = 4  # traffic is measured over the time that earns this many labels
_SMALLEST_SHARE = 1e-9
_SMALLEST_PART = 0.001  # for batches whose timestamps are all alike
_FEWEST_TOKENS = 0.02  # an overdrawn bucket still samples a little, so that every event counts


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
    was_full: bool = False
    newest_event_at: float = 0.0

    def grant(
        self, rate: LabelRate, events: int, now: float, timestamps: Floats | None = None
    ) -> float:
        """The share of these events to sample, paid for in advance. It is never 0.

        The risk served must count every event, so a flood lowers the share and none is skipped.
        The share follows the level of the bucket, which comes to rest at half full.
        """
        capacity = max(_BUCKET_SHARE * rate.labels, 2.0)
        earned = self._refill(rate, capacity, now)
        steady = rate.per_second / self._measure_traffic(rate, events, now)
        tokens = max(self.tokens, _FEWEST_TOKENS)
        part = 1.0 if timestamps is None else self._part_of_backlog(timestamps, now)
        # Half is kept for the next batch, unless none waits and the pauses fill the bucket.
        is_full = tokens >= capacity
        spendable = tokens if is_full and self.was_full and part > 0.5 else tokens / 2
        spendable = min(spendable, earned + tokens * part)
        self.was_full = is_full
        share = min(2 * steady * tokens / capacity, spendable / events, 1.0)
        share = max(share, _SMALLEST_SHARE)
        self.tokens -= share * events
        return share

    def _part_of_backlog(self, timestamps: Floats, now: float) -> float:
        """What part these events are of all that wait, so that the saved labels last to the end."""
        newest = float(timestamps.max())
        span = max(newest - float(timestamps.min()), newest - self.newest_event_at)
        self.newest_event_at = newest
        waiting = max(now - newest, 0)
        return max(span / (span + waiting), _SMALLEST_PART) if waiting else 1.0

    def correct(self, extra_requests: float) -> None:
        """Pay for the requests that were made beyond the grant, or get back those not made."""
        self.tokens -= extra_requests

    def _refill(self, rate: LabelRate, capacity: float, now: float) -> float:
        """Add the tokens earned since the last call, and say how many they are."""
        if not self.updated_at:
            self.updated_at = self.window_opened_at = now
        # A clock that steps back earns nothing for that step, and goes on from there.
        earned = max(now - self.updated_at, 0) * rate.per_second
        self.tokens = min(self.tokens + earned, capacity)
        self.updated_at = now
        return earned

    def _measure_traffic(self, rate: LabelRate, events: int, now: float) -> float:
        """Count these events, and give the events a second."""
        self.window_opened_at = min(self.window_opened_at, now)
        self.window_events += events
        window_start = max(_WINDOW_LABELS / rate.per_second, rate.seconds / 600)
        elapsed = now - self.window_opened_at
        if elapsed >= window_start:
            measured = self.window_events / elapsed
            # The lower of two windows ignores a single burst.
            self.events_per_second = min(measured, self.last_window_events_per_second or measured)
            self.last_window_events_per_second = measured
            self.window_opened_at = now
            self.window_events = 0.0
        return self.events_per_second or max(self.window_events, 1) / max(elapsed, window_start / 4)

    def snapshot(self) -> list[float]:
        return list(astuple(self))
