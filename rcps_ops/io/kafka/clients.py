"""Build clients from the user's properties, with the settings that our guarantees need."""

import logging
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from rcps_ops.errors import ConfigError

Properties = Mapping[str, Any]
_Client = TypeVar("_Client")
_SECRET_KEY = re.compile(r"password|secret|passphrase|key\.pem|\.config$")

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
        """Whether the credentials or the certificate were refused, which waiting will not mend."""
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
            mend = "authentication failed: check sasl.username, sasl.password and sasl.mechanism"
        elif self.error.code() == KafkaError._SSL:
            mend = (
                "TLS failed: check that ssl.ca.location signed the broker's certificate, "
                "and that the certificate names this host"
            )
        else:
            mend = "check that a broker runs there, and that security.protocol matches it"
        return f"{mend} ({self.detail})"

    @property
    def detail(self) -> str:
        return _without_secrets(self.error.str(), self.properties) if self.error else ""


def _build(kind: Callable[[dict[str, Any]], _Client], properties: Properties) -> _Client:
    if isinstance(errors := properties.get("error_cb"), ClientErrorTracker):
        errors.properties = {key: on for key, on in properties.items() if on is not errors}
    if "debug" in properties:
        _client_log.setLevel(logging.DEBUG)
    logging_options = {"logger": _client_log, "log_level": 7 if "debug" in properties else 2}
    try:
        return kind({"client.id": "rcps-ops", **logging_options, **properties})
    except KafkaException as error:
        raise ConfigError(f"kafka: {_without_secrets(error.args[0].str(), properties)}") from None


def _without_secrets(complaint: str, properties: Properties) -> str:
    """librdkafka quotes the values that it cannot use, or their ends."""
    for key, value in properties.items():
        if _SECRET_KEY.search(key):
            for word in sorted(str(value).split(), key=len, reverse=True):
                complaint = re.sub(rf"(?<![\w.]){re.escape(word)}(?!\w)", "[hidden]", complaint)
    return complaint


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


def make_producer(
    properties: Properties, errors: ClientErrorTracker, timeout: float = 300
) -> Producer:
    """An ordered, acknowledged producer that partitions keys as the Java client does."""
    defaults = {
        "partitioner": "murmur2_random",
        "linger.ms": 2,
        "reconnect.backoff.max.ms": 1000,
    }
    fixed = {
        "enable.idempotence": True,
        "acks": "all",
        "message.timeout.ms": min(max(int(timeout * 1000), 1000), 2**31 - 1),
        "delivery.report.only.error": False,
        "error_cb": errors,
    }
    if "transactional.id" in properties:
        raise ConfigError("kafka: remove transactional.id, as rcps-ops writes no transactions")
    return _build(Producer, {**defaults, **properties, **fixed})
