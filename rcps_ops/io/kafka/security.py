"""Check the TLS and SASL properties, get OAuth tokens, and keep secrets out of messages."""

import logging
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from rcps_ops._util.plugins import load_object
from rcps_ops.errors import ConfigError

log = logging.getLogger(__name__)

_LATEST_EXPIRY = 1e11  # any present time in milliseconds is larger
_SECRET_KEY = re.compile(r"password|secret|passphrase|key\.pem|\.config$")
_FILE_KEYS = ("ssl.ca", "ssl.certificate", "ssl.key", "ssl.keystore", "ssl.crl")


def without_secrets(complaint: str, properties: Mapping[str, Any]) -> str:
    """Hide the secret values, which librdkafka quotes when it cannot use them."""
    for key, value in properties.items():
        if _SECRET_KEY.search(key):
            for word in sorted(str(value).split(), key=len, reverse=True):
                complaint = re.sub(rf"(?<![\w.]){re.escape(word)}(?!\w)", "[hidden]", complaint)
    return complaint


def sasl_mechanism(properties: Mapping[str, Any]) -> str:
    return str(properties.get("sasl.mechanism") or properties.get("sasl.mechanisms") or "")


def check_security_settings(properties: Mapping[str, Any]) -> None:
    """Raise `ConfigError` for the mistakes that librdkafka explains badly, or ignores."""
    protocol = str(properties.get("security.protocol", "")).lower()
    if protocol.endswith("ssl"):
        for key in _FILE_KEYS:
            location = properties.get(f"{key}.location")
            if location:
                _check_file(f"{key}.location", str(location))
    uses_sasl = protocol.startswith("sasl")
    mechanism = sasl_mechanism(properties)
    if "oauth_cb" in properties and not (uses_sasl and mechanism == "OAUTHBEARER"):
        raise ConfigError(
            'kafka: oauth_cb needs "security.protocol" = "SASL_SSL" and '
            '"sasl.mechanism" = "OAUTHBEARER"'
        )


def _check_file(key: str, location: str) -> None:
    if (key, location) == ("ssl.ca.location", "probe"):  # asks librdkafka to search for itself
        return
    # A key's own text, given here by mistake, must not be repeated in the message.
    if "-----BEGIN" in location or "\n" in location:
        raise ConfigError(f"kafka: {key} takes the path of a file, not its contents")
    path = Path(location).absolute()
    if not os.access(path, os.R_OK):
        fault = "cannot be read by this user" if os.access(path, os.F_OK) else "does not exist"
        raise ConfigError(f"kafka: {key} names {path}, which {fault}")


def explain_refused_settings(complaint: str, properties: Mapping[str, Any]) -> str:
    """Why librdkafka would not build a client, with a remedy that needs no compiler."""
    if "No provider for SASL mechanism GSSAPI" in complaint:
        choices = "set sasl.mechanism to PLAIN, SCRAM-SHA-256, SCRAM-SHA-512 or OAUTHBEARER"
        if not sasl_mechanism(properties):
            return f"sasl.mechanism is missing: {choices}"
        return (
            f"the confluent-kafka wheel has no Kerberos (GSSAPI): {choices}, or build "
            "confluent-kafka against a librdkafka that has it"
        )
    complaint = without_secrets(complaint, properties)
    match = re.search(r"(ssl\.\w+\.location) failed", complaint)
    if match:
        return (
            f"{match[1]} names {properties.get(match[1])}, which cannot be used: check that it "
            f"is in PEM format, and any password for it ({complaint})"
        )
    return complaint


def token_callback(properties: Mapping[str, Any]) -> Callable[[str | None], Any]:
    """The `oauth_cb` of these properties, which may be given as `module:function`.

    The first token is fetched at once. The client would hide a failure behind a 10 s timeout.
    """
    provider = properties["oauth_cb"]
    if isinstance(provider, str):
        provider = load_object(provider)
    if not callable(provider):
        raise ConfigError("kafka: oauth_cb must be a function, or name one as module:function")

    def fetch(config: str | None) -> Any:
        try:
            answer = provider(config)
        except Exception as error:
            cause = without_secrets(f"{type(error).__name__}: {error}", properties)
            raise ConfigError(f"kafka: the token provider oauth_cb failed ({cause})") from None
        match answer:
            case [str(), int() | float() as expiry, *_] if expiry < _LATEST_EXPIRY:
                return tuple(answer)
        raise ConfigError(
            "kafka: oauth_cb must return (token, expiry), with the expiry as a Unix time in "
            "seconds, not milliseconds"
        )

    unused = [fetch(properties.get("sasl.oauthbearer.config"))]

    def callback(config: str | None) -> Any:
        try:
            return unused.pop() if unused else fetch(config)
        except ConfigError as error:
            log.warning("%s. The client will try again.", error)
            raise

    return callback
