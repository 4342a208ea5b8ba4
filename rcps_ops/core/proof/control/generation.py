"""What the two modes share: sampling events, and counting them where they were served."""

from abc import abstractmethod
from dataclasses import asdict
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints
from rcps_ops.core.heuristics.policies.base import Features, PolicyInputs
from rcps_ops.core.heuristics.recent_outcomes import RecentOutcomes
from rcps_ops.core.proof.bounds.plan import loss_ranges
from rcps_ops.core.proof.bounds.records import (
    RequestRecords,
    Served,
    new_records,
)
from rcps_ops.core.proof.bounds.served_risk import ServedRisk
from rcps_ops.core.proof.control.batch import Batch
from rcps_ops.core.proof.control.pending import Pending
from rcps_ops.core.proof.control.requests import Counts, RequestLifecycle
from rcps_ops.core.proof.control.restraint import Hold
from rcps_ops.core.proof.control.served_thresholds import PublishedHistory, with_stated
from rcps_ops.core.risks.base import Risk, StepFunctions
from rcps_ops.core.settings import Settings


class Generation(RequestLifecycle):
    """One run of a mode for one threshold, from no evidence and with its own α."""

    def __init__(self, risk: Risk, settings: Settings, alpha: float) -> None:
        super().__init__(risk, settings, alpha)
        self._alpha = alpha
        self.history = PublishedHistory()
        self.hold: Hold | None = None

    @property
    @abstractmethod
    def threshold(self) -> float:
        """The mode's own threshold, which is served unless a pin or a limit holds another."""

    @property
    @abstractmethod
    def served_indices(self) -> tuple[int, int]:
        """Its grid index twice, or the indices on its less and its more conservative side."""

    @property
    def served_index(self) -> int:
        return self.served_indices[0]

    @property
    def published_indices(self) -> tuple[int, int]:
        return self.served_indices if self.hold is None else self.hold.indices

    @property
    def denominator_share(self) -> float:
        """The estimated share of events that the served threshold's risk counts, or 0."""
        return self.curve.denominator_share(max(self.published_indices[0], 0))

    @property
    def is_suspended(self) -> bool:
        """Whether a pin or a limit keeps the mode from making its promise."""
        return self.hold is not None and self.hold.by is not None

    def set_hold(self, hold: Hold | None) -> None:
        self.hold = hold
        self.sampler.held_index = self.risk.safe_index if hold is None else hold.indices[0]

    def mark_published(self, time: float) -> None:
        self.history.add(time, self.published_indices)

    @property
    def lowest_index(self) -> int:
        """How far the threshold may relax, given which events the risk leaves out."""
        if not self._settings.has_exclusions:
            return 0
        return self.risk.safe_index if self.answers.bias else self.answers.lowest_index

    @abstractmethod
    def block_room(self, budget: float, weight: float) -> int:
        """How many more events the current block takes. Starts a new block if one is due."""

    @abstractmethod
    def _judged_at(self, events: Batch, assumed: Served, actual: Served) -> Served:
        """The thresholds at which the mode judges the events.

        `assumed` has our own threshold at each event's time, and `actual` what was really served.
        """

    def _raise_q(self, q: Floats, breakpoints: Ints, r_hat: Floats, served: Served) -> Floats:
        """Apply any floor that the mode's proof needs, beyond the sampler's."""
        return q

    @abstractmethod
    def _add_events(
        self,
        breakpoints: Ints,
        r_hat: Floats,
        weights: Floats | None,
        served: Served,
        sampled: Ints,
        records: RequestRecords,
    ) -> None:
        """Count consecutive events, and complete the `records` of the rows `sampled`."""

    def check_for_drift(self) -> bool:
        """Whether the labels raise an alarm about the threshold being served."""
        return False

    @abstractmethod
    def advance(self) -> None:
        """Move the threshold as far as it may go now."""

    @property
    @abstractmethod
    def awaits_checkpoint(self) -> bool:
        """Whether a checkpoint might let the threshold move."""

    @abstractmethod
    def on_snapshot(self) -> int:
        """Note that a checkpoint is being taken. Gives a mark for `on_checkpoint_complete`."""

    @abstractmethod
    def on_checkpoint_complete(self, mark: int) -> None:
        """Let the events of that checkpoint move the threshold."""

    @abstractmethod
    def warm_start(self, scores: Floats, raw_losses: StepFunctions, weights: Floats | None) -> None:
        """Take in a part of a fully labelled sample."""

    @abstractmethod
    def finish_warm_start(self, totals: Floats, *, is_weighted: bool) -> None:
        """`totals` has the sample's numerator and denominator at each threshold."""

    def locate(self, events: Batch) -> tuple[Served, Served]:
        """Step F5: our own threshold at each event's time, and the one that it was served with."""
        assumed = Served(*self.published_indices)
        if events.timestamps is not None:
            assumed = self.history.served(events.timestamps)
        return assumed, with_stated(self.risk, assumed, events.served_thresholds)

    def count(
        self, events: Batch, features: Features, room: int
    ) -> tuple[int, Ints, RequestRecords]:
        """Count events, up to the one that makes `room` paid requests.

        Gives how many were counted, the rows that were sampled, and the records of those.
        """
        inputs = self._policy_inputs(events.scores, features)
        breakpoints = inputs.breakpoints
        assumed, actual = self.locate(events)
        served = self._judged_at(events, assumed, actual)
        if events.weights is not None:
            served = served._replace(w=served.w * events.weights)
        r_hat, q = self.sampler.assess(inputs, events.weights)
        q = self._raise_q(q, breakpoints, r_hat, served)
        if events.is_reviewed is not None:
            q = np.maximum(q, self._q_of_reviewed(events.is_reviewed, events.weights))

        is_sampled = events.draws < q
        is_paid = is_sampled if events.is_reviewed is None else is_sampled & ~events.is_reviewed
        room = min(room, self.sampler.requests_left)
        paid = np.flatnonzero(is_paid)[:room]
        # Step 7: stopping just after a request depends on no later event.
        counted = int(paid[-1]) + 1 if len(paid) == room else len(q)
        taken = slice(counted)
        sampled = np.flatnonzero(is_sampled[taken])

        records = self._new_records(events, inputs, sampled)
        records["q"] = q[sampled]
        records["r_hat"] = r_hat[sampled]
        records["served_index"], records["served_neighbour"], records["w"] = served.take(sampled)
        records["actual_index"], records["actual_neighbour"], covered = actual.take(sampled)
        records["is_covered"] = covered
        events = events.take(taken)
        breakpoints = breakpoints[taken]
        self._add_events(
            breakpoints, r_hat[taken], events.weights, served.take(taken), sampled, records
        )
        actual = actual.take(taken)
        self._add_served(events, breakpoints, q[taken], actual, records)
        if self.observer:
            self.observer.on_events(events, breakpoints, q[taken], actual, sampled, records)
        self.counts.events += counted
        self.counts.requests += len(sampled)
        self.counts.reviewed += len(sampled) - len(paid)
        self.sampler.record(inputs, counted, len(paid), events.weights, events.is_reviewed)
        return counted, sampled, records

    def _q_of_reviewed(self, is_reviewed: Bools, weights: Floats | None) -> Floats:
        """1 for a reviewed event, until half of the room for them is used. 0 for the others."""
        capacity = self._settings.max_reviewed
        room = max(capacity - self.pending.reviewed, 0)
        q = min(2 * room / capacity, room / len(is_reviewed), 1.0)
        return np.where(is_reviewed if weights is None else is_reviewed & (weights > 0), q, 0.0)

    def _new_records(self, events: Batch, inputs: PolicyInputs, sampled: Ints) -> RequestRecords:
        records = new_records(len(sampled))
        records["key"] = events.keys[sampled]
        records["ordinal"] = self.counts.requests + np.arange(len(sampled))
        records["breakpoint"] = inputs.breakpoints[sampled]
        records["model_r_hat"] = inputs.model_r_hat[sampled]
        records["window_start"] = self.sampler.plan.window_start
        records["target_index"] = self.sampler.plan.target_index
        if events.weights is not None:
            records["weight"] = events.weights[sampled]
        if events.is_reviewed is not None:
            records["is_reviewed"] = events.is_reviewed[sampled]
        return records

    def _add_served(
        self, events: Batch, breakpoints: Ints, q: Floats, actual: Served, records: RequestRecords
    ) -> None:
        """Add events to the risk served, and count those that it cannot cover."""
        if isinstance(actual.w, np.ndarray):
            is_covered = actual.w > 0
            self.counts.unknown_threshold += int(np.count_nonzero(~is_covered))
            events = events.take(is_covered)
            breakpoints = breakpoints[is_covered]
            q = q[is_covered]
            actual = actual.take(is_covered)
            records = records[records["is_covered"]]
        if self.risk.label_kind == "custom":
            is_beyond = np.broadcast_to(actual.index < 0, q.shape)
            self.counts.beyond_grid += int(np.count_nonzero(is_beyond))
        self.served_risk.add(breakpoints, q, actual, events.weights, records, events.timestamps)

    def _policy_inputs(self, scores: Floats, features: Features) -> PolicyInputs:
        risk = self.risk
        plan = self.sampler.plan
        breakpoints = risk.breakpoints(scores)
        ranges = loss_ranges(risk, breakpoints, plan.window_start)
        return PolicyInputs(breakpoints, risk.estimate(scores, plan.target_index), ranges, features)

    def _add_sample(
        self, scores: Floats, raw_losses: StepFunctions, weights: Floats | None
    ) -> RequestRecords:
        """Count a warm start's rows in the estimates, as events that were all sampled."""
        inputs = self._policy_inputs(scores, None)
        self.sampler.remember_sample(inputs, weights)
        records = new_records(len(scores))
        records["breakpoint"] = inputs.breakpoints
        records["q"] = 1.0
        if weights is not None:
            records["weight"] = weights
        self.curve.add_events(inputs.breakpoints, weights, records, 1.0, ageing=0.0)
        self.curve.add_labels(records, raw_losses)
        self.counts.warm_start_labels += len(scores)
        return records

    def restart_figures(self) -> None:
        """From now on, count the risk served afresh."""
        has_exclusions = self._settings.has_exclusions
        self.served_risk = ServedRisk(self.risk, self._alpha, has_exclusions=has_exclusions)
        self.pending.uncover()
        self.overdue.uncover()
        counts = self.counts
        counts.skipped = counts.unknown_threshold = counts.before_upgrade = counts.beyond_grid = 0

    def snapshot(self) -> dict[str, Any]:
        return {
            "counts": asdict(self.counts),
            "sampler": self.sampler.snapshot(),
            "pending": self.pending.snapshot(),
            "overdue": self.overdue.snapshot(),
            "curve": self.curve.snapshot(),
            "outcomes": self.outcomes.snapshot(),
            "history": self.history.snapshot(),
            "served_risk": self.served_risk.snapshot(),
            "answers": self.answers.snapshot(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.counts = Counts(**state["counts"])
        self.sampler.restore(state["sampler"])
        self.pending = Pending(state["pending"])
        self.overdue = Pending(state["overdue"])
        self.outcomes = RecentOutcomes(*state["outcomes"])
        # A migrated state lacks the parts that its format did not have.
        for name in ("curve", "history", "served_risk", "answers"):
            if state.get(name):
                getattr(self, name).restore(state[name])
