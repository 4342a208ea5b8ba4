"""Which requests the service has withdrawn, after a drift alarm or a reset."""

import logging
from collections.abc import Iterable
from datetime import datetime, timedelta

from confluent_kafka import Message

from rcps_ops.config import Config
from rcps_ops.config.models import find_model
from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.reading import TopicFollower
from rcps_ops.io.serialization import Codec
from rcps_ops.messages import LabelRequest

log = logging.getLogger(__name__)


class Withdrawals:
    """Follows `withdrawn_before` on the thresholds topic.

    Without that topic a command only asks for some labels that nobody needs. So a topic that is
    missing or unreadable gives one warning, and no error.
    """

    def __init__(self, config: Config, admin: KafkaAdmin, codec: Codec) -> None:
        self._models = config.models
        self._topic = config.topics.thresholds
        self._admin = admin
        self._codec = codec
        self._follower = TopicFollower(admin, [self._topic], config.service.outage_timeout)
        self._withdrawn_before: dict[tuple[str, str | None], datetime] = {}
        self._is_readable = True
        self._has_warned = False

    def __contains__(self, request: LabelRequest) -> bool:
        cutoff = self._withdrawn_before.get((request.model, request.model_version))
        if cutoff is None:
            return False
        section = find_model(self._models, request.model)
        if section is None:
            return False
        timeout = timedelta(seconds=section.label_timeout)
        requested_at = request.requested_at or request.deadline - timeout
        return requested_at < cutoff

    def catch_up(self) -> None:
        self._take(self._follower.catch_up())
        if self._is_readable and not self._admin.partitions(self._topic):
            self._warn(f"the topic {self._topic!r} does not exist yet")

    def refresh(self) -> None:
        if self._is_readable:
            self._take(self._follower.poll())

    def close(self) -> None:
        self._follower.close()

    def _take(self, records: Iterable[Message]) -> None:
        try:
            for record in records:
                if record.value() is None:
                    continue
                update = self._codec.read_threshold(record)
                if isinstance(update, str) or update.withdrawn_before is None:
                    continue
                cutoff = update.withdrawn_before
                key = update.model, update.model_version
                self._withdrawn_before[key] = max(cutoff, self._withdrawn_before.get(key, cutoff))
        except BrokerError as error:
            self._is_readable = False
            self._warn(str(error))

    def _warn(self, reason: str) -> None:
        if not self._has_warned:
            log.warning("Requests that the service withdraws will look open, since %s.", reason)
        self._has_warned = True
