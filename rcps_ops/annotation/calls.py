"""Answer each open request by calling a function, with retries, time-outs and rate limits."""

import asyncio
import inspect
import logging
import queue
import threading
import time
import traceback
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple, Self

from rcps_ops.annotation.open_requests import Item, OpenRequests, describe, item_of
from rcps_ops.annotation.rate_limits import RateLimitError
from rcps_ops.config.values import duration
from rcps_ops.errors import ConfigError, RcpsOpsError
from rcps_ops.messages import LabelRequest

log = logging.getLogger(__name__)

_LONGEST_BACKOFF = 600.0
_WAIT_AFTER_THE_RETRIES = 3600.0
_MOST_ABANDONED_CALLS = 1000  # each keeps a thread
_STOP_SECONDS = 25.0  # Kubernetes kills after 30

_HELP_ON_CALLS = """\
retries and time-outs:
  - The early retries wait 1, 4, 16, 64 and 256 s, and then 10 minutes each.
    When they are used up, the request is tried once an hour. No wait is longer
    than half of the time to the deadline.
  - After an unusable answer the request stays open, but is asked again only
    after a restart, when you may have fixed the function or the prompt.
  - At its time-out an async call is cancelled. A plain function cannot be
    interrupted, so it runs on outside --concurrency, and a label that it still
    returns is used. The bridge exits when over 1,000 such calls have not
    returned.
  - A call counts toward --concurrency until Kafka has its answer, so a kill
    wastes at most that many calls. A clean stop waits up to 25 s for the calls
    under way.
"""


class CallFailedError(Exception):
    """A call failed for the reason in the message, and another call may succeed."""


class UnusableAnswerError(Exception):
    """A call gave no label, and another call would most likely end the same way."""


class FatalCallError(ConfigError):
    """No call can succeed until a setting is fixed, so the bridge stops."""


def add_call_arguments(parser: ArgumentParser, timeout: str, more_help: str = "") -> None:
    parser.formatter_class = RawDescriptionHelpFormatter
    parser.epilog = more_help + _HELP_ON_CALLS
    add = parser.add_argument
    add("--concurrency", type=int, default=4, metavar="N", help="calls at once (default: 4)")
    add("--retries", type=int, default=5, metavar="N", help="soon after a failure (default: 5)")
    add("--timeout", default=timeout, metavar="TIME", help=f"for each call (default: {timeout})")
    add(
        "--calls-per-minute",
        type=float,
        default=inf,
        metavar="N",
        help="evenly spaced (default: no limit)",
    )


@dataclass(frozen=True)
class CallLimits:
    """The options that `add_call_arguments` adds. Times are in seconds."""

    concurrency: int
    retries: int
    timeout: float
    interval: float
    """The least time between the starts of two calls."""

    @classmethod
    def from_arguments(cls, arguments: Namespace) -> Self:
        if not 1 <= arguments.concurrency <= 1000:
            raise ConfigError(f"--concurrency must be from 1 to 1000, not {arguments.concurrency}")
        if arguments.retries < 0:
            raise ConfigError(f"--retries must be 0 or more, not {arguments.retries}")
        rate = arguments.calls_per_minute
        if not rate > 0:
            raise ConfigError(f"--calls-per-minute must be above 0, not {rate:g}")
        try:
            timeout = duration(arguments.timeout)
        except ValueError:
            raise ConfigError(
                f"--timeout must be a duration such as 30s or 5m, not {arguments.timeout!r}"
            ) from None
        return cls(arguments.concurrency, arguments.retries, timeout, 60 / rate)


@dataclass(frozen=True, eq=False)
class _Call:
    request: LabelRequest
    timeout_at: float


class _Outcome(NamedTuple):
    call: _Call
    answer: Any = None
    error: BaseException | None = None


@dataclass
class _Failures:
    count: int = 0
    retry_at: float = inf


class CallBridge:
    """A bridge that calls a plain or an async function for each open request.

    A call counts toward the concurrency until Kafka has its answer, so a kill wastes at most that
    many calls. At its time-out, an async call is cancelled. Python cannot interrupt a plain call,
    so that is abandoned: it no longer counts, but an answer that it still gives is used.
    """

    def __init__(self, function: Callable[[LabelRequest], Any], limits: CallLimits) -> None:
        self._function = function
        self._limits = limits
        self._running: dict[Item, _Call] = {}
        self._abandoned: set[_Call] = set()
        self._failures: dict[Item, _Failures] = {}
        self._outcomes: queue.SimpleQueue[_Outcome] = queue.SimpleQueue()
        self._next_start = 0.0
        self._paused_until = 0.0
        # One loop for all calls, since an async client is bound to the first that uses it.
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def work(self, open_requests: OpenRequests) -> None:
        for request in filter(self._is_due, open_requests.to_ask()):
            is_full = len(self._running) >= self._limits.concurrency
            if is_full or time.monotonic() < max(self._next_start, self._paused_until):
                break
            self._start(request)
        self._collect(open_requests)
        self._failures = {
            item: failures
            for item, failures in self._failures.items()
            if open_requests.is_open(item)
        }
        if len(self._abandoned) > _MOST_ABANDONED_CALLS:
            raise RcpsOpsError(
                f"{len(self._abandoned):,} calls have timed out and never returned: "
                "give the clients in the function time-outs of their own, or make it async"
            )

    def finish(self, open_requests: OpenRequests) -> None:
        if self._running:
            log.info("Waiting up to %g s for the calls under way.", _STOP_SECONDS)
        deadline = time.monotonic() + _STOP_SECONDS
        while self._running and time.monotonic() < deadline:
            with suppress(FatalCallError):  # the other calls may still bring answers
                self._collect(open_requests)
        if self._running:
            log.warning("Calls that did not return, and stay open: %d.", len(self._running))

    def _is_due(self, request: LabelRequest) -> bool:
        item = item_of(request)
        if item in self._running:
            return False
        return item not in self._failures or self._failures[item].retry_at <= time.monotonic()

    def _start(self, request: LabelRequest) -> None:
        now = time.monotonic()
        call = _Call(request, now + self._limits.timeout)
        self._running[item_of(request)] = call
        self._next_start = now + self._limits.interval
        # A daemon, so that a call that hangs cannot keep the process from ending.
        threading.Thread(target=self._run, args=(call,), daemon=True).start()

    def _run(self, call: _Call) -> None:
        try:
            # A copy, so that a retry sees the payload as it came.
            answer = self._function(call.request.model_copy(deep=True))
            if inspect.isawaitable(answer):
                waiting = asyncio.run_coroutine_threadsafe(_awaited(call, answer), self._loop)
                self._outcomes.put(waiting.result())
            else:
                self._outcomes.put(_Outcome(call, answer))
        except BaseException as error:  # also sys.exit, which would end this thread in silence
            self._outcomes.put(_Outcome(call, error=error))

    def _collect(self, open_requests: OpenRequests) -> None:
        """Publish the answers of the calls that have ended, and schedule the failures' retries."""
        outcomes = self._wait_for_outcomes()
        self._abandon_overdue_calls(outcomes)
        answers: dict[Item, tuple[LabelRequest, Any]] = {}
        for call, answer, error in outcomes:
            request = call.request
            item = item_of(request)
            was_abandoned = call in self._abandoned
            if was_abandoned:
                self._abandoned.remove(call)
            else:
                del self._running[item]
            if error is None and not open_requests.answers(item).has_label:
                try:
                    label = open_requests.parser(request.model).check(answer)
                    answers.setdefault(item, (request, label))
                except ValueError as reason:
                    self._handle_error(request, UnusableAnswerError(reason))
            elif error is not None and not was_abandoned:
                self._handle_error(request, error)
        open_requests.answer(answers.values())
        for outcome in outcomes:
            if isinstance(outcome.error, FatalCallError):
                raise outcome.error

    def _wait_for_outcomes(self) -> list[_Outcome]:
        until_next_start = self._next_start - time.monotonic()
        outcomes = []
        with suppress(queue.Empty):
            wait = until_next_start if 0 < until_next_start < 0.1 else 0.1
            outcomes.append(self._outcomes.get(timeout=wait))
            while True:
                outcomes.append(self._outcomes.get_nowait())
        return outcomes

    def _abandon_overdue_calls(self, outcomes: list[_Outcome]) -> None:
        ended = {outcome.call for outcome in outcomes}
        for item, call in list(self._running.items()):
            if call.timeout_at <= time.monotonic() and call not in ended:
                self._abandoned.add(self._running.pop(item))
                self._handle_error(call.request, _timed_out())

    def _handle_error(self, request: LabelRequest, error: BaseException) -> None:
        if isinstance(error, RateLimitError):  # It uses up none of the request's retries.
            now = time.monotonic()
            if self._paused_until <= now:
                log.warning("%s. Making no call for %g s.", error, round(error.seconds, 1))
            self._paused_until = max(self._paused_until, now + error.seconds)
            # The request also waits on its own, so that one that is always refused blocks no other.
            failures = self._failures.setdefault(item_of(request), _Failures())
            failures.retry_at = self._paused_until + error.seconds
        elif isinstance(error, UnusableAnswerError):
            self._failures[item_of(request)] = _Failures()
            log.warning("The answer for %s is unusable: %s.", describe(request), error)
        elif not isinstance(error, FatalCallError):
            self._schedule_retry(request, error)

    def _schedule_retry(self, request: LabelRequest, error: BaseException) -> None:
        failures = self._failures.setdefault(item_of(request), _Failures())
        has_retries = failures.count < self._limits.retries
        wait = min(4**failures.count, _LONGEST_BACKOFF) if has_retries else _WAIT_AFTER_THE_RETRIES
        # No wait takes over half of the time left, so that the last tries precede the deadline.
        time_left = request.deadline.timestamp() - time.time()
        wait = max(min(wait, time_left // 2), 1)
        failures.count += 1
        failures.retry_at = time.monotonic() + wait
        if wait >= time_left:
            plan = "No time is left for another"
        elif has_retries:
            plan = f"Trying again in {wait:g} s"
        else:
            plan = f"The request stays open, and is tried again in {wait:g} s"
        log.warning("The call for %s %s. %s.", describe(request), _cause(error), plan)


def _timed_out() -> CallFailedError:
    return CallFailedError("no answer came within --timeout")


def _cause(error: BaseException) -> str:
    if isinstance(error, CallFailedError):
        return f"failed: {error}"
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"raised {repr(error)[:300]} at {frame.filename}:{frame.lineno}"


async def _awaited(call: _Call, answer: Awaitable[Any]) -> _Outcome:
    timeout = asyncio.timeout(call.timeout_at - time.monotonic())
    try:
        async with timeout:
            return _Outcome(call, await answer)
    except BaseException as error:  # sys.exit would stop the loop
        return _Outcome(call, error=_timed_out() if timeout.expired() else error)
