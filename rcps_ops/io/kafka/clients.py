"""Build clients from the user's properties, with the settings that our guarantees need."""

import logging
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from rcps_ops.errors import ConfigError
from rcps_ops.io.kafka.security import (
    check_security_settings,
    explain_refused_settings,
    sasl_mechanism,
    token_callback,
    without_secrets,
)

Properties = Mapping[str, Any]
_Client = TypeVar("_Client")

# Kafka applies a topic's max.message.bytes to a whole batch, and librdkafka's default is 1 MB.
BATCH_BYTES = 64_000

# librdkafka repeats itself on every retry. `ClientErrorTracker` reports its errors instead.
_client_log = logging.getLogger("rcps_ops.librdkafka")
_client_log.addHandler(logging.NullHandler())


class ClientErrorTracker:
    """A client's `error_cb`: remembers the most telling error, to explain a later time-out."""

    def __init__(self) -> None:
        self.error: KafkaError | None = None
        self.properties: Properties = {}
        """The client's, so that their secrets can be hidden."""

    def __call__(self, error: KafkaError) -> None:
        if self.error is None or not (
            self.is_refusal or error.code() == KafkaError._ALL_BROKERS_DOWN
        ):
            self.error = error

    @property
    def is_refusal(self) -> bool:
        """Whether the credentials or the certificate were refused, which waiting will not fix."""
        if self.error is None:
            return False
        text = self.error.str()
        return (
            self.error.code() == KafkaError._AUTHENTICATION or "certificate verify failed" in text
        )

    def explain(self) -> str:
        if self.error is None:
            return "no broker answered. Check bootstrap.servers and security.protocol"
        if self.error.code() == KafkaError._AUTHENTICATION:
            uses_tokens = sasl_mechanism(self.properties) == "OAUTHBEARER"
            credentials = "the token provider" if uses_tokens else "sasl.username, sasl.password"
            remedy = f"authentication failed: check {credentials} and sasl.mechanism"
        elif self.error.code() == KafkaError._SSL:
            remedy = (
                "TLS failed: check that ssl.ca.location signed the broker's certificate, "
                "and that the certificate names this host"
            )
        else:
            remedy = "check that a broker runs there, and that security.protocol matches it"
        return f"{remedy} ({self.detail})"

    @property
    def detail(self) -> str:
        return without_secrets(self.error.str(), self.properties) if self.error else ""


def _build(kind: Callable[[dict[str, Any]], _Client], properties: Properties) -> _Client:
    errors = properties.get("error_cb")
    if isinstance(errors, ClientErrorTracker):
        errors.properties = {key: on for key, on in properties.items() if on is not errors}
    if "debug" in properties:
        _client_log.setLevel(logging.DEBUG)
    check_security_settings(properties)
    settings = {
        "client.id": "rcps-ops",
        "logger": _client_log,
        "log_level": 7 if "debug" in properties else 2,
        **properties,
    }
    if "oauth_cb" in properties:
        settings["oauth_cb"] = token_callback(properties)
    try:
        return kind(settings)
    except KafkaException as error:
        raise ConfigError(
            f"kafka: {explain_refused_settings(error.args[0].str(), properties)}"
        ) from None


def check_brokers(properties: Properties) -> None:
    if not properties.get("bootstrap.servers"):
        raise ConfigError('add the brokers, as in {"bootstrap.servers": "localhost:9092"}')


def group_of(properties: Properties) -> str:
    return str(properties.get("group.id") or "rcps-ops")


def make_admin(properties: Properties, errors: ClientErrorTracker) -> AdminClient:
    fixed = {"allow.auto.create.topics": False, "error_cb": errors}
    return _build(AdminClient, {"reconnect.backoff.max.ms": 1000, **properties, **fixed})


def make_consumer(properties: Properties, **fixed: Any) -> Consumer:
    """A consumer for `assign`. In `fixed`, underscores stand for dots, except in callbacks."""
    defaults = {
        "isolation.level": "read_committed",
        "fetch.queue.backoff.ms": 10,
        "fetch.wait.max.ms": 250,
        "queued.max.messages.kbytes": 16_384,
        "reconnect.backoff.max.ms": 1000,
    }
    required = {
        "group.id": group_of(properties),
        "enable.auto.commit": False,
        "auto.offset.reset": "error",
        "allow.auto.create.topics": False,
    }
    named = {key if callable(on) else key.replace("_", "."): on for key, on in fixed.items()}
    return _build(Consumer, {**defaults, **properties, **required, **named})


def make_offsets_client(properties: Properties) -> Consumer:
    """A consumer that only asks the group's coordinator about offsets, and never joins."""
    # The session's time-out is how long a request waits for a coordinator.
    return make_consumer(
        properties, group_protocol="classic", session_timeout_ms=2000, heartbeat_interval_ms=500
    )


def make_producer(
    properties: Properties,
    errors: ClientErrorTracker,
    timeout: float | None = None,
    transactional_id: str | None = None,
) -> Producer:
    """An ordered, acknowledged producer that partitions keys as the Java client does.

    `timeout`, in seconds, replaces the delivery timeout of the properties.
    """
    if "transactional.id" in properties:
        raise ConfigError("kafka: remove transactional.id, as rcps-ops chooses its own")
    settings = {
        "partitioner": "murmur2_random",
        "batch.size": BATCH_BYTES,
        "reconnect.backoff.max.ms": 1000,
        **({} if "queue.buffering.max.ms" in properties else {"linger.ms": 2}),
        **properties,
        "enable.idempotence": True,
        "acks": "all",
        "delivery.report.only.error": False,
        "error_cb": errors,
    }
    if timeout is not None:
        settings.pop("delivery.timeout.ms", None)  # an alias of message.timeout.ms
        settings["message.timeout.ms"] = min(max(int(timeout * 1000), 1000), 2**31 - 1)
    if transactional_id is not None:
        settings["transactional.id"] = transactional_id
    return _build(Producer, settings)
