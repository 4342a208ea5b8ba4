"""A Schema Registry client that tells an outage from a record's own fault."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar
from urllib.parse import unquote

from confluent_kafka.schema_registry import (
    RegisteredSchema,
    Schema,
    SchemaRegistryClient,
    SchemaRegistryError,
)
from confluent_kafka.schema_registry.error import OAuthTokenError
from pydantic import SecretStr

from rcps_ops.errors import BrokerError, ConfigError
from rcps_ops.io.serialization.documents import UnreadableError

log = logging.getLogger(__name__)

_Answer = TypeVar("_Answer")
_REQUEST_SECONDS = 10.0
_LONGEST_PAUSE = 2.0
_NUMERIC = ("timeout", "cache.", "max.retries", "retries.")
_SECRET = ("password", "secret", "token", "user.info", "proxy")
_STOP_POLL_SECONDS = 0.1
_STOP_GRACE_SECONDS = 1.0
# A bare 404 is none of these: it comes from a wrong URL or from a proxy.
_NO_SUCH_SUBJECT_VERSION_OR_SCHEMA = (40401, 40402, 40403)
# What a registry answers on an endpoint that it lacks. Those for GUIDs came with Confluent's 8.0.
_NO_SUCH_ENDPOINT = (400, 404, 405, 501)
_LARGEST_ID = 2**31 - 1
_DENIED = (401, 403)
_SCHEMA_REFUSED = (409, 422)


class _HiddenError(Exception):
    """The registry says that something does not exist, but may only be denying access to it."""


def _is_not_found(error: SchemaRegistryError) -> bool:
    return error.error_code in _NO_SUCH_SUBJECT_VERSION_OR_SCHEMA


def _client_settings(given: Mapping[str, SecretStr]) -> dict[str, Any]:
    settings: dict[str, Any] = {"timeout": _REQUEST_SECONDS, "max.retries": 0}
    for key, secret in given.items():
        text = secret.get_secret_value()
        try:
            settings[key] = float(text) if key.startswith(_NUMERIC) else text
        except ValueError:
            raise ConfigError(f"formats.registry.{key}: this should be a number") from None
    urls = []
    for url in settings["url"].split(","):
        scheme, _, rest = url.strip().partition("://")
        if scheme not in ("http", "https") or not rest:
            raise ConfigError("formats.registry.url: this should start with https:// or http://")
        # The HTTP client logs every URL, so a password must not stay in one.
        credentials, _, address = rest.rpartition("@")
        if credentials:
            settings.setdefault("basic.auth.user.info", unquote(credentials))
        urls.append(f"{scheme}://{address}")
    return settings | {"url": ",".join(urls)}


class Registry:
    """Each call is retried for `outage_timeout` seconds, or until `stopping` is set.

    It then raises `BrokerError`. Only `UnreadableError` blames a record.
    """

    def __init__(
        self,
        given: Mapping[str, SecretStr],
        outage_timeout: float,
        stopping: threading.Event | None = None,
    ) -> None:
        settings = _client_settings(given)
        self._outage_timeout = outage_timeout
        self._stopping = stopping or threading.Event()
        self._url = settings["url"]
        self._has_credentials = any(key.startswith(("basic.", "bearer.")) for key in settings)
        self._secrets = [
            part
            for key, value in settings.items()
            if any(word in key for word in _SECRET)
            for part in (value, value.partition(":")[2])
            if part
        ]
        try:
            self.client = SchemaRegistryClient(settings)
        except (ValueError, TypeError, OSError) as error:
            raise ConfigError(f"formats.registry: {self._explain(error)}") from None

    def _explain(self, error: Exception) -> str:
        if isinstance(error, OAuthTokenError):  # It quotes the token server.
            return "no OAuth token was given: check the bearer.auth settings"
        if isinstance(error, SchemaRegistryError) and error.http_status_code in _DENIED:
            return f"it denies access (HTTP {error.http_status_code}): check the credentials"
        text = str(error) or type(error).__name__
        for secret in self._secrets:
            text = text.replace(secret, "[hidden]")
        return text[:400]

    def _stopped(self) -> BrokerError:
        return BrokerError(
            "stopped while waiting for Schema Registry. Nothing is lost: "
            "the next start goes on from the last checkpoint"
        )

    def _unless_stopped(self, request: Callable[[], _Answer]) -> _Answer:
        """Run a request in a thread, so that a silent registry cannot hold up a shutdown."""
        answer: Future[_Answer] = Future()

        def run() -> None:
            try:
                answer.set_result(request())
            except Exception as error:
                answer.set_exception(error)

        threading.Thread(target=run, name="schema-registry", daemon=True).start()
        # A healthy registry still gets time to answer, so that the last checkpoint is written.
        grace_ends = time.monotonic() + _STOP_GRACE_SECONDS
        while not wait([answer], _STOP_POLL_SECONDS).done:
            if self._stopping.is_set() and time.monotonic() > grace_ends:
                raise self._stopped()
        return answer.result()

    def _with_retries(self, request: Callable[[], _Answer]) -> _Answer:
        deadline = time.monotonic() + self._outage_timeout
        failures = 0
        while True:
            try:
                answer = self._unless_stopped(request)
            except (BrokerError, UnreadableError):
                raise
            except Exception as error:  # the network, TLS, a token server, a page of HTML
                problem = f"cannot use Schema Registry at {self._url}: {self._explain(error)}"
            else:
                if failures:
                    log.info("Schema Registry is back.")
                return answer
            left = deadline - time.monotonic()
            if left <= 0:
                waited = (
                    f"gave up after {self._outage_timeout:g} s: " if self._outage_timeout else ""
                )
                raise BrokerError(waited + problem)
            if not failures:
                log.warning("%s. Waiting up to %g s for it.", problem, self._outage_timeout)
            if self._stopping.wait(min(0.1 * 2 ** min(failures, 10), _LONGEST_PAUSE, left)):
                raise self._stopped()
            failures += 1

    def schema(self, schema_id: int | str, subject: str) -> Schema:
        """The schema with this id or GUID, for a record of the topic that `subject` belongs to."""
        if isinstance(schema_id, int) and schema_id > _LARGEST_ID:
            raise UnreadableError(f"{schema_id} is no schema id, as ids end at {_LARGEST_ID}")
        return self._with_retries(partial(self._fetch, schema_id, subject))

    def _get(self, schema_id: int | str, subject: str, format: str | None) -> Schema:
        self.client.clear_caches()  # Its cache ignores the format, and keeps nonsense too.
        if isinstance(schema_id, str):
            schema = self.client.get_schema_by_guid(schema_id, format)
        else:
            schema = self.client.get_schema(schema_id, subject, format)
        if schema.schema_str is None:
            raise ValueError("it does not answer as a Schema Registry does")
        return schema

    def _fetch(self, schema_id: int | str, subject: str) -> Schema:
        try:
            # Many versions of Confluent's registry refuse a format for any kind but Protobuf.
            schema = self._get(schema_id, subject, None)
        except SchemaRegistryError as error:
            if not _is_not_found(error):
                if isinstance(schema_id, str) and error.http_status_code in _NO_SUCH_ENDPOINT:
                    self._require_answer(subject)
                    raise UnreadableError(
                        "the message starts with the byte 1, as one with a schema's GUID does, "
                        f"but this Schema Registry cannot look up the GUID {schema_id}"
                    ) from None
                raise
            # Karapace has one answer, without the id, for a missing and for a forbidden schema.
            if str(schema_id) not in str(error.error_message) and self._may_hide(subject):
                raise _HiddenError(
                    f"it has no schema {schema_id}, or hides it from these credentials. Let them "
                    f"read the subject {subject!r}, and register it if it does not exist"
                ) from None
            kind = "GUID" if isinstance(schema_id, str) else "id"
            raise UnreadableError(
                f"Schema Registry has no schema with the {kind} {schema_id}"
            ) from None
        if schema.schema_type == "PROTOBUF":
            with suppress(SchemaRegistryError):  # The text will do, but it has to be compiled.
                return self._get(schema_id, subject, "serialized")
        return schema

    def _require_answer(self, subject: str) -> None:
        """Raise unless a real registry answers. A wrong URL also looks like a missing endpoint."""
        try:
            self.client.get_versions(subject)
        except SchemaRegistryError as error:
            if not (_is_not_found(error) or error.http_status_code in _DENIED):
                raise

    def _may_hide(self, subject: str) -> bool:
        """Whether the topic's own subject is denied to us. Newer Karapace calls that not found."""
        try:
            self.client.get_versions(subject)
        except SchemaRegistryError as error:
            if error.http_status_code not in (*_DENIED, 404):
                raise
            return error.http_status_code in _DENIED or self._has_credentials
        return False

    def references(self, schema: Schema) -> dict[str, str]:
        """The text of all that a schema refers to by name, each after what it needs itself."""
        format = "serialized" if schema.schema_type == "PROTOBUF" else None
        texts: dict[str, str] = {}
        for reference in schema.references or ():
            found = self._with_retries(
                partial(self._referenced, str(reference.subject), reference.version, format)
            )
            texts |= self.references(found) | {str(reference.name): str(found.schema_str)}
        return texts

    def _referenced(self, subject: str, version: Any, format: str | None) -> Schema:
        try:
            return self.client.get_version(subject, version, True, format).schema
        except SchemaRegistryError as error:
            # A registry keeps what is referred to, so this is never the record's fault.
            if _is_not_found(error) or error.http_status_code in _DENIED:
                raise _HiddenError(
                    f"it does not give version {version} of the subject {subject!r}, which a "
                    "schema refers to. Let these credentials read that subject"
                ) from None
            raise

    def register(
        self, subject: str, schema: Schema, is_ours: Callable[[Schema], bool]
    ) -> tuple[int, Schema]:
        """The id of the schema to write with, and that schema.

        If the registry will not take `schema`, this is the subject's latest one, provided that
        an earlier release of ours wrote it.
        """
        return self._with_retries(partial(self._register, subject, schema, is_ours))

    def _register(
        self, subject: str, schema: Schema, is_ours: Callable[[Schema], bool]
    ) -> tuple[int, Schema]:
        try:  # A schema that was registered beforehand needs no right to write.
            return _id_of(self.client.lookup_schema(subject, schema)), schema
        except SchemaRegistryError as error:
            if not _is_not_found(error):
                raise
        try:
            return _id_of(self.client.register_schema_full_response(subject, schema)), schema
        except SchemaRegistryError as error:
            is_refused = error.http_status_code in _SCHEMA_REFUSED
            if not (is_refused or error.http_status_code in _DENIED or _is_not_found(error)):
                raise
            refusal = f"refuses the schema for the subject {subject!r}: {self._explain(error)}"
        latest = self._latest(subject)
        if latest is None or not is_ours(latest.schema):
            if is_refused:
                raise BrokerError(f"Schema Registry {refusal}")
            raise _HiddenError(f"it {refusal}")
        log.warning("Schema Registry %s. Writing with its version %s.", refusal, latest.version)
        return _id_of(latest), latest.schema

    def _latest(self, subject: str) -> RegisteredSchema | None:
        try:
            return self.client.get_version(subject, "latest")
        except SchemaRegistryError as error:
            if _is_not_found(error):
                return None
            raise


def _id_of(registered: RegisteredSchema) -> int:
    if registered.schema_id is None:
        raise ValueError("it does not answer as a Schema Registry does")
    return registered.schema_id
