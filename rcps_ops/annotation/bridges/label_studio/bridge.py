"""The bridge itself: one Label Studio project for each model."""

import logging
import math
import time
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter

from rcps_ops.annotation.bridges.label_studio.api import Api, OutageError
from rcps_ops.annotation.bridges.label_studio.project import Project
from rcps_ops.annotation.bridges.label_studio.setup import find_or_create_project
from rcps_ops.annotation.model_filter import ModelFilter
from rcps_ops.annotation.open_requests import OpenRequests
from rcps_ops.annotation.rate_limits import RateLimitError
from rcps_ops.config import Config
from rcps_ops.config.label_studio import LabelStudio
from rcps_ops.config.models import find_model, is_pattern
from rcps_ops.errors import ConfigError, RcpsOpsError
from rcps_ops.messages import LabelRequest

log = logging.getLogger(__name__)

_HELP = """\
projects and tasks:
  - A project is found again by the tag in its title or description, which
    depends on the model's name and the labels topic. Two deployments that share
    a server need different labels topics, or their own `projects`.
  - Without `classes`, or with over 1,000 of them, the form has a text box.
  - After a restart, the bridge reads the project's tasks before it makes any,
    and sends the answers that the labels topic lacks.
  - Tasks that the server does not confirm are sent again after six polls, and
    unanswered duplicates are deleted. A task that it refuses is tried again
    after 120 polls. After status 429, the bridge waits for Retry-After, or else
    for a second.
  - The task of a request that is overdue, withdrawn or answered elsewhere is
    deleted, unless it has an answer, a final skip or a draft. Other people's
    tasks are left alone.

answers:
  - In a project that ignores skipped tasks, as the bridge's own do, a skip is
    sent as null at once. In one that requeues them, null is sent three polls
    before the deadline, unless there is an answer or a draft by then.
  - A late answer is looked for during one more label_timeout after the
    deadline. An edited answer, or one that follows a skip, is sent for up to a
    week after the deadline. Deleting an answer or skipping takes back no label.
  - If a task's annotations disagree, or one is empty, the bridge warns and
    sends nothing more until the task is fixed. An answer outweighs a skip. No
    second annotator is waited for.
"""


def add_arguments(parser: ArgumentParser) -> None:
    """All its settings are in CONFIG."""
    parser.formatter_class = RawDescriptionHelpFormatter
    parser.epilog = _HELP


def build(arguments: Namespace, config: Config, model_filter: ModelFilter) -> "LabelStudioBridge":
    if config.label_studio is None:
        raise ConfigError(f"{arguments.config}: add a section [label_studio], with url and token")
    for model in config.label_studio.projects:
        if is_pattern(model) or not find_model(config.models, model):
            raise ConfigError(f"label_studio.projects: {model!r} is not the name of one model")
    return LabelStudioBridge(config, config.label_studio)


class LabelStudioBridge:
    """Polls every model's project in turn, and waits out the server's outages."""

    def __init__(self, config: Config, settings: LabelStudio) -> None:
        self._config = config
        self._settings = settings
        self._api = Api(settings)
        self._projects: dict[str, Project] = {}
        self._polled_at: dict[str, float] = {}
        self._next_poll = 0.0
        self._down_since: float | None = None

    def work(self, open_requests: OpenRequests) -> None:
        if time.monotonic() < self._next_poll:
            time.sleep(0.1)
            return
        pause = self._settings.poll_interval
        try:
            self._poll(open_requests)
        except RateLimitError as error:
            pause = max(pause, error.seconds)
            self._down_since = None
            log.warning("%s. Waiting %g s.", error, round(pause, 1))
        except OutageError as error:
            self._wait_out(error)
        else:
            if self._down_since is not None:
                log.info("Label Studio is back.")
            self._down_since = None
        self._next_poll = time.monotonic() + pause

    def finish(self, open_requests: OpenRequests) -> None:
        """Label Studio keeps the answers for the next start."""
        self._api.close()

    def _poll(self, open_requests: OpenRequests) -> None:
        requests: dict[str, list[LabelRequest]] = {
            model: [] for model in (*open_requests.model_filter.names, *self._projects)
        }
        for request in open_requests.unanswered():
            requests.setdefault(request.model, []).append(request)
        # An error ends the round, so the next round starts with the models that it left out.
        for model in sorted(requests, key=lambda model: self._polled_at.get(model, -math.inf)):
            self._polled_at[model] = time.monotonic()
            if model not in self._projects:
                self._projects[model] = self._open(model, open_requests)
            self._projects[model].poll(requests[model])

    def _open(self, model: str, open_requests: OpenRequests) -> Project:
        number = find_or_create_project(
            self._api,
            model,
            open_requests.parser(model),
            self._settings.projects.get(model),
            labels_topic=self._config.topics.labels,
        )
        log.info("Tasks for %r go to %s/projects/%d.", model, self._settings.url, number)
        return Project(self._api, number, model, open_requests, self._settings.poll_interval)

    def _wait_out(self, error: OutageError) -> None:
        outage_timeout = self._config.service.outage_timeout
        if self._down_since is None:
            self._down_since = time.monotonic()
            log.warning("%s. Waiting up to %g s for it.", error, outage_timeout)
        elif time.monotonic() - self._down_since > outage_timeout:
            raise RcpsOpsError(
                f"gave up after {outage_timeout:g} s (service.outage_timeout): {error}"
            )
