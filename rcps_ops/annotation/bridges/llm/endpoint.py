"""An OpenAI-compatible chat endpoint, and what each of its errors means for the bridge."""

import json
import logging
import os
import re
from collections.abc import AsyncIterator
from typing import Any

from rcps_ops.annotation.calls import CallFailedError, FatalCallError, UnusableAnswerError
from rcps_ops.annotation.rate_limits import RateLimitError, retry_after
from rcps_ops.config.label_studio import check_server_url
from rcps_ops.errors import ConfigError, import_extra

log = logging.getLogger(__name__)

DEFAULT_KEY_VARIABLE = "OPENAI_API_KEY"
_NO_KEY = "none"  # the client insists on a key, and servers without keys ignore it
_LONGEST_PAUSE = 60.0
_MOST_REPLY_BYTES = 8 * 2**20
_REFUSALS = (400, 413, 422)
_HARMLESS_MESSAGES = [
    {"role": "system", "content": 'Reply with the JSON object {"label": null}.'},
    {"role": "user", "content": '"Hello."'},
]
_FILTERED = (
    "a content filter refused the item. A filter refuses the most harmful items, so these labels "
    'are not missing at random: turn it off for this judge, and keep missing_labels = "error"'
)
_UNCUT_CHARACTERS = 6000  # These fit in 2,048 tokens, the smallest of Ollama's default contexts.
_MOST_CHARACTERS_PER_TOKEN = 8  # English has about 4.


class _RefusedError(Exception):
    """The endpoint refuses a call, and does not say whether the item or a setting is at fault."""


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
        self._model = model
        self._parameters = parameters
        self._has_warned_of_cuts = False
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
            http_client=self._openai.DefaultAsyncHttpxClient(
                follow_redirects=False, event_hooks={"response": [_limit_body]}
            ),
        )

    async def complete(self, messages: list[dict[str, str]]) -> str:
        """The text of the reply. Raises one of the errors that `CallBridge` tells apart."""
        try:
            body = await self._call(messages)
        except _RefusedError as refusal:
            await self._require_working_settings()
            raise UnusableAnswerError(str(refusal)) from None
        return self._reply(body, sum(len(message["content"]) for message in messages))

    async def _require_working_settings(self) -> None:
        """Raise `FatalCallError` if the endpoint refuses even a harmless item.

        Providers answer 400 for a bad item, and also for no credit or a wrong parameter. Their
        messages differ and change, so only such a call tells these cases apart.
        """
        try:
            await self._call(_HARMLESS_MESSAGES)
        except (_RefusedError, UnusableAnswerError) as refusal:
            if re.search(r"api.?key", str(refusal), re.IGNORECASE):
                raise self._key_error() from None
            raise FatalCallError(
                f"{refusal}, even for a harmless item: check --param, --llm-model and the "
                "account's credit. The requests stay open"
            ) from None

    async def _call(self, messages: list[dict[str, str]]) -> str:
        try:
            response = await self._client.chat.completions.with_raw_response.create(
                model=self._model, messages=messages, extra_body=self._parameters
            )
        except self._openai.APIStatusError as error:
            raise self._status_error(error) from None
        except self._openai.APIConnectionError as error:
            if isinstance(error.__cause__, UnusableAnswerError | CallFailedError):
                raise error.__cause__ from None
            cause = self.without_key(str(error.__cause__ or "") or str(error))
            raise CallFailedError(f"cannot reach {self._url}: {cause}") from None
        self._pause = 1.0
        return self.without_key(response.text)

    def without_key(self, text: str) -> str:
        # A short key is a placeholder for a local server, and could be part of a label.
        return text.replace(self._key, "***") if len(self._key) >= 8 else text

    def _reply(self, body: str, prompt_characters: int) -> str:
        try:
            completion = json.loads(body)
            choice = completion["choices"][0]
            reason = choice.get("finish_reason")
            content = choice["message"].get("content")
            refusal = choice["message"].get("refusal")
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise CallFailedError(f"{self._url} gave no chat completion: {body[:200]!r}") from None
        if reason == "length":
            raise UnusableAnswerError(
                "the reply was cut off. Raise the limit with --param max_completion_tokens=N, "
                "or with max_tokens on some servers"
            )
        if reason == "content_filter":
            raise UnusableAnswerError(_FILTERED)
        if refusal:
            raise UnusableAnswerError(f"the judge refused ({str(refusal)[:200]})")
        if not isinstance(content, str) or not content.strip():
            raise UnusableAnswerError("the reply has no text")
        if _may_be_cut(completion, prompt_characters) and not self._has_warned_of_cuts:
            self._has_warned_of_cuts = True
            log.warning(
                "The server may have cut a prompt of %d characters to fit its context, as Ollama "
                "does in silence. The judge then labels a part of the item. Enlarge the context "
                "(OLLAMA_CONTEXT_LENGTH), or lower --max-payload-chars to what it holds.",
                prompt_characters,
            )
        return content

    def _key_error(self) -> FatalCallError:
        # The server's words are left out, since they may quote parts of a wrong key.
        fault = "refuses the key in" if self._key else "needs a key, and there is none in"
        return FatalCallError(
            f"{self._url} {fault} the environment variable {self._key_variable}: "
            "set it to a valid key, or name another variable with --api-key-env"
        )

    def _status_error(self, error: Any) -> Exception:
        status = error.status_code
        body = error.body if isinstance(error.body, dict) else {}
        detail = self.without_key(str(body.get("message") or error.response.text))[:300]
        reason = f"{self._url} answers {status} ({detail.strip() or 'no detail'})"
        if status == 401:
            return self._key_error()
        if status in (404, 405) or 300 <= status < 400:
            return FatalCallError(
                f"{reason}: check --llm-model, and --base-url, which usually ends in /v1"
            )
        if status == 402 or "insufficient_quota" in (error.code, error.type):
            return FatalCallError(f"{reason}: add credit to the account, and start again")
        wait = retry_after(error.response.headers)
        if status == 429 and wait is None:
            wait = self._pause
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        if wait is not None and (status == 429 or status >= 500):
            return RateLimitError(reason, max(wait, 0.1))
        if status not in _REFUSALS:
            return CallFailedError(reason)
        if error.code == "content_filter":
            return UnusableAnswerError(_FILTERED)
        if status == 413 or error.code == "context_length_exceeded":
            return UnusableAnswerError(reason)
        return _RefusedError(reason)


async def _limit_body(response: Any) -> None:
    """Make the HTTP client give up on a long body, which it would read whole even for an error."""
    parts = response.aiter_bytes

    async def limited(*arguments: Any) -> AsyncIterator[bytes]:
        size = 0
        async for part in parts(*arguments):
            size += len(part)
            if size > _MOST_REPLY_BYTES:
                kind = UnusableAnswerError if response.is_success else CallFailedError
                raise kind(f"the reply is too long, at over {_MOST_REPLY_BYTES:,} bytes")
            yield part

    response.aiter_bytes = limited


def _may_be_cut(completion: dict[str, Any], characters: int) -> bool:
    """Whether a long prompt went to Ollama, or was counted as too few tokens."""
    if characters <= _UNCUT_CHARACTERS:
        return False
    usage = completion.get("usage")
    tokens = usage.get("prompt_tokens") if isinstance(usage, dict) else None
    has_few_tokens = (
        isinstance(tokens, int) and 0 < tokens * _MOST_CHARACTERS_PER_TOKEN < characters
    )
    return has_few_tokens or completion.get("system_fingerprint") == "fp_ollama"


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
