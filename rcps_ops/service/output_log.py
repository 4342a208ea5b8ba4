"""Say in plain words what the service publishes."""

import logging
import time
from collections import Counter

from rcps_ops.messages import DeadLetter, ThresholdUpdate

log = logging.getLogger(__name__)
_QUIET_SECONDS = 10.0


def describe(update: ThresholdUpdate) -> str:
    serve = f"serve threshold {update.threshold:.10g} ({update.rule})"
    if update.status == "tracking":
        return (
            f"{update.key}: {serve}. The {update.risk} served so far is at most "
            f"{update.risk_bound:.3g}, against a target of {update.target_risk:g}."
        )
    if update.status == "certified":
        return (
            f"{update.key}: {serve}. Its {update.risk} is at most {update.target_risk:g}, with "
            f"{update.confidence * 100:g}% confidence, after {update.labels:,} labels and "
            f"{update.events:,} events."
        )
    why = "warming up" if update.status == "warming_up" else "the data has drifted"
    what = "the configured threshold, which is not certified" if update.fallback else "the safe end"
    return f"{update.key}: {why}; {serve}, {what} (generation {update.generation})."


class OutputLogger:
    def __init__(self) -> None:
        self.dead_letters: Counter[str] = Counter()
        """By the topic that they came from."""
        self._quiet_until = 0.0

    def on_threshold(self, step_id: str, update: ThresholdUpdate) -> None:
        log.info("%s", describe(update))

    def on_dead_letter(self, step_id: str, letter: DeadLetter) -> None:
        self.dead_letters[letter.topic or ""] += 1
        if time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + _QUIET_SECONDS
            log.warning(
                "Dead letter no. %d, from %s, partition %s, offset %s: %r",
                self.dead_letters.total(),
                letter.topic,
                letter.partition,
                letter.offset,
                letter.reason,
            )
