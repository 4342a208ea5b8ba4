"""A Schema Registry client that tells an outage from a record's own fault."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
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
# A bare 404 is none of these: it comes from a wrong URL or from a proxy.
_NO_SUCH_SUBJECT_VERSION_OR_SCHEMA = (40401, 40402, 40403)
_SCHEMA_REFUSED = (409, 422)


class NotInRegistryError(UnreadableError):
    pass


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


class Registry(SchemaRegistryClient):
    """The calls that serializers make, each tried for `patience` seconds before `BrokerError`."""

    def __init__(self, given: Mapping[str, SecretStr], outage_timeout: float) -> None:
        settings = _client_settings(given)
        self._outage_timeout = outage_timeout
        self.url = settings["url"]
        self._secrets = [
            part
            for key, value in settings.items()
            if any(word in key for word in _SECRET)
            for part in (value, value.partition(":")[2])
            if part
        ]
        try:
            super().__init__(settings)
        except (ValueError, TypeError, OSError) as error:
            raise ConfigError(f"formats.registry: {self._explain(error)}") from None

    def _explain(self, error: Exception) -> str:
        if isinstance(error, OAuthTokenError):  # it quotes the token server
            return "no OAuth token was given: check the bearer.auth settings"
        if isinstance(error, SchemaRegistryError) and error.http_status_code in (401, 403):
            return f"it denies access (HTTP {error.http_status_code}): check the credentials"
        text = str(error) or type(error).__name__
        for secret in self._secrets:
            text = text.replace(secret, "[hidden]")
        return text[:300]

    def _patiently(self, ask: Callable[[], _Answer], what: str) -> _Answer:
        deadline, failures = time.monotonic() + self._outage_timeout, 0
        while True:
            try:
                answer = ask()
            except Exception as error:  # the network, TLS, a token server, a page of HTML
                cause = self._explain(error)
                if isinstance(error, SchemaRegistryError):
                    if error.error_code in _NO_SUCH_SUBJECT_VERSION_OR_SCHEMA:
                        raise NotInRegistryError(f"Schema Registry has no {what}") from None
                    if error.http_status_code in _SCHEMA_REFUSED:
                        raise BrokerError(f"Schema Registry refuses the {what}: {cause}") from None
            else:
                if failures:
                    log.info("Schema Registry is back.")
                return answer
            problem = f"cannot use Schema Registry at {self.url}: {cause}"
            left = deadline - time.monotonic()
            if left <= 0:
                waited = (
                    f"gave up after {self._outage_timeout:g} s: " if self._outage_timeout else ""
                )
                raise BrokerError(waited + problem)
            if not failures:
                log.warning("%s. Waiting up to %g s for it.", problem, self._outage_timeout)
            time.sleep(min(0.1 * 2 ** min(failures, 10), _LONGEST_PAUSE, left))
            failures += 1

    def get_schema(self, schema_id: int, *rest: Any, **named: Any) -> Schema:
        ask = partial(super().get_schema, schema_id, *rest, **named)
        return self._patiently(ask, f"schema with the id {schema_id}")

    def get_schema_by_guid(self, guid: str, *rest: Any, **named: Any) -> Schema:
        ask = partial(super().get_schema_by_guid, guid, *rest, **named)
        return self._patiently(ask, f"schema with the GUID {guid}")

    def get_version(self, subject_name: str, *rest: Any, **named: Any) -> RegisteredSchema:
        ask = partial(super().get_version, subject_name, *rest, **named)
        return self._patiently(ask, f"such version of {subject_name!r}, which the schema refers to")

    def register_schema_full_response(
        self, subject_name: str, schema: Schema, *rest: Any, **named: Any
    ) -> RegisteredSchema:
        """Looks first, so that a schema registered beforehand needs no right to write."""
        what = f"schema for the subject {subject_name!r}"
        for call in (super().lookup_schema, super().register_schema_full_response):
            try:
                return self._patiently(partial(call, subject_name, schema, *rest, **named), what)
            except NotInRegistryError:
                continue
        raise BrokerError(f"Schema Registry did not take the {what}")

    def references(self, schema: Schema, fmt: str | None = None) -> Iterator[tuple[str, str]]:
        """The name and text of all that a schema refers to, each after what it needs itself."""
        for reference in schema.references or ():
            found = self.get_version(str(reference.subject), reference.version, True, fmt).schema
            yield from self.references(found, fmt)
            yield str(reference.name), str(found.schema_str)
