"""The `[label_studio]` section."""

import re
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator

from rcps_ops.config.values import Seconds, Section


def check_server_url(url: str, example: str) -> str:
    """An HTTP server's address, which is safe to log. Raises `ValueError`."""
    parts = urlsplit(url.strip())
    if "@" in url or parts.query or parts.fragment:
        raise ValueError("give the server's address alone, with no password or query")
    is_http = parts.scheme in ("http", "https") and url.strip().isprintable()
    if not is_http or not parts.hostname or parts.port == 0:
        raise ValueError(f'write an address such as "{example}"')
    return url.strip().rstrip("/")


class LabelStudio(Section):
    """The server that `rcps-ops bridge label-studio` uses."""

    url: str
    """The server's address."""
    token: SecretStr
    """A personal access token or a legacy token, from Account & Settings."""
    poll_interval: Seconds = 5.0
    """The pause between polls."""
    projects: dict[str, Annotated[int, Field(ge=1)]] = Field(default_factory=dict)
    """The ids of existing projects, by model. Any other model has a project made for it."""

    @field_validator("url")
    @classmethod
    def _is_a_server(cls, url: str) -> str:
        return check_server_url(url, example="http://localhost:8080")

    @field_validator("token")
    @classmethod
    def _fits_a_header(cls, token: SecretStr) -> SecretStr:
        # An HTTP client quotes a header that it cannot send.
        text = token.get_secret_value().strip()
        if not re.fullmatch(r"[!-~]+", text):
            raise ValueError("copy the token alone, from Account & Settings in Label Studio")
        return SecretStr(text)
