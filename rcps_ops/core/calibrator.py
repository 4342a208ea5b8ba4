"""The calibrator of one model: events and labels in, requests and a safe threshold out."""

import math
import sys
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints, Items
from rcps_ops._util.containers import as_items
from rcps_ops.core.deduplication import Deduplicator
from rcps_ops.core.eprocess.drift import DriftDetector
from rcps_ops.core.generation import Generation
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.sampling.policies import make_policy
from rcps_ops.core.sampling.policies.base import Features
from rcps_ops.core.sampling.randomization import Ids, KeyedUniform, keys_of
from rcps_ops.errors import ConfigError, InputError, InvalidRowsError, StateError

Status = Literal["warming_up", "certified", "drifted"]
DriftResponse = Literal["recalibrate", "alert", "off"]

_FORMAT = 1
_LARGEST_CHUNK = 16_384  # events at a time, so that the working arrays stay in the cache


@dataclass(frozen=True)
class Requests:
    """The events of a batch whose labels are wanted."""

    rows: Ints
    ids: list[Any]
    probabilities: Floats


@dataclass(frozen=True)
class Progress:
    """Counts are those of the current generation, except the last three."""

    events: int
    requests: int
    labels: int
    pending: int
    missing: int
    """Requests that timed out, or that the annotator gave up."""
    estimated_risk: float | None
    """A rough estimate for the served threshold, from about the last thousand labels."""
    missing_cost: float
    """Roughly, the risk that is charged for the missing labels."""
    converged: bool
    """Whether more labels would hardly move the threshold."""
    duplicates: int
    skipped: int
    """Events passed over while asking was paused."""
    drift_alarms: int


class Calibrator:
    """Finds the most useful threshold that is proven safe, asking for few labels.

    With probability `confidence`, no threshold that one generation ever shows has a risk above
    the target, however late, unordered or incomplete the labels are.

    >>> from rcps_ops import make_risk
    >>> rng = np.random.default_rng(0)
    >>> calibrator = Calibrator(make_risk("false_positive", 0.1), budget=0.1)
    >>> for _ in range(20):
    ...     scores = rng.random(1000)
    ...     truth = rng.random(1000) < scores
    ...     requests = calibrator.observe(scores)
    ...     _ = calibrator.settle(requests.ids, truth[requests.rows])
    >>> calibrator.status, calibrator.rule, 0.5 < calibrator.threshold < 0.65
    ('certified', 'score > threshold', True)
    """

    _usable_at_first = sys.maxsize

    def __init__(
        self,
        risk: Risk,
        *,
        confidence: float = 0.95,
        budget: float = 0.05,
        policy: str = "auto",
        predictor: str | None = None,
        on_drift: DriftResponse = "recalibrate",
        max_pending: int = 10_000,
        remembered_ids: int = 100_000,
        seed: int | str = 0,
    ) -> None:
        if not 0 < confidence < 1:
            raise ConfigError(
                f"confidence must lie between 0 and 1, such as 0.95, not {confidence}"
            )
        if on_drift not in ("recalibrate", "alert", "off"):
            raise ConfigError(f"on_drift must be recalibrate, alert or off, not {on_drift!r}")
        if min(max_pending, remembered_ids) < 1:
            raise ConfigError("max_pending and remembered_ids must be at least 1")
        self.budget = budget
        self._risk, self._confidence, self._on_drift = risk, confidence, on_drift
        self._policy, self._predictor = policy, predictor
        self._max_pending, self._remembered_ids = max_pending, remembered_ids
        self._uniform = KeyedUniform(seed)
        self._seen = Deduplicator(remembered_ids)
        self._received = self._duplicates = self._skipped = self._alarms = 0
        self._begin(1)

    def _begin(self, generation: int, *, drifted: bool = False) -> None:
        self._generation, self._drifted = generation, drifted
        policy = make_policy(self._policy, self._risk, self._predictor)
        self._current = Generation(self._risk, policy, self._confidence, self._usable_at_first)

    @property
    def budget(self) -> float:
        """The share of events to ask about. It may be changed at any time."""
        return self._budget

    @budget.setter
    def budget(self, share: float) -> None:
        if not 0 < share <= 1:
            raise ConfigError(f"budget must be above 0 and at most 1, such as 0.05, not {share}")
        self._budget = share

    @property
    def threshold(self) -> float:
        return float(self._risk.thresholds[self._current.certified])

    @property
    def beta(self) -> float:
        """The threshold's place on a scale from 0, the most useful, to 1, the safe end."""
        return float(self._risk.betas[self._current.certified])

    @property
    def rule(self) -> str:
        return self._risk.rule

    @property
    def status(self) -> Status:
        if self._current.certified < self._risk.safe_index:
            return "certified"
        return "drifted" if self._drifted else "warming_up"

    @property
    def generation(self) -> int:
        return self._generation

    @property
    def progress(self) -> Progress:
        current = self._current
        return Progress(
            events=current.sums.events,
            requests=current.requests,
            labels=current.labels,
            pending=len(current.pending),
            missing=current.missing,
            estimated_risk=current.risk_estimate.risk,
            missing_cost=current.risk_estimate.missing_cost,
            converged=current.converged,
            duplicates=self._duplicates,
            skipped=self._skipped,
            drift_alarms=self._alarms,
        )

    def observe(
        self,
        scores: Items,
        ids: Ids | None = None,
        *,
        features: Features = None,
        deadline: float = math.inf,
        max_requests: int | None = None,
    ) -> Requests:
        """Count a batch of events, and say whose labels are wanted.

        Events without `ids` are numbered from 0 on; a repeated id is ignored. `deadline` is on
        the clock that you give to `expire`. Once `max_requests` are made, or `max_pending` are
        open, the rest of the batch is passed over.
        """
        scores = self._risk.convert_scores(scores)
        ids = None if ids is None else as_items(ids)
        features = None if features is None else as_items(features)
        values = self._risk.read(scores)
        for name, column in (("ids", ids), ("features", features)):
            if column is not None and len(column) != len(values):
                raise InputError(f"there are {len(values)} scores but {len(column)} {name}")
        numbers = np.arange(self._received, self._received + len(values))
        keys, rows = keys_of(numbers if ids is None else ids), np.arange(len(values))
        self._received += len(values)
        if ids is not None and (is_new := self._seen.admit(keys)) is not None:
            rows, keys, values = rows[is_new], keys[is_new], values[is_new]
            self._duplicates += len(is_new) - len(rows)

        current = self._current
        room = self._max_pending - len(current.pending)
        room = room if max_requests is None else min(room, max_requests)
        wanted: list[int] = []
        probabilities: list[float] = []
        done = 0
        while done < len(rows) and len(wanted) < room:
            chunk = slice(done, done + min(current.block_room(self._budget), _LARGEST_CHUNK))
            counted, asked, records = current.count(
                values[chunk],
                keys[chunk],
                self._uniform.draw(keys[chunk]),
                None if features is None else [features[row] for row in rows[chunk].tolist()],
                room - len(wanted),
            )
            records["deadline"] = deadline
            asked_rows = rows[done + asked].tolist()
            if asked_rows:
                current.pending.add(
                    records,
                    [scores[row] for row in asked_rows],
                    [None if features is None else features[row] for row in asked_rows],
                )
            wanted += asked_rows
            probabilities += records["q"].tolist()
            done += counted
        self._skipped += len(rows) - done
        if done and current.sums.events <= current.checkpointed_events:
            current.certify()
        source = numbers if ids is None else ids
        names = source[wanted].tolist() if isinstance(source, np.ndarray) else None
        return Requests(
            np.array(wanted, np.intp),
            [source[row] for row in wanted] if names is None else names,
            np.array(probabilities),
        )

    def settle(self, ids: Ids, labels: Items) -> Bools:
        """Take in labels, in any order. None means that the annotator gave up.

        Gives which of them were awaited. The others are ignored, as they must be: only the coin
        may choose what counts. If any awaited label is unusable, none is taken.
        """
        ids, labels = as_items(ids), self._risk.convert_labels(labels)
        if len(ids) != len(labels):
            raise InputError(f"there are {len(ids)} ids but {len(labels)} labels")
        current, risk = self._current, self._risk
        indices, rows = current.pending.match(keys_of(ids))
        awaited = np.zeros(len(ids), np.bool_)
        awaited[rows] = True
        if not len(indices):
            return awaited
        if isinstance(labels, np.ndarray) and labels.ndim == 1:
            labels = labels.tolist()  # plain numbers are far quicker to check one by one
        given_up = np.array([labels[row] is None for row in rows.tolist()])
        answered, answer_rows = indices[~given_up], rows[~given_up].tolist()
        if answer_rows:
            items = [current.pending.items[index] for index in answered.tolist()]
            try:
                read = risk.read_labels(items, [labels[row] for row in answer_rows])
            except InvalidRowsError as error:
                reasons = {answer_rows[row]: reason for row, reason in error.reasons.items()}
                raise InvalidRowsError(reasons) from None
            current.close(answered, risk.raw_losses(risk.read(items), read))
        current.close(indices[given_up], None)
        current.pending.remove(indices)
        self._review()
        return awaited

    def expire(self, now: float) -> int:
        """Give up the requests whose deadline has passed, and say how many there were."""
        current = self._current
        overdue = np.flatnonzero(current.pending.records["deadline"] <= now)
        if len(overdue):
            current.close(overdue, None)
            current.pending.remove(overdue)
            self._review()
        return len(overdue)

    def _review(self) -> None:
        current = self._current
        alarmed = current.detector.alarmed()
        if alarmed and self._on_drift != "off" and self.status == "certified":
            self._alarms += 1
            if self._on_drift == "recalibrate":
                self._begin(self._generation + 1, drifted=True)
                return
        if alarmed:
            current.detector = DriftDetector(self._risk, current.requests)
        current.certify()

    def reset(self) -> None:
        """Start a new generation at the safe end, with no evidence and its own α."""
        self._begin(self._generation + 1)

    def _fingerprint(self) -> list[Any]:
        return [*self._risk.fingerprint, self._confidence]

    def snapshot(self) -> dict[str, Any]:
        """A copy of the state, as numbers, text, lists, dicts and numpy arrays."""
        return {
            "format": _FORMAT,
            "fingerprint": self._fingerprint(),
            "generation": self._generation,
            "drifted": self._drifted,
            "totals": [self._received, self._duplicates, self._skipped, self._alarms],
            "seen": list(self._seen.runs),
            "current": self._current.snapshot(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a snapshot.

        If the risk, target, confidence or grid has changed, its evidence is void, and the next
        generation starts.
        """
        if state.get("format") != _FORMAT:
            raise StateError(
                f"this snapshot has format {state.get('format')!r}, and this release reads "
                f"format {_FORMAT}: upgrade rcps-ops"
            )
        self._received, self._duplicates, self._skipped, self._alarms = state["totals"]
        self._seen = Deduplicator(self._remembered_ids, list(state["seen"]))
        if state["fingerprint"] == self._fingerprint():
            self._begin(state["generation"], drifted=state["drifted"])
            self._current.restore(state["current"])
        else:
            self._begin(state["generation"] + 1)
