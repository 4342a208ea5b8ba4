"""Answer label requests with a function of yours.

It takes a LabelRequest, and returns the label, or None to give up. It may be async.
"""

import asyncio
import inspect
import logging
import queue
import threading
import time
import traceback
from argparse import ArgumentParser, Namespace
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from math import inf
from typing import Any, NamedTuple

from rcps_ops._util.plugins import load_object
from rcps_ops.annotation.model_filter import ModelFilter
from rcps_ops.annotation.open_requests import Item, OpenRequests, describe, item_of
from rcps_ops.config import Config
from rcps_ops.errors import ConfigError
from rcps_ops.messages import LabelRequest

log = logging.getLogger(__name__)

_LONGEST_BACKOFF = 600.0
_STOP_SECONDS = 25.0  # Kubernetes kills after 30


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("function", metavar="MODULE:FUNCTION", help="installed, or in the working directory")
    add("--concurrency", type=int, default=4, metavar="N", help="calls at once (default: 4)")
    add("--retries", type=int, default=5, metavar="N", help="after it raises (default: 5)")


def build(arguments: Namespace, config: Config, model_filter: ModelFilter) -> "CallBridge":
    if not 1 <= arguments.concurrency <= 1000:
        raise ConfigError(f"--concurrency must be from 1 to 1000, not {arguments.concurrency}")
    if arguments.retries < 0:
        raise ConfigError(f"--retries must be 0 or more, not {arguments.retries}")
    function = load_object(arguments.function)
    try:
        with suppress(ValueError):  # some built-in functions do not tell their signature
            inspect.signature(function).bind("request")
    except TypeError:
        raise ConfigError(
            f"{arguments.function} must be a function of one argument, the request"
        ) from None
    return CallBridge(function, arguments.concurrency, arguments.retries)


class _Outcome(NamedTuple):
    request: LabelRequest
    answer: Any = None
    error: BaseException | None = None


@dataclass
class _Failures:
    count: int = 0
    retry_at: float = inf


class CallBridge:
    """A call keeps its place until Kafka has its answer, so a kill wastes `concurrency` at most."""

    def __init__(
        self, function: Callable[[LabelRequest], Any], concurrency: int, retries: int
    ) -> None:
        self._function, self._concurrency, self._retries = function, concurrency, retries
        self._running: set[Item] = set()
        self._failures: dict[Item, _Failures] = {}
        self._outcomes: queue.SimpleQueue[_Outcome] = queue.SimpleQueue()
        # One loop for all calls, since an async client is bound to the first that uses it.
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def work(self, open_requests: OpenRequests) -> None:
        due = filter(self._is_due, open_requests.within_deadline())
        for request in islice(due, self._concurrency - len(self._running)):
            self._running.add(item_of(request))
            # A daemon, so that a call that hangs cannot keep the process from ending.
            threading.Thread(target=self._call, args=(request,), daemon=True).start()
        self._collect(open_requests)
        self._failures = {
            item: failures
            for item, failures in self._failures.items()
            if open_requests.is_open(item)
        }

    def finish(self, open_requests: OpenRequests) -> None:
        if self._running:
            log.info("Waiting up to %g s for the calls under way.", _STOP_SECONDS)
        deadline = time.monotonic() + _STOP_SECONDS
        while self._running and time.monotonic() < deadline:
            self._collect(open_requests)
        if self._running:
            log.warning("Calls that did not return, and stay open: %d.", len(self._running))

    def _is_due(self, request: LabelRequest) -> bool:
        item = item_of(request)
        if item in self._running:
            return False
        return item not in self._failures or self._failures[item].retry_at <= time.monotonic()

    def _call(self, request: LabelRequest) -> None:
        try:
            # A copy, so that a retry sees the payload as it came.
            answer = self._function(request.model_copy(deep=True))
            if inspect.isawaitable(answer):
                waiting = asyncio.run_coroutine_threadsafe(_outcome(request, answer), self._loop)
                self._outcomes.put(waiting.result())
            else:
                self._outcomes.put(_Outcome(request, answer))
        except BaseException as error:  # also sys.exit, which would end this thread in silence
            self._outcomes.put(_Outcome(request, error=error))

    def _collect(self, open_requests: OpenRequests) -> None:
        outcomes = []
        with suppress(queue.Empty):
            outcomes.append(self._outcomes.get(timeout=0.1))
            while True:
                outcomes.append(self._outcomes.get_nowait())
        answers = []
        for request, answer, error in outcomes:
            self._running.remove(item_of(request))
            if error is not None:
                self._note_failure(request, error)
                continue
            try:
                answers.append((request, open_requests.parser(request.model).check(answer)))
            except ValueError as reason:
                # The call has been paid for, and another would most likely end the same way.
                self._failures[item_of(request)] = _Failures()
                log.warning("The answer for %s is unusable: %s.", describe(request), reason)
        open_requests.answer(answers)

    def _note_failure(self, request: LabelRequest, error: BaseException) -> None:
        failures = self._failures.setdefault(item_of(request), _Failures())
        if failures.count < self._retries:
            wait = min(4**failures.count, _LONGEST_BACKOFF)
            failures.retry_at, plan = time.monotonic() + wait, f"Trying again in {wait:g} s"
        else:
            failures.retry_at, plan = inf, "The request stays open"
        failures.count += 1
        frame = traceback.extract_tb(error.__traceback__)[-1]
        cause = f"{repr(error)[:300]} at {frame.filename}:{frame.lineno}"
        log.warning("The call for %s raised %s. %s.", describe(request), cause, plan)


async def _outcome(request: LabelRequest, answer: Awaitable[Any]) -> _Outcome:
    try:
        return _Outcome(request, await answer)
    except BaseException as error:  # sys.exit would stop the loop
        return _Outcome(request, error=error)
