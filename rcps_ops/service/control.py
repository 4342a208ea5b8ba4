"""Ask a running service, through Kafka, to reset, pin or release thresholds."""

import time
from collections.abc import Callable, Iterator, Sequence

import msgspec

from rcps_ops._util.text import printable
from rcps_ops.config import Config
from rcps_ops.config.models import ModelConfig, find_model
from rcps_ops.core.proof.control.restraint import check_pin
from rcps_ops.dataflow.own_topics import create_with_one_partition
from rcps_ops.dataflow.processor.commands import LONGEST_REASON, Command, PinCommand
from rcps_ops.dataflow.processor.inputs import Reset
from rcps_ops.errors import ConfigError, RcpsOpsError
from rcps_ops.io.kafka.admin import TIMEOUT, KafkaAdmin
from rcps_ops.io.kafka.published import read_published
from rcps_ops.io.kafka.writing import Writer
from rcps_ops.io.serialization import make_codec
from rcps_ops.messages import ThresholdUpdate, model_key, split_key
from rcps_ops.messages.titles import title_of
from rcps_ops.presentation.wording import listed, threshold_text

_POLL_SECONDS = 0.5


class Control:
    """Sends one kind of command, named by `verb`, and waits up to `timeout` for its effect."""

    def __init__(self, config: Config, verb: str, timeout: float) -> None:
        self._config = config
        self._verb = verb
        self._timeout = timeout
        self._admin = KafkaAdmin(config.kafka)
        self._codec = make_codec(config)

    def _model(self, name: str) -> ModelConfig:
        model = find_model(self._config.models, name)
        if model is None:
            sections = ", ".join(map(repr, self._config.models))
            raise ConfigError(f"the model {name!r} has no configuration: there are {sections}")
        return model

    def has_segments(self, update: ThresholdUpdate) -> bool:
        return bool(self._model(update.model).segments)

    def _published(self) -> dict[str, ThresholdUpdate]:
        return read_published(self._admin, self._config.topics.thresholds, self._codec)

    def choose(self, key: str, name: str | None, segment: str | None) -> list[ThresholdUpdate]:
        """The published thresholds of a model or of one version.

        `name` and `segment` narrow the choice. An empty one selects the thresholds that have none.
        """
        model_name = split_key(key)[0]
        model = self._model(model_name)
        self._admin.connect(min(self._config.service.outage_timeout, TIMEOUT))
        # The topic keeps thresholds that have left the configuration, and no service has those.
        updates = [
            update
            for update in self._published().values()
            if update.model == model_name and _is_configured(model, update)
        ]
        if not updates:
            topic = self._config.topics.thresholds
            raise RcpsOpsError(f"nothing to {self._verb}: {topic} has no threshold for {key!r}")
        if key != model_name:
            updates = self._narrow(updates, _version_key, key, "for")
        if name is not None:
            updates = self._narrow(updates, lambda each: each.name or "", name, "named")
        if segment is not None:
            words = "for the segment"
            updates = self._narrow(updates, lambda each: each.segment or "", segment, words)
        # In track a segment starts from the overall threshold, so that one is reset first.
        return sorted(updates, key=lambda at: (_version_key(at), at.segment or "", at.name or ""))

    def _narrow(
        self,
        updates: list[ThresholdUpdate],
        part: Callable[[ThresholdUpdate], str],
        wanted: str,
        words: str,
    ) -> list[ThresholdUpdate]:
        chosen = [update for update in updates if part(update) == wanted]
        if chosen:
            return chosen
        others = [repr(each) for each in sorted(set(map(part, updates))) if each]
        only = f", only {listed(others)}" if others else ""
        raise RcpsOpsError(
            f"nothing to {self._verb}: there is no threshold {words} {wanted!r}{only}"
        )

    def choose_one(self, key: str, name: str | None, segment: str | None) -> ThresholdUpdate:
        """A value suits one threshold, since versions and risks each have their own scale."""
        updates = self.choose(key, name, segment or "")
        updates = [each for each in updates if _version_key(each) == key] or updates
        updates = [each for each in updates if each.name == name] or updates
        if len(updates) > 1:
            raise ConfigError(
                f"{key!r} has the thresholds {listed(list(map(title_of, updates)))}: "
                "choose one, with name@version or --name"
            )
        return updates[0]

    def reset(self, updates: list[ThresholdUpdate]) -> Iterator[ThresholdUpdate]:
        """Gives each threshold as its next generation is published."""
        self._send([Reset(update.key, update.generation) for update in updates])
        return self._wait(updates, "reset", lambda old, new: new.generation > old.generation)

    def pin(
        self, update: ThresholdUpdate, threshold: float, reason: str, until: float | None
    ) -> ThresholdUpdate:
        own = self._model(update.model).all_thresholds[update.name]
        check_pin(own, threshold)
        if not reason.strip() or len(reason) > LONGEST_REASON:
            raise ConfigError(f"give a reason of 1 to {LONGEST_REASON} characters")

        def is_pinned(old: ThresholdUpdate, new: ThresholdUpdate) -> bool:
            may_be_limited = own.max_flagged_share is not None and new != old
            return new.held_by == "pin" and (new.threshold == threshold or may_be_limited)

        reason = reason.strip().encode(errors="backslashreplace").decode()[:LONGEST_REASON]
        self._send([PinCommand(update.key, threshold, reason, until)])
        return next(self._wait([update], "pinned", is_pinned))

    def unpin(self, updates: list[ThresholdUpdate]) -> Iterator[ThresholdUpdate]:
        """It also takes back a pin that the service has not yet read."""
        self._send([PinCommand(update.key, None) for update in updates])
        pinned = [update for update in updates if update.held_by == "pin"]
        return self._wait(pinned, "released", lambda _, new: new.held_by != "pin")

    def _send(self, commands: Sequence[Command]) -> None:
        topic = self._config.topics.control
        create_with_one_partition(self._admin, topic)
        writer = Writer(self._config.kafka, TIMEOUT)
        for command in commands:
            writer.send(topic, command.key, msgspec.json.encode(command))
        writer.flush()

    def _wait(
        self,
        updates: list[ThresholdUpdate],
        done: str,
        is_done: Callable[[ThresholdUpdate, ThresholdUpdate], bool],
    ) -> Iterator[ThresholdUpdate]:
        waiting = {update.key: update for update in updates}
        deadline = time.monotonic() + self._timeout
        while waiting:
            if time.monotonic() > deadline:
                raise RcpsOpsError(
                    f"the service has not {done} {listed(list(map(title_of, waiting.values())))} "
                    f"within {self._timeout:g} s. The request stays on "
                    f"{self._config.topics.control}, and takes effect when the service reads it. "
                    "Check that it runs, and that it may read that topic"
                )
            time.sleep(_POLL_SECONDS)
            published = self._published()
            for old in list(waiting.values()):
                new = published.get(old.key)
                if new and is_done(old, new):
                    del waiting[old.key]
                    yield new


def describe_effect(update: ThresholdUpdate, effect: str) -> str:
    """A line on what a command has done to a threshold, and what that serves now."""
    serves = f"threshold {threshold_text(update.threshold)} ({update.rule})"
    return f"{printable(title_of(update))}: {effect}. It serves {serves}."


def _version_key(update: ThresholdUpdate) -> str:
    return model_key(update.model, update.model_version)


def _is_configured(model: ModelConfig, update: ThresholdUpdate) -> bool:
    has_segment = model.segments is True or update.segment in (None, *(model.segments or ()))
    return (
        has_segment and update.name in model.all_thresholds and not model.retired.includes(update)
    )
