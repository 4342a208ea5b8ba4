"""Say in plain words what the service publishes."""

import logging
import time
from collections import Counter
from collections.abc import Mapping

from rcps_ops._util.text import printable
from rcps_ops.config.models import ModelConfig, find_model
from rcps_ops.core.risks.base import Risk
from rcps_ops.dataflow.processor.updates import ExplainedUpdate
from rcps_ops.messages import DeadLetter, ThresholdUpdate
from rcps_ops.messages.titles import title_of
from rcps_ops.presentation.wording import (
    exact_percent,
    limit_text,
    measure_name,
    percent,
    threshold_text,
    time_text,
)

log = logging.getLogger(__name__)
_QUIET_SECONDS = 10.0


def describe(update: ThresholdUpdate, risk: Risk) -> str:
    subject = title_of(update)
    serve = f"serve threshold {threshold_text(update.threshold)} ({update.rule})"
    if update.held_by is not None:
        held = "pinned" if update.held_by == "pin" else "held by a limit"
        return f"{subject}: {held}; {serve}, with no guarantee (generation {update.generation})."
    scope = ""
    if update.excluded_share is not None:
        scope = f" This covers answered events only ({percent(update.excluded_share)} left out)."
    if update.status == "tracking":
        bound = update.settled_risk_bound
        if bound is None or bound == 1:
            return f"{subject}: tracking; {serve} (generation {update.generation})."
        reach = "the oldest open request"
        if update.settled_until is not None:
            reach = time_text(update.settled_until.timestamp())
        return (
            f"{subject}: {serve}. Up to {reach}, the {measure_name(risk)} served was "
            f"{limit_text(risk, bound)}, with {exact_percent(update.confidence)} confidence.{scope}"
        )
    if update.status == "certified":
        return (
            f"{subject}: {serve}. Its {measure_name(risk)} is {limit_text(risk)}, with "
            f"{exact_percent(update.confidence)} confidence, after {update.labels:,} labels and "
            f"{update.events:,} events.{scope}"
        )
    why = "warming up" if update.status == "warming_up" else "the data has drifted"
    what = "the configured threshold, which is not certified" if update.fallback else "the safe end"
    return f"{subject}: {why}; {serve}, {what} (generation {update.generation})."


class OutputLogger:
    """Logs every threshold with its reason, and at most one dead letter in ten seconds."""

    def __init__(self, models: Mapping[str, ModelConfig]) -> None:
        self._models = models
        self.dead_letters: Counter[str] = Counter()
        """By the topic that they came from."""
        self._quiet_until = 0.0

    def on_threshold(self, step_id: str, update: ThresholdUpdate) -> None:
        # The message has only the risk, and the configuration has the user's name for it.
        model = find_model(self._models, update.model)
        if not (model and isinstance(update, ExplainedUpdate)):
            return
        change = update.change
        has_retreated = change.is_safe_end and change.previous not in (None, change.threshold)
        level = logging.WARNING if has_retreated or change.held_by else logging.INFO
        text = describe(update, model.all_thresholds[update.name].risk)
        log.log(level, "%s Why: %s", text, printable(change.reason))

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
