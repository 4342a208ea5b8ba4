"""Keep every model's threshold in memory."""

import math
import os
import threading
import time
from collections.abc import Callable
from typing import Any, Self

from rcps_ops._util.containers import as_plain
from rcps_ops.config.sections import Topics
from rcps_ops.errors import ArgumentTypeError, BrokerError, RcpsOpsError
from rcps_ops.io.kafka.clients import Properties, check_brokers
from rcps_ops.io.kafka.waiting import wait_until
from rcps_ops.messages import model_key, qualified_model
from rcps_ops.serving import three_way
from rcps_ops.serving.follower import ThresholdFollower
from rcps_ops.serving.threshold import ServedThreshold

# A new child may still close its files or patch itself for gevent, and many end within this time.
_DELAY_AFTER_FORK = 0.5
_CATCH_UP_SECONDS = 5.0

_running: set["ThresholdSubscriber"] = set()


def _follow_in_child() -> None:
    for subscriber in _running.copy():
        subscriber._replace_inherited_follower(_DELAY_AFTER_FORK)


if hasattr(os, "register_at_fork"):  # Windows has no fork.
    os.register_at_fork(after_in_child=_follow_in_child)


def _segment_name(segment: Any) -> str:
    plain = as_plain(segment)
    if isinstance(plain, str) or type(plain) is int:
        # Formatting a string enumeration would give its member's name, not its value.
        return str.__str__(plain) if isinstance(plain, str) else str(plain)
    raise ArgumentTypeError(f"a segment is text or a whole number, not {type(plain).__name__}")


class ThresholdSubscriber:
    """Holds the latest threshold of every model in memory, for the process that serves them.

    Entering the `with` block reads the thresholds topic to its end. A thread then follows the
    topic, so `get` and `decide` never wait. In an outage the last thresholds stay in use. A
    forked child goes on following the topic with a thread of its own, which calls `on_change` too.

    Args:
        properties: librdkafka properties, with at least `bootstrap.servers`.
        topic: The thresholds topic.
        on_change: Called from the thread as `on_change(key, update)`, for each key at the start
            and then for each change. The update is None for a removed key. Named and segment
            thresholds are included, under keys of their own.
        ready_timeout: Seconds for which entering waits for the topic's end. With 0 it does not
            wait.
        registry: Schema Registry settings, if the topic is written through one.

    Raises:
        ConfigError: A property is missing or wrong.
        BrokerError: On entering, if the end was not reached within `ready_timeout`.

    Example:
        >>> kafka = {"bootstrap.servers": "localhost:9092"}
        >>> with ThresholdSubscriber(kafka) as thresholds:  # doctest: +SKIP
        ...     update = thresholds.get("toxicity")
        ...     flagged = True if update is None else update.apply(0.83)
    """

    def __init__(
        self,
        properties: Properties,
        topic: str = Topics().thresholds,
        *,
        on_change: Callable[[str, ServedThreshold | None], object] | None = None,
        ready_timeout: float = 30.0,
        registry: Properties | None = None,
    ) -> None:
        check_brokers(properties)
        self._ready_timeout = ready_timeout
        self._follower = ThresholdFollower(dict(properties), topic, registry, on_change)
        self._follower.codec()  # refuses wrong registry settings now
        self._has_started = False
        self._replacing = threading.Lock()

    def get(
        self,
        model: str,
        version: str | int | None = None,
        *,
        segment: str | int | None = None,
        name: str | None = None,
    ) -> ServedThreshold | None:
        """The latest update for exactly this model, version, segment and name.

        Nothing falls back. In particular a segment with no threshold yet gives None, because the
        overall threshold guarantees nothing for a single segment.

        Args:
            model: The model's name.
            version: Its version, if its events carry one.
            segment: A segment, or None for the threshold that covers all events.
            name: One of the model's named thresholds, or None for the model's own.

        Returns:
            The update, or None if none has been published.

        Raises:
            RcpsOpsError: The subscriber has not been entered.
            ArgumentTypeError: The segment is neither text nor a whole number.
        """
        if not self._has_started:
            raise RcpsOpsError("the subscriber has not started: use it in a `with` block")
        if segment is not None:
            segment = _segment_name(segment)
        key = model_key(qualified_model(model, name, segment), version)
        update = self._own_follower().served.get(key)
        # With an @ or a / in them, other arguments can spell the same key.
        if update is None or update.name != name or update.segment != segment:
            return None
        return update if version is None or update.model_version == f"{version}" else None

    def decide(
        self,
        model: str,
        score: Any,
        version: str | int | None = None,
        *,
        segment: str | int | None = None,
        approve: str = "approve",
        block: str = "block",
    ) -> Any:
        """Approve, review or block, by two of the model's named thresholds.

        An item is blocked if the block threshold flags it. Otherwise it is approved if the approve
        threshold does not flag it, and all others go to review. So blocking wins where the two
        cross, and a threshold that has not been published sends its share to review.

        Args:
            model: The model's name.
            score: One binary score, or a batch of them.
            version: The model's version, if its events carry one.
            segment: A segment, or None for the thresholds that cover all events.
            approve: The name of the threshold whose risk is about the items let through.
            block: The name of the threshold whose risk is about the items flagged.

        Returns:
            "approve", "review" or "block", or for a batch a numpy array of those.

        Raises:
            ConfigError: A threshold's rule does not fit its role, as when the names are swapped.
            InputError: A score is one that calibration would refuse, such as NaN.
        """
        return three_way.decide(
            self.get(model, version, segment=segment, name=approve),
            self.get(model, version, segment=segment, name=block),
            score,
        )

    def wait_until_ready(self, timeout: float | None = None) -> bool:
        """Wait until the topic has been read to its end once. Until then `get` gives None.

        Args:
            timeout: The longest wait in seconds, or None for no limit.

        Returns:
            Whether the end has been reached.
        """
        return wait_until(lambda: self.staleness < math.inf, timeout)

    @property
    def staleness(self) -> float:
        """Seconds since the subscriber last had all that was published. Infinite until ready."""
        current_at = self._own_follower().current_at
        return time.monotonic() - current_at

    @property
    def skipped(self) -> int:
        """How many messages on the topic could not be used. The log has the reasons."""
        reader = self._own_follower().reader
        return reader.skipped if reader else 0

    def __enter__(self) -> Self:
        if self._has_started:
            raise RcpsOpsError("a subscriber starts only once: make a new one")
        timeout = self._ready_timeout
        deadline = time.monotonic() + timeout
        if self._follower.is_inherited():
            self._follower = self._follower.successor()
        follower = self._follower
        admin = follower.admin()
        if timeout:
            admin.connect(timeout)
        follower.start()
        self._has_started = True
        _running.add(self)
        try:
            if timeout and not self.wait_until_ready(deadline - time.monotonic()):
                raise BrokerError(
                    f"did not reach the end of {follower.topic!r} within {timeout:g} s "
                    f"(ready_timeout): {follower.problem or 'it is still being read'}"
                )
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        _running.discard(self)
        if self._has_started:
            self._follower.stop()

    def _own_follower(self) -> ThresholdFollower:
        # A server that forks in C, such as uWSGI, runs none of Python's hooks. The inherited
        # thresholds may then be old by the time of the first call.
        if self._follower.is_inherited() and self in _running:
            noticed_at = time.monotonic()
            self._replace_inherited_follower(delay=0)
            timeout = min(self._ready_timeout, _CATCH_UP_SECONDS)
            wait_until(lambda: self._follower.current_at >= noticed_at, timeout)
        return self._follower

    def _replace_inherited_follower(self, delay: float) -> None:
        with self._replacing:
            if self._follower.is_inherited():
                self._follower = self._follower.successor()
                self._follower.start(delay)
