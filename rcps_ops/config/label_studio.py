"""The `[label_studio]` section."""

import re
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator

from rcps_ops.config.values import Seconds, Section


class LabelStudio(Section):
    url: str
    token: SecretStr
    poll_interval: Seconds = 5.0
    projects: dict[str, Annotated[int, Field(ge=1)]] = Field(default_factory=dict)
    """The ids of existing projects, by model. Any other model has a project made for it."""

    @field_validator("url")
    @classmethod
    def _is_a_server(cls, url: str) -> str:
        parts = urlsplit(url)
        if "@" in url or parts.query or parts.fragment:
            raise ValueError("give the server's address alone, with no password or query")
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError('write an address such as "http://localhost:8080"')
        return url.strip().rstrip("/")

    @field_validator("token")
    @classmethod
    def _fits_a_header(cls, token: SecretStr) -> SecretStr:
        # An HTTP client quotes a header that it cannot send.
        text = token.get_secret_value().strip()
        if not re.fullmatch(r"[!-~]+", text):
            raise ValueError("copy the token alone, from Account & Settings in Label Studio")
        return SecretStr(text)
