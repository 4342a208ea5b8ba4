"""Keep one model's tasks in step with its requests.

Label Studio is the record of what has been asked, and the labels topic of what has been answered.
Each poll reads both before it acts, so it may be cut short anywhere.
"""

import logging
import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from rcps_ops.annotation.answers import Address
from rcps_ops.annotation.bridges.label_studio.api import (
    Api,
    CrashError,
    Json,
    OutageError,
    RefusedError,
    where,
)
from rcps_ops.annotation.bridges.label_studio.form import StudioForm
from rcps_ops.annotation.open_requests import Item, OpenRequests, as_text, describe, item_of
from rcps_ops.messages import LabelRequest

log = logging.getLogger(__name__)

_OVERLAP = timedelta(seconds=30)
"""A change is stamped before it is committed, so polls overlap by this much."""
_TASKS_IN_AN_IMPORT = 100
_IMPORTS_IN_A_POLL = 5
_DELETIONS_IN_A_POLL = 50
_POLLS_AFTER_A_LOST_IMPORT = 6
_POLLS_AFTER_A_REFUSAL = 120
_POLLS_BEFORE_THE_DEADLINE = 3
"""A requeued skip becomes final this long before its deadline, to reach the service in time."""


@dataclass
class _Task:
    address: Address
    deadline: float
    annotations: list[Json]
    has_draft: bool
    annotated_at: float

    @property
    def has_answer(self) -> bool:
        return any(not each["was_cancelled"] for each in self.annotations)

    @property
    def is_only_skipped(self) -> bool:
        return bool(self.annotations) and not self.has_answer


class Project:
    """One model's Label Studio project: creates its tasks, reads answers and deletes tasks."""

    def __init__(
        self, api: Api, number: int, model: str, open_requests: OpenRequests, poll_interval: float
    ) -> None:
        self._api = api
        self._number = number
        self._model = model
        self._open_requests = open_requests
        self._form = StudioForm(open_requests.parser(model))
        self._poll_interval = poll_interval
        self._tasks: dict[Item, dict[int, _Task]] = {}
        self._held: dict[Item, float] = {}
        """Until when a request is not imported again, even though no task for it is seen."""
        self._imports: dict[int, list[Item]] = {}
        self._warnings: dict[Item, str] = {}
        self._read_at: datetime | None = None
        self._skip_is_final = True
        # The server may still be at work on the last import of a bridge that was killed.
        self._ask_from = time.monotonic() + poll_interval

    def poll(self, unanswered: list[LabelRequest]) -> None:
        may_ask = time.monotonic() >= self._ask_from
        self._check_imports()
        self._read_tasks()
        self._read_skip_setting()
        self._pass_on_answers(unanswered)
        if may_ask:
            self._ask(unanswered)
        self._delete_unneeded()

    def _read_tasks(self) -> None:
        started = self._api.now()
        if self._read_at is None:
            since = started - timedelta(seconds=self._open_requests.retention)
            self._record(self._api.tasks(self._number, where("total_annotations", "equal", 0)))
        else:
            since = self._read_at - _OVERLAP
        self._record(self._api.tasks(self._number, where("updated_at", "greater", since)))
        self._read_at = started

    def _record(self, tasks: Iterable[Json]) -> None:
        for task in tasks:
            data = task["data"]
            try:
                address = Address(
                    data["model"],
                    None if data["model_version"] is None else str(data["model_version"]),
                    str(data["event_id"]),
                    str(data["request_id"]),
                )
                deadline = datetime.fromisoformat(data["deadline"]).timestamp()
            except (KeyError, TypeError, ValueError):
                continue  # someone else's task
            if data["model"] == self._model:
                annotations = [
                    {name: each.get(name) for name in ("result", "was_cancelled")}
                    for each in task["annotations"]
                ]
                stamps = filter(None, (each.get("updated_at") for each in task["annotations"]))
                annotated_at = max(map(self._api.local_time, stamps), default=-math.inf)
                has_draft = bool(task.get("drafts"))
                known = self._tasks.setdefault(item_of(address), {})
                known[task["id"]] = _Task(address, deadline, annotations, has_draft, annotated_at)

    def _read_skip_setting(self) -> None:
        """By default Label Studio requeues a skipped task, and the setting may change any time."""
        if any(task.is_only_skipped for tasks in self._tasks.values() for task in tasks.values()):
            settings = self._api.call("GET", f"/api/projects/{self._number}/")
            self._skip_is_final = settings.get("skip_queue") == "IGNORE_SKIPPED"

    def _is_untouched(self, task: _Task) -> bool:
        """Whether a task is still in the annotators' queue, and holds nobody's work."""
        is_done = task.has_answer or (task.is_only_skipped and self._skip_is_final)
        return not is_done and not task.has_draft

    def _may_still_be_answered(self, request: LabelRequest, tasks: dict[int, _Task]) -> bool:
        """Whether to hold back the skips of a task that went back to the queue."""
        if self._skip_is_final or any(task.has_answer for task in tasks.values()):
            return False
        time_left = request.deadline.timestamp() - time.time()
        if time_left > _POLLS_BEFORE_THE_DEADLINE * self._poll_interval:
            return True
        for number in list(tasks):
            self._read_again(number)
        return any(task.has_draft or task.has_answer for task in tasks.values())

    def _read_again(self, number: int) -> bool:
        """Fetch a task, and say whether it still exists. A poll for changes misses new drafts."""
        found = self._api.tasks(self._number, where("id", "equal", number))
        tasks = [task for task in found if task["id"] == number]
        self._record(tasks)
        return bool(tasks)

    def _annotated(self, unanswered: list[LabelRequest]) -> Iterator[LabelRequest | Address]:
        """The requests whose tasks have a first answer, or one that may have been changed."""
        for request in unanswered:
            tasks = self._tasks.get(item_of(request), {})
            is_annotated = any(task.annotations for task in tasks.values())
            if is_annotated and not self._may_still_be_answered(request, tasks):
                yield request
        # A task that was forgotten once it was answered comes back with any change.
        for item, tasks in self._tasks.items():
            answered = [task for task in tasks.values() if task.has_answer]
            if answered and self._open_requests.is_answered(item):
                yield answered[0].address

    def _pass_on_answers(self, unanswered: list[LabelRequest]) -> None:
        answers = []
        warnings = {}
        for request in self._annotated(unanswered):
            item = item_of(request)
            tasks = self._tasks[item]
            earlier = self._open_requests.answers(item)
            annotations = [each for task in tasks.values() for each in task.annotations]
            try:
                label = self._form.label(annotations)
            except ValueError as error:
                warnings[item] = str(error)
                if self._warnings.get(item) != str(error):
                    subject = f"Task {min(tasks)}, for {describe(request)},"
                    outcome = "keeps its earlier label" if earlier.has_label else "gives no label"
                    log.warning("%s %s until it is fixed: %s.", subject, outcome, error)
                continue
            if earlier.lacks(label, max(task.annotated_at for task in tasks.values())):
                answers.append((request, label))
        self._warnings = warnings
        self._open_requests.answer(answers)

    def _ask(self, unanswered: list[LabelRequest]) -> None:
        now = time.monotonic()
        items = list(map(item_of, unanswered))
        self._held = {item: self._held[item] for item in items if self._held.get(item, now) > now}
        asked = self._held.keys() | self._tasks.keys()
        new = [
            request
            for request, item in zip(unanswered, items, strict=True)
            if item not in asked and self._open_requests.is_open(item)
        ]
        for start in range(0, len(new), _TASKS_IN_AN_IMPORT)[:_IMPORTS_IN_A_POLL]:
            self._import(new[start : start + _TASKS_IN_AN_IMPORT])

    def _import(self, requests: list[LabelRequest]) -> None:
        tasks = [{"data": _storable(self._task_data(request))} for request in requests]
        try:
            report = self._api.call("POST", f"/api/projects/{self._number}/import", json=tasks)
        except CrashError as error:
            self._read_tasks()  # it may have saved them first
            self._isolate([each for each in requests if item_of(each) not in self._tasks], error)
        except OutageError:
            # Imports are not deduplicated, so see first whether this one arrives after all.
            self._ask_from = time.monotonic() + _POLLS_AFTER_A_LOST_IMPORT * self._poll_interval
            raise
        except RefusedError as error:
            if error.status not in (400, 413):
                raise
            self._isolate(requests, error)
        else:
            items = list(map(item_of, requests))
            self._held.update(dict.fromkeys(items, math.inf))
            if "import" in report:  # the paid editions import in the background
                self._imports[report["import"]] = items

    def _isolate(self, requests: list[LabelRequest], error: Exception) -> None:
        """Import a refused batch by halves, so that one bad payload holds up no other."""
        half = len(requests) // 2
        if half:
            self._import(requests[:half])
            self._import(requests[half:])
        elif requests:
            log.warning("There is no task for %s yet. %s.", describe(requests[0]), error)
            self._try_later([item_of(requests[0])])

    def _try_later(self, items: list[Item]) -> None:
        until = time.monotonic() + _POLLS_AFTER_A_REFUSAL * self._poll_interval
        self._held.update(dict.fromkeys(items, until))

    def _task_data(self, request: LabelRequest) -> Json:
        """Leaves out the request's probability, which would hint at the model's score."""
        return {
            "text": as_text(request.payload) or f"Event {request.event_id}",
            "question": self._form.question(request.model),
            "payload": request.payload,
            "model": request.model,
            "model_version": request.model_version,
            "segment": request.segment or "",  # a form cannot show null
            "event_id": request.event_id,
            "request_id": request.request_id,
            "deadline": request.deadline.isoformat(),
        }

    def _check_imports(self) -> None:
        for number in list(self._imports):
            report = self._api.call("GET", f"/api/projects/{self._number}/imports/{number}/")
            if report["status"] == "completed":
                del self._imports[number]
            elif report["status"] == "failed":
                log.warning("Import %d failed: %s", number, str(report.get("error"))[:300])
                self._try_later(self._imports.pop(number))

    def _delete_unneeded(self) -> None:
        """Delete the untouched tasks that are not worth anyone's time, and forget the rest."""
        unneeded: list[tuple[Item, int]] = []
        for item, tasks in list(self._tasks.items()):
            untouched = sorted(number for number, task in tasks.items() if self._is_untouched(task))
            is_over = not self._open_requests.is_open(item) and (
                self._open_requests.is_answered(item)
                or self._open_requests.is_withdrawn(item)
                or all(task.deadline <= time.time() for task in tasks.values())
            )
            keeps_one = not is_over and len(untouched) == len(tasks)
            spare = untouched[1:] if keeps_one else untouched
            unneeded += ((item, number) for number in spare)
            if is_over and not untouched and not self._may_be_asked_again(item):
                del self._tasks[item]
        for item, number in unneeded[:_DELETIONS_IN_A_POLL]:
            self._delete_if_untouched(item, number)

    def _may_be_asked_again(self, item: Item) -> bool:
        latest = max(task.deadline for task in self._tasks[item].values())
        return (
            not self._open_requests.is_answered(item)
            and time.time() < latest + self._open_requests.retention
        )

    def _delete_if_untouched(self, item: Item, number: int) -> None:
        exists = self._read_again(number)
        if not self._is_untouched(self._tasks[item][number]):
            return
        if exists:
            self._api.call("DELETE", f"/api/tasks/{number}/")
        del self._tasks[item][number]
        if not self._tasks[item]:
            del self._tasks[item]
            self._held.pop(item, None)


def _storable(value: Any) -> Any:
    """The value without NaN and infinities, which JSON lacks, or NUL, which PostgreSQL refuses."""
    if isinstance(value, dict):
        return {_storable(name): _storable(each) for name, each in value.items()}
    if isinstance(value, list):
        return list(map(_storable, value))
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value.replace("\0", "\N{REPLACEMENT CHARACTER}") if isinstance(value, str) else value
