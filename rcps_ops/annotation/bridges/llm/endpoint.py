"""An OpenAI-compatible chat endpoint, and what each of its errors means for the bridge."""

import json
import os
import re
from typing import Any

from rcps_ops.annotation.calls import (
    CallFailedError,
    FatalCallError,
    RateLimitedError,
    UnusableAnswerError,
)
from rcps_ops.annotation.retry_after import retry_after
from rcps_ops.config.label_studio import check_server_url
from rcps_ops.errors import ConfigError, import_extra

DEFAULT_KEY_VARIABLE = "OPENAI_API_KEY"
_NO_KEY = "none"  # the client insists on a key, and servers without keys ignore it
_LONGEST_PAUSE = 60.0


class Endpoint:
    """Makes chat completions. No error that it raises holds the key."""

    def __init__(
        self, url: str, key_variable: str | None, model: str, parameters: dict[str, Any]
    ) -> None:
        try:
            self._url = check_server_url(url, example="http://localhost:8000/v1")
        except ValueError as error:
            raise ConfigError(f"--base-url: {error}") from None
        self._key = _read_key(key_variable)
        self._key_variable = key_variable or DEFAULT_KEY_VARIABLE
        self._model, self._parameters = model, parameters
        self._pause = 1.0
        """The wait after a rate limit that names none. It doubles until a call succeeds."""
        self._openai = import_extra("openai", "llm")
        self._client = self._openai.AsyncOpenAI(
            base_url=self._url,
            api_key=self._key or _NO_KEY,
            # The bridge retries and times out calls itself, so that all calls pause together.
            max_retries=0,
            timeout=None,
            # Payloads go only to the address that the user gave.
            http_client=self._openai.DefaultAsyncHttpxClient(follow_redirects=False),
        )

    async def complete(self, messages: list[dict[str, str]]) -> str:
        """The text of the reply. Raises one of the errors of `annotation.calls`."""
        try:
            response = await self._client.chat.completions.with_raw_response.create(
                model=self._model, messages=messages, extra_body=self._parameters
            )
        except self._openai.APIStatusError as error:
            raise self._status_error(error) from None
        except self._openai.APIConnectionError as error:
            cause = self.without_key(str(error.__cause__ or "") or str(error))
            raise CallFailedError(f"cannot reach {self._url}: {cause}") from None
        self._pause = 1.0
        return self._reply(self.without_key(response.text))

    def without_key(self, text: str) -> str:
        # A short key is a placeholder for a local server, and could be part of a label.
        return text.replace(self._key, "***") if len(self._key) >= 8 else text

    def _reply(self, body: str) -> str:
        try:
            choice = json.loads(body)["choices"][0]
            reason, message = choice.get("finish_reason"), choice["message"]
            content, refusal = message.get("content"), message.get("refusal")
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise CallFailedError(f"{self._url} gave no chat completion: {body[:200]!r}") from None
        if reason == "length":
            raise UnusableAnswerError(
                "the reply was cut off. Raise the limit with --param max_completion_tokens=N, "
                "or with max_tokens on some servers"
            )
        if refusal or reason == "content_filter":
            raise UnusableAnswerError(f"the judge refused ({str(refusal or reason)[:200]})")
        if not isinstance(content, str) or not content.strip():
            raise UnusableAnswerError("the reply has no text")
        return content

    def _status_error(self, error: Any) -> Exception:
        status = error.status_code
        body = error.body if isinstance(error.body, dict) else {}
        detail = self.without_key(str(body.get("message") or error.response.text))[:300]
        reason = f"{self._url} answers {status} ({detail.strip() or 'no detail'})"
        if status == 401:
            # The detail is left out, since servers quote parts of a wrong key.
            fault = "refuses the key in" if self._key else "needs a key, and there is none in"
            return FatalCallError(
                f"{self._url} {fault} the environment variable {self._key_variable}: "
                "set it to a valid key, or name another variable with --api-key-env"
            )
        if status in (404, 405) or 300 <= status < 400:
            return FatalCallError(
                f"{reason}: check --llm-model, and --base-url, which usually ends in /v1"
            )
        if status == 402 or "insufficient_quota" in (error.code, error.type):
            return FatalCallError(f"{reason}: add credit to the account, and start again")
        wait = retry_after(error.response.headers)
        if status == 429 and wait is None:
            wait, self._pause = self._pause, min(2 * self._pause, _LONGEST_PAUSE)
        if wait is not None and (status == 429 or status >= 500):
            return RateLimitedError(reason, max(wait, 0.1))
        if status in (400, 413, 422):  # such as a payload that exceeds the judge's context
            return UnusableAnswerError(reason)
        return CallFailedError(reason)


def _read_key(variable: str | None) -> str:
    key = os.environ.get(variable or DEFAULT_KEY_VARIABLE, "").strip()
    # Neither message shows the option's value, in case that is the key itself.
    if variable is not None and not key:
        raise ConfigError(
            "--api-key-env names an environment variable that is not set: "
            "put the key in a variable, and give that variable's name"
        )
    if not re.fullmatch(r"[!-~]*", key):  # an HTTP client quotes a header that it cannot send
        raise ConfigError(
            f"the key in {variable or DEFAULT_KEY_VARIABLE} has a space or a character outside "
            "ASCII: put the key alone in that variable"
        )
    return key
