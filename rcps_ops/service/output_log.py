"""Say in plain words what the service publishes."""

import logging
import time
from collections import Counter

from rcps_ops.messages import DeadLetter, ThresholdUpdate
from rcps_ops.service.wording import percent, rounded_up, title_of

log = logging.getLogger(__name__)
_QUIET_SECONDS = 10.0


def describe(update: ThresholdUpdate) -> str:
    subject, serve = title_of(update), f"serve threshold {update.threshold:.10g} ({update.rule})"
    confidence = f"with {update.confidence * 100:g}% confidence"
    scope = ""
    if update.excluded_share is not None:
        scope = f" This covers answered events only ({percent(update.excluded_share)} left out)."
    if update.status == "tracking":
        if update.risk_bound in (None, 1):
            return f"{subject}: tracking; {serve} (generation {update.generation})."
        bound = rounded_up(update.risk_bound or 0, update.target_risk)
        return (
            f"{subject}: {serve}. The {update.risk} served so far is at most {bound:g}, "
            f"{confidence}, against a target of {update.target_risk:g}.{scope}"
        )
    if update.status == "certified":
        return (
            f"{subject}: {serve}. Its {update.risk} is at most {update.target_risk:g}, "
            f"{confidence}, after {update.labels:,} labels and {update.events:,} events.{scope}"
        )
    why = "warming up" if update.status == "warming_up" else "the data has drifted"
    what = "the configured threshold, which is not certified" if update.fallback else "the safe end"
    return f"{subject}: {why}; {serve}, {what} (generation {update.generation})."


class OutputLogger:
    """Logs every threshold, and at most one dead letter in ten seconds."""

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
