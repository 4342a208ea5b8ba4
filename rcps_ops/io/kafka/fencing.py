"""Let only one service write to a set of topics, by Kafka's transactional id.

Every service with the same thresholds topic uses the same id. When one starts, Kafka raises the
id's epoch and refuses all writes of the one before, even those that were already on their way.
"""

import logging
import math
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from rcps_ops.config import Config
from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.clients import group_of, make_offsets_client
from rcps_ops.io.kafka.writing import Record, Writer

log = logging.getLogger(__name__)

_INIT_SECONDS = 20.0
_BRIEF_SECONDS = 2.0
_COORDINATOR_SECONDS = 1.0
_COORDINATOR_PAUSE = 5.0
_LONGEST_TRANSACTION = 900.0  # the default of the brokers' transaction.max.timeout.ms
_PURGED = (KafkaError._PURGE_QUEUE, KafkaError._PURGE_INFLIGHT)
_FENCED = (KafkaError._FENCED, KafkaError.PRODUCER_FENCED, KafkaError.INVALID_PRODUCER_EPOCH)
# A broker has forgotten this producer, as after a long idle time or a lost tail of its log.
# Aborting gets a new epoch, unless the writer has been fenced.
_RETRIABLE = (
    KafkaError.UNKNOWN_PRODUCER_ID,
    KafkaError.INVALID_PRODUCER_ID_MAPPING,
    KafkaError.OUT_OF_ORDER_SEQUENCE_NUMBER,
    KafkaError._STATE,
)


def transactional_id(config: Config) -> str:
    return f"{config.topics.thresholds}.writer"


class FencingUnavailableError(BrokerError):
    """Kafka has not started transactions for this client."""

    def __init__(self, remedy: str, *, may_pass: bool) -> None:
        super().__init__(remedy)
        self.may_pass = may_pass
        """Whether Kafka gave no answer in time, as opposed to a refusal."""


class _RetriableError(BrokerError):
    """The transaction has failed, and the same records may succeed in a new one."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code


class FencedWriter(Writer):
    """Writes each batch as one transaction, once `fence` has succeeded."""

    def __init__(self, config: Config) -> None:
        self._id = transactional_id(config)
        self._thresholds = config.topics.thresholds
        timeout = min(config.service.outage_timeout, _LONGEST_TRANSACTION)
        settings = {"transaction.timeout.ms": max(int(timeout * 1000), 60_000), **config.kafka}
        timeout = min(timeout, int(str(settings["transaction.timeout.ms"])) / 1000)
        super().__init__(settings, timeout, self._id)
        self._topics = config.output_topics
        self.fetch_metadata(self._topics)
        self._group = group_of(config.kafka)
        self._group_client = make_offsets_client(config.kafka)
        self._next_heartbeat = 0.0

    def fence(self) -> None:
        """Fence every earlier writer. After a time-out, another call goes on waiting."""
        try:
            self._producer.init_transactions(_INIT_SECONDS)
        except KafkaException as failure:
            error = failure.args[0]
            remedy = self._why_unavailable(error)
            raise FencingUnavailableError(remedy, may_pass=error.retriable()) from None

    def _why_unavailable(self, error: KafkaError) -> str:
        if error.code() == KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED:
            return f"grant this client Write on the transactional id {self._id!r}"
        if error.code() == KafkaError.INVALID_TRANSACTION_TIMEOUT:
            return "set transaction.timeout.ms within the brokers' transaction.max.timeout.ms"
        return (
            f"Kafka did not start transactions ({error.str()}). With fewer than three brokers, "
            "lower their transaction.state.log.replication.factor and .min.isr"
        )

    def _describe(self, error: KafkaError, topic: str | None) -> BrokerError:
        if error.code() not in _FENCED:
            described = super()._describe(error, topic)
            is_retriable = error.code() in _RETRIABLE and not error.fatal()
            return _RetriableError(str(described), error.code()) if is_retriable else described
        return BrokerError(
            f"another service has taken over the topic {self._thresholds!r}, and Kafka has fenced "
            f"this one (transactional id {self._id!r}). Run one service for each thresholds "
            "topic. If there is no other, this one was paused for longer than its transaction "
            "could stay open: start it again"
        )

    def write(self, records: Sequence[Record]) -> None:
        deadline = time.monotonic() + self._timeout
        while True:
            try:
                self._call(self._producer.begin_transaction)
                self._send_and_commit(records)
                return
            except _RetriableError:
                if time.monotonic() > deadline:
                    raise
                self._abort()
            except BrokerError:
                # An open transaction would hold up the topics' readers until the next start.
                with suppress(KafkaException):
                    self._producer.abort_transaction(_BRIEF_SECONDS)
                raise

    def _send_and_commit(self, records: Sequence[Record]) -> None:
        try:
            super().write(records)
        except _RetriableError as failure:
            if failure.code == KafkaError._STATE:
                self._commit()  # a failed transaction refuses records, and only this says why
            raise
        self._commit()

    def _commit(self) -> None:
        try:
            self._producer.commit_transaction(self._timeout)
        except KafkaException as failure:
            error = failure.args[0]
            raise self._describe(error, self._topic_at_fault(error)) from None

    def _topic_at_fault(self, error: KafkaError) -> str | None:
        """A transaction spans topics, and its error does not always name one."""
        for topic in sorted(self._topics, key=len, reverse=True):
            if topic in error.str():
                return topic
        if error.txn_requires_abort():
            for topic in self._topics:
                with suppress(KafkaException):
                    if self._producer.list_topics(topic, _BRIEF_SECONDS).topics[topic].error:
                        return topic
        return self._last_topic

    def _on_delivery(self, error: KafkaError | None, message: Message) -> None:
        # A failed transaction purges its other records. The commit then fails with the cause.
        if error is None or error.code() not in _PURGED:
            super()._on_delivery(error, message)

    def _abort(self) -> None:
        self._call(self._producer.abort_transaction, self._timeout)
        with suppress(BrokerError):
            self.check()  # takes the reports of the aborted messages
        self._failure = None

    def heartbeat(self) -> None:
        """Raise if this writer has been fenced, by a transaction that leaves no trace in a topic.

        The transaction offers an offset for the consumer group, and is then aborted.
        """
        if time.monotonic() < self._next_heartbeat or not self._coordinator_answers():
            return
        offsets = [TopicPartition(self._thresholds, 0, 0)]
        group = self._group_client.consumer_group_metadata()
        self._call(self._producer.begin_transaction)
        try:
            self._producer.send_offsets_to_transaction(offsets, group, self._timeout)
        except KafkaException as failure:
            error = failure.args[0]
            if not error.txn_requires_abort():
                raise self._describe(error, self._thresholds) from None
            self._put_off_heartbeats(error)
        self._abort()

    def _coordinator_answers(self) -> bool:
        """Without the group's coordinator, librdkafka would offer an offset for ever."""
        partition = TopicPartition(self._thresholds, 0)
        try:
            # A refusal to name the coordinator comes this way, and would otherwise pile up.
            notice = self._group_client.poll(0)
            if notice is not None and notice.error():
                raise KafkaException(notice.error())
            self._group_client.committed([partition], _COORDINATOR_SECONDS)
        except KafkaException as failure:
            self._put_off_heartbeats(failure.args[0])
            return False
        return True

    def _put_off_heartbeats(self, error: KafkaError) -> None:
        if error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:
            self._next_heartbeat = time.monotonic() + _COORDINATOR_PAUSE
            return
        self._next_heartbeat = math.inf
        log.info(
            "Without Read on the group %r, a takeover is noticed only at the next write.",
            self._group,
        )

    def _call(self, operation: Callable[..., object], *arguments: float) -> None:
        try:
            operation(*arguments)
        except KafkaException as failure:
            raise self._describe(failure.args[0], self._last_topic) from None


class Fence:
    """Opens the service's writer, and knows whether it has fencing."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._waiting_writer: FencedWriter | None = None
        self.is_active: bool | None = None
        """None until a writer has been opened, and if the configuration wants no fencing."""
        self.on_change: Callable[[str | None], None] = lambda problem: None
        """Is told why fencing is wanted and missing, or None when that is not so."""

    def open_writer(self) -> Writer:
        """A fenced writer, or with a warning a plain one while Kafka starts no transactions."""
        config = self._config
        if config.service.fencing:
            fenced = FencedWriter(config)
            try:
                fenced.fence()
            except FencingUnavailableError as problem:
                self._report(str(problem))
                self._waiting_writer = fenced if problem.may_pass else None
            else:
                self._report(None)
                return fenced
        else:
            self.on_change(None)
        writer = Writer(config.kafka, config.service.outage_timeout)
        writer.fetch_metadata(config.output_topics)
        return writer

    def keep_trying(self, use: Callable[[Writer], None], stopping: threading.Event) -> None:
        """If `open_writer` timed out, wait until there is a fenced writer to `use`."""
        writer = self._waiting_writer
        while writer and not stopping.wait(_BRIEF_SECONDS):
            try:
                writer.fence()
            except FencingUnavailableError as problem:
                if problem.may_pass:
                    continue
                self._report(str(problem))
            else:
                use(writer)
                self._report(None)
                log.info("Kafka has started transactions, and fencing is now active.")
            return

    def _report(self, problem: str | None) -> None:
        self.is_active = problem is None
        self.on_change(problem)
        if problem:
            log.warning(
                "Running without fencing, so a second service on these topics would go "
                "unnoticed: %s. To accept that, set fencing = false under [service].",
                problem,
            )
