"""Label Studio's HTTP API, with either kind of token."""

import json
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any

from rcps_ops.annotation.rate_limits import RateLimitError, retry_after
from rcps_ops.config.label_studio import LabelStudio
from rcps_ops.errors import ConfigError, RcpsOpsError, import_extra

Json = dict[str, Any]

_PAGE = 100
# The hosted edition allows one import and ten other calls a second. Such short limits are waited
# out within a call, and longer ones between polls, where a signal can stop the bridge.
_SHORT_WAIT = 1.0
_TRIES_WHEN_LIMITED = 4
_TASK_FIELDS = "id,data,annotations,drafts,result,was_cancelled,updated_at"  # also in annotations


class OutageError(RcpsOpsError):
    """The server is unavailable for now. It may have carried out the call all the same."""


class CrashError(OutageError):
    """The server ended its work with status 500, as it also does on some bad tasks."""


class RefusedError(RcpsOpsError):
    """The server rejected the call, and would reject it again."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def where(field: str, operator: str, value: int | datetime) -> Json:
    """A filter on tasks."""
    condition = {"filter": f"filter:tasks:{field}", "operator": operator}
    if isinstance(value, datetime):
        return condition | {"type": "Datetime", "value": f"{value:%Y-%m-%dT%H:%M:%S.%fZ}"}
    return condition | {"type": "Number", "value": value}


class Api:
    """An authenticated client for one Label Studio server."""

    def __init__(self, settings: LabelStudio) -> None:
        self._httpx = import_extra("httpx", "label-studio")
        self._url = settings.url
        self._token = settings.token
        self._client = self._httpx.Client(timeout=self._httpx.Timeout(120, connect=5))
        # A personal access token is a JWT, good only for getting short-lived ones.
        self._is_personal = self._token.get_secret_value().count(".") == 2
        self._authorization = "" if self._is_personal else f"Token {self._token.get_secret_value()}"
        self._clock_offset = 0.0

    def now(self) -> datetime:
        """The time by the server's clock, which stamps the tasks."""
        return datetime.fromtimestamp(time.time() + self._clock_offset, UTC)

    def local_time(self, stamp: str) -> float:
        """One of the server's timestamps, as a Unix time by our own clock."""
        return datetime.fromisoformat(stamp).timestamp() - self._clock_offset

    def call(self, method: str, path: str, **options: Any) -> Any:
        def send() -> Any:
            headers = {"Authorization": self._authorization}
            return self._send(method, path, headers=headers, **options)

        response = send() if self._authorization else None
        if response is None or (response.status_code == 401 and self._is_personal):
            self._refresh()
            response = send()
        if response.status_code == 401:
            raise self._bad_token(response)
        return self._content(response)

    def _refresh(self) -> None:
        body = {"refresh": self._token.get_secret_value()}
        response = self._send("POST", "/api/token/refresh/", json=body)
        if response.status_code in (400, 401):
            raise self._bad_token(response)
        self._authorization = f"Bearer {self._content(response)['access']}"

    def _bad_token(self, response: Any) -> ConfigError:
        return ConfigError(
            f"Label Studio refuses label_studio.token ({self._detail(response)}). "
            "Make a personal access token under Account & Settings"
        )

    def _send(self, method: str, path: str, **options: Any) -> Any:
        for tries_left in reversed(range(_TRIES_WHEN_LIMITED)):
            response = self._send_once(method, path, **options)
            if response.status_code != 429:
                return response
            wait = retry_after(response.headers) or _SHORT_WAIT
            if wait > 2 * _SHORT_WAIT or not tries_left:
                break
            time.sleep(wait)
        raise RateLimitError(f"Label Studio at {self._url} limits the rate of calls (429)", wait)

    def _send_once(self, method: str, path: str, **options: Any) -> Any:
        try:
            response = self._client.request(method, self._url + path, **options)
        except self._httpx.RequestError as error:
            cause = self._without_secrets(str(error)) or type(error).__name__
            raise OutageError(f"cannot reach Label Studio at {self._url}: {cause}") from None
        if response.status_code >= 500 or response.status_code == 408:
            kind = CrashError if response.status_code == 500 else OutageError
            raise kind(f"Label Studio at {self._url} answers {response.status_code}")
        stamp = response.headers.get("Date")
        if stamp:
            self._clock_offset = parsedate_to_datetime(stamp).timestamp() - time.time()
        return response

    def _content(self, response: Any) -> Any:
        if response.status_code == 204:
            return None
        action = f"{response.request.method} {response.request.url.path}"
        try:
            content = response.json()
        except ValueError:
            raise RefusedError(
                response.status_code,
                f"{self._url} answers {action} with {response.status_code} and no JSON: "
                "check that label_studio.url is Label Studio's own address",
            ) from None
        if not response.is_success:
            message = f"Label Studio refuses {action}: {self._detail(response)}"
            raise RefusedError(response.status_code, message)
        return content

    def _detail(self, response: Any) -> str:
        try:
            content = response.json()
            detail = str(content.get("validation_errors") or content["detail"])
        except (ValueError, KeyError, AttributeError):
            detail = response.reason_phrase
        return f"{response.status_code}, {self._without_secrets(detail)[:300]}"

    def _without_secrets(self, text: str) -> str:
        for secret in (self._token.get_secret_value(), self._authorization.partition(" ")[2]):
            text = text.replace(secret, "***") if secret else text
        return text

    def projects(self) -> Iterator[Json]:
        query = {"page_size": _PAGE, "ordering": "id", "include": "id,title,description"}
        page = 0
        has_more = True
        while has_more:
            page += 1
            found = self.call("GET", "/api/projects/", params=query | {"page": page})
            yield from found["results"]
            has_more = bool(found["next"])

    def tasks(self, project: int, condition: Json) -> Iterator[Json]:
        """The matching tasks, paged by id, since numbered pages skip some if the list changes."""
        last = 0
        while True:
            filters = {"conjunction": "and", "items": [condition, where("id", "greater", last)]}
            query = {
                "project": project,
                "fields": "all",
                "include": _TASK_FIELDS,
                "resolve_uri": "false",
                "page_size": _PAGE,
                "query": json.dumps({"filters": filters, "ordering": ["tasks:id"]}),
            }
            found = self.call("GET", "/api/tasks/", params=query)
            yield from found["tasks"]
            if not found["tasks"] or len(found["tasks"]) >= found["total"]:
                return
            last = found["tasks"][-1]["id"]

    def close(self) -> None:
        self._client.close()
