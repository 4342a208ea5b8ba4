"""What the two modes share: sampling events, and keeping their requests until they close."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Ints, Keys
from rcps_ops.core.answer_bias import AnswerCounts
from rcps_ops.core.batch import Batch
from rcps_ops.core.diagnostics.recent_outcomes import RecentOutcomes
from rcps_ops.core.eprocess.records import REQUEST_RECORD, RequestRecords, Served
from rcps_ops.core.eprocess.served_risk import ServedRisk
from rcps_ops.core.pending import Pending
from rcps_ops.core.progress import ServedFigures
from rcps_ops.core.risk_curve import RecentRiskCurve
from rcps_ops.core.risks.base import Risk, StepFunctions
from rcps_ops.core.sampling.policies import make_policy
from rcps_ops.core.sampling.policies.base import Features, PolicyInputs, loss_ranges
from rcps_ops.core.sampling.sampler import Sampler
from rcps_ops.core.served import PublishedHistory, with_stated
from rcps_ops.core.settings import Settings


@dataclass
class Counts:
    """Of one generation. The names are stored."""

    requests: int = 0
    labels: int = 0
    missing: int = 0
    excluded: int = 0
    events: int = 0
    warm_start_labels: int = 0
    skipped: int = 0
    unknown_threshold: int = 0
    """Those of `events` for which it is not known which threshold they were served with."""
    before_upgrade: int = 0
    """Events from a state of format 1 or 2, which kept no account of the risk served."""
    beyond_grid: int = 0


class Generation(ABC):
    """One run of a mode for one threshold, from no evidence and with its own α."""

    def __init__(self, risk: Risk, settings: Settings, alpha: float) -> None:
        self.risk = risk
        self._settings = settings
        self.sampler = Sampler(make_policy(settings.policy, risk, settings.predictor))
        self.counts = Counts()
        self.pending = Pending()
        self.overdue = Pending()
        """Requests past their deadline. They count as missing, unless a label still comes."""
        self.curve = RecentRiskCurve(risk, has_exclusions=settings.has_exclusions)
        self.outcomes = RecentOutcomes()
        self.history = PublishedHistory()
        self.served_risk = ServedRisk(risk, alpha, has_exclusions=settings.has_exclusions)
        self.answers = AnswerCounts(risk)

    @property
    @abstractmethod
    def threshold(self) -> float:
        """The threshold to serve."""

    @property
    @abstractmethod
    def served_indices(self) -> tuple[int, int]:
        """Its grid index twice, or the indices on its less and its more conservative side."""

    @property
    def served_index(self) -> int:
        return self.served_indices[0]

    def mark_published(self, time: float) -> None:
        self.history.add(time, self.served_indices)

    @property
    def may_relax(self) -> bool:
        """False while the events that are left out of the risk are plainly no fair sample."""
        return not (self._settings.has_exclusions and self.answers.bias)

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
        served: Served,
        sampled: Ints,
        records: RequestRecords,
    ) -> None:
        """Count consecutive events, and complete the `records` of the rows `sampled`."""

    @abstractmethod
    def _add_labels(
        self, records: RequestRecords, raw_losses: StepFunctions, *, was_open: bool
    ) -> None: ...

    @abstractmethod
    def _add_missing(self, records: RequestRecords, *, is_excluded: bool) -> None: ...

    def _forget(self, records: RequestRecords) -> None:  # noqa: B027
        """Nothing more will be heard of these requests."""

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
    def warm_start(self, scores: Floats, raw_losses: StepFunctions, sample_size: int) -> None:
        """Take in a part of a fully labelled sample."""

    @abstractmethod
    def finish_warm_start(self, totals: Floats) -> None:
        """`totals` has the sample's numerator and denominator at each threshold."""

    def count(
        self, events: Batch, features: Features, room: int
    ) -> tuple[int, Ints, RequestRecords]:
        """Count events, up to the one that makes `room` requests.

        Gives how many were counted, the rows that were sampled, and the records of those.
        """
        inputs = self._policy_inputs(events.scores, features)
        breakpoints = inputs.breakpoints
        assumed = Served(*self.served_indices)
        if events.timestamps is not None:
            assumed = self.history.served(events.timestamps)
        actual = with_stated(self.risk, assumed, events.served_thresholds)
        served = self._judged_at(events, assumed, actual)
        r_hat, q = self.sampler.assess(inputs)
        q = self._raise_q(q, breakpoints, r_hat, served)
        room = min(room, self.sampler.requests_left)
        sampled = np.flatnonzero(events.draws < q)[:room]
        # Step 7: stopping just after a request depends on no later draw.
        counted = int(sampled[-1]) + 1 if len(sampled) == room else len(q)

        plan = self.sampler.plan
        records = np.zeros(len(sampled), REQUEST_RECORD)
        records["key"] = events.keys[sampled]
        records["q"] = q[sampled]
        records["budget"] = self.sampler.budget
        records["ordinal"] = self.counts.requests + np.arange(len(sampled))
        records["breakpoint"] = breakpoints[sampled]
        records["r_hat"] = r_hat[sampled]
        records["model_r_hat"] = inputs.model_r_hat[sampled]
        records["window_start"] = plan.window_start
        records["target_index"] = plan.target_index
        records["served_index"], records["served_neighbour"], records["w"] = served.take(sampled)
        records["actual_index"], records["actual_neighbour"], covered = actual.take(sampled)
        records["is_covered"] = covered

        taken = slice(counted)
        self._add_events(breakpoints[taken], r_hat[taken], served.take(taken), sampled, records)
        self._add_served(
            events.take(taken), breakpoints[taken], q[taken], actual.take(taken), records
        )
        self.counts.events += counted
        self.counts.requests += len(sampled)
        self.sampler.record(inputs, counted, len(sampled))
        return counted, sampled, records

    def _add_served(
        self, events: Batch, breakpoints: Ints, q: Floats, actual: Served, records: RequestRecords
    ) -> None:
        """Add events to the risk served, and count those that it cannot cover."""
        timestamps = events.timestamps
        if isinstance(actual.w, np.ndarray) and timestamps is not None:
            is_covered = actual.w > 0
            self.counts.unknown_threshold += int(np.count_nonzero(~is_covered))
            breakpoints = breakpoints[is_covered]
            q = q[is_covered]
            timestamps = timestamps[is_covered]
            actual = actual.take(is_covered)
            records = records[records["is_covered"]]
        if self.risk.label_kind == "custom":
            is_beyond = np.broadcast_to(actual.index < 0, q.shape)
            self.counts.beyond_grid += int(np.count_nonzero(is_beyond))
        self.served_risk.add(breakpoints, q, actual, records, timestamps)

    @property
    def served_figures(self) -> ServedFigures:
        served = self.served_risk
        bound, settled_bound = served.bounds()
        causes = ("skipped", "unknown_threshold", "before_upgrade")
        uncovered = {cause: getattr(self.counts, cause) for cause in causes}
        return ServedFigures(
            served_risk=served.estimate(),
            risk_bound=bound,
            settled_risk_bound=settled_bound,
            settled_events=served.settled_events,
            settled_until=served.settled_until,
            covered_events=served.events,
            counted_since=served.first_time,
            uncovered_events={cause: count for cause, count in uncovered.items() if count},
            events_beyond_grid=self.counts.beyond_grid,
        )

    def _policy_inputs(self, scores: Floats, features: Features) -> PolicyInputs:
        risk, plan = self.risk, self.sampler.plan
        breakpoints = risk.breakpoints(scores)
        ranges = loss_ranges(risk, breakpoints, plan.window_start)
        return PolicyInputs(breakpoints, risk.estimate(scores, plan.target_index), ranges, features)

    def _add_sample(
        self, scores: Floats, raw_losses: StepFunctions, weight: float
    ) -> RequestRecords:
        """Count a warm start's rows in the estimates, as events that were all sampled."""
        inputs = self._policy_inputs(scores, None)
        self.sampler.remember(inputs, len(scores))
        records = np.zeros(len(scores), REQUEST_RECORD)
        records["breakpoint"], records["q"], records["budget"] = inputs.breakpoints, 1.0, 1.0
        self.curve.add_events(inputs.breakpoints, records["r_hat"], records, weight, ageing=0.0)
        self.curve.add_labels(records, raw_losses)
        self.counts.warm_start_labels += len(scores)
        return records

    def label(self, requests: Pending, indices: Ints, raw_losses: StepFunctions) -> None:
        """Take in the labels of these `requests`, which are `pending` or `overdue`."""
        records, _, features = requests.take(indices)
        was_open = requests is self.pending
        self._add_labels(records, raw_losses, was_open=was_open)
        self._forget(records)
        self.served_risk.close_labelled(records, raw_losses, was_open=was_open)
        self.answers.add(records, raw_losses.at(0))
        self.curve.add_labels(records, raw_losses)
        self.counts.labels += len(indices)
        if not was_open:
            self.counts.missing -= len(indices)
            self.outcomes.add(self.risk, records, None, sign=-1)
            self.answers.add(records, None, sign=-1)
        self.outcomes.add(self.risk, records, raw_losses.at(records["served_index"]))
        ranges = loss_ranges(self.risk, records["breakpoint"], records["window_start"])
        inputs = PolicyInputs(records["breakpoint"], records["model_r_hat"], ranges, features)
        self.sampler.policy.learn(inputs, raw_losses.at(records["target_index"]), records["q"])

    def skip(self, indices: Ints) -> None:
        """Close the pending requests that the annotator gave up."""
        records = self.pending.take(indices)[0]
        self._close_unanswered(records, is_excluded=self._settings.has_exclusions)
        self._forget(records)

    def expire(self, now: float) -> Keys:
        """Close the requests whose deadline has passed, and give their keys."""
        indices = np.flatnonzero(self.pending.records["deadline"] <= now)
        if not len(indices):
            return np.empty(0, np.uint64)
        records, items, features = self.pending.take(indices)
        self.pending.remove(indices)
        # An exclusion is final: if a late label could undo it, it would depend on our memory.
        is_excluded = self._settings.missing_labels == "exclude"
        self._close_unanswered(records, is_excluded=is_excluded)
        if is_excluded:
            self._forget(records)
        else:
            self.overdue.add(records, items, features)
            oldest = np.arange(max(len(self.overdue) - self._settings.max_pending, 0))
            self._forget(self.overdue.records[oldest])
            self.overdue.remove(oldest)
        return records["key"]

    def _close_unanswered(self, records: RequestRecords, *, is_excluded: bool) -> None:
        self._add_missing(records, is_excluded=is_excluded)
        self.counts.missing += len(records)
        self.answers.add(records, None)
        if is_excluded:
            self.counts.excluded += len(records)
            self.served_risk.close_excluded(records)
            self.curve.add_labels(records, None)
        else:
            self.served_risk.close_missing(records)
            self.outcomes.add(self.risk, records, None)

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
        self.pending, self.overdue = Pending(state["pending"]), Pending(state["overdue"])
        self.outcomes = RecentOutcomes(*state["outcomes"])
        # A migrated state lacks the parts that its format did not have.
        for name in ("curve", "history", "served_risk", "answers"):
            if state.get(name):
                getattr(self, name).restore(state[name])
