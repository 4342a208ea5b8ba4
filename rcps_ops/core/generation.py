"""What the two modes share: sampling events, and keeping their requests until they close."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints
from rcps_ops.core.answer_bias import AnswerCounts
from rcps_ops.core.batch import Batch
from rcps_ops.core.diagnostics.recent_outcomes import RecentOutcomes
from rcps_ops.core.eprocess.records import (
    LABELLED,
    NO_ANSWER,
    SKIPPED,
    RequestRecords,
    Served,
    new_records,
)
from rcps_ops.core.eprocess.served_risk import ServedRisk
from rcps_ops.core.observer import Observer
from rcps_ops.core.pending import Pending
from rcps_ops.core.restraint import Hold
from rcps_ops.core.risks.base import Risk, StepFunctions
from rcps_ops.core.sampling.policies import make_policy
from rcps_ops.core.sampling.policies.base import Features, PolicyInputs, loss_ranges
from rcps_ops.core.sampling.sampler import Sampler
from rcps_ops.core.served import PublishedHistory, with_stated
from rcps_ops.core.settings import Settings
from rcps_ops.core.weighted_curve import RecentRiskCurve

_MOST_OVERTURNED = 0.2


@dataclass
class Counts:
    """Of one generation. The names are stored."""

    requests: int = 0
    """Events that were sampled, the reviewed ones among them."""
    reviewed: int = 0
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
    contradicted_weight: float = 0.0
    """The events that contradicted labels stand for."""
    harmful_weight: float = 0.0
    """The same for provisional labels that are an error at some threshold."""
    overturned_weight: float = 0.0
    """The same for those that a correction has changed."""


class Generation(ABC):
    """One run of a mode for one threshold, from no evidence and with its own α.

    A request is *open* until its answer is final, and the proofs count it at its worst until then.
    The estimates take a label as soon as it comes, and give it back if it is corrected.
    """

    def __init__(self, risk: Risk, settings: Settings, alpha: float) -> None:
        self.risk = risk
        self._settings = settings
        self._alpha = alpha
        self.sampler = Sampler(make_policy(settings.policy, risk, settings.predictor))
        self.counts = Counts()
        self.pending = Pending()
        self.overdue = Pending()
        """Requests that have timed out or been given up. A label that still comes counts."""
        self.curve = RecentRiskCurve(risk, has_exclusions=settings.has_exclusions)
        self.outcomes = RecentOutcomes()
        self.history = PublishedHistory()
        self.served_risk = ServedRisk(risk, alpha, has_exclusions=settings.has_exclusions)
        self.answers = AnswerCounts(risk)
        self.hold: Hold | None = None
        self.observer: Observer | None = None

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
    def is_suspended(self) -> bool:
        """Whether a pin or a limit keeps the mode from making its promise."""
        return self.hold is not None and self.hold.by is not None

    def set_hold(self, hold: Hold | None) -> None:
        self.hold = hold
        self.sampler.held_index = self.risk.safe_index if hold is None else hold.indices[0]

    def mark_published(self, time: float) -> None:
        self.history.add(time, self.published_indices)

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
        weights: Floats | None,
        served: Served,
        sampled: Ints,
        records: RequestRecords,
    ) -> None:
        """Count consecutive events, and complete the `records` of the rows `sampled`."""

    @abstractmethod
    def _add_labels(
        self, records: RequestRecords, raw_losses: StepFunctions, *, was_open: bool
    ) -> None:
        """Take in final labels, of requests that were open or else counted as missing."""

    @abstractmethod
    def _add_missing(self, records: RequestRecords, *, is_excluded: bool) -> None: ...

    @abstractmethod
    def _undo_exclusion(self, records: RequestRecords) -> None:
        """Count these excluded requests as missing instead."""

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

    def open(self, records: RequestRecords, items: list[Any], features: list[Any]) -> None:
        """Keep the requests that `count` has made, until they close."""
        self.pending.add(records, items, features)
        self.answers.open(records)
        if self._curve_assumes_negatives:
            self.curve.add_labels(records, StepFunctions.constant(np.zeros(len(records))))
        # The floor of step 2 can overfill the room for reviewed events.
        capacity = self._settings.max_reviewed
        if self.pending.reviewed > 2 * capacity:
            slots = self.pending.slots
            reviewed = slots[self.pending.take(slots)["is_reviewed"]]
            self._close(reviewed[: -(3 * capacity // 2)], is_due=False)

    @property
    def _curve_assumes_negatives(self) -> bool:
        """Whether the risk curve counts each open request as negative until a label comes.

        If only positives are reported, the requests answered so far are no sample of the rest, and
        the estimates wait for the deadline. Recall need not, as it counts positives alone.
        """
        return self._settings.missing_labels == "negative" and self.risk.measure == "recall"

    def label(self, requests: Pending, slots: Ints, labels: list[Any]) -> None:
        """Take in labels, as the risk has read them, for requests in `pending` or `overdue`."""
        records = requests.take(slots)
        raw_losses = self._raw_losses(requests, slots, labels)
        was_open = requests is self.pending
        is_correction = records["answer"] == LABELLED
        self.counts.labels += int(np.count_nonzero(~is_correction))
        if not was_open:
            self._undo_missing(records)
        if is_correction.any():
            self._replace_provisional(slots[is_correction], raw_losses.take(is_correction))
        is_withheld = np.where(is_correction, records["is_withheld"], was_open and self._withholds)
        is_used = ~is_withheld
        if is_used.any():
            self._estimate_with(records[is_used], raw_losses.take(is_used))
            is_new = is_used & ~is_correction
            self._teach_policy(requests, slots[is_new], raw_losses.take(is_new))
        if was_open and self._curve_assumes_negatives:
            self.curve.add_labels(records, self._provisional_losses(slots), sign=-1)
            self.curve.add_labels(records, raw_losses)
        if was_open and self._settings.corrections:
            is_harmful = ~is_correction & (raw_losses.at(0) > 0)
            self.counts.harmful_weight += float(is_harmful @ _events_per_label(records))
        if was_open and self._settings.waits_for_deadlines:
            requests.answer(slots, LABELLED, labels, is_withheld)
        else:
            self._close_labelled(requests, slots, labels, raw_losses)

    @property
    def _withholds(self) -> bool:
        """Whether the estimates wait for the deadline of a label that comes now."""
        counts = self.counts
        is_unreliable = counts.overturned_weight > _MOST_OVERTURNED * counts.harmful_weight
        settings = self._settings
        return settings.missing_labels == "negative" or (settings.corrections and is_unreliable)

    def _replace_provisional(self, slots: Ints, raw_losses: StepFunctions) -> None:
        """Take the earlier labels of these requests out of the estimates."""
        records = self.pending.take(slots)
        earlier = self._provisional_losses(slots)
        changes = np.abs(raw_losses.at(0) - earlier.at(0))
        self.counts.overturned_weight += float(changes @ _events_per_label(records))
        was_used = ~records["is_withheld"]
        if was_used.any():
            self._estimate_with(records[was_used], earlier.take(was_used), sign=-1)

    def _raw_losses(self, requests: Pending, slots: Ints, labels: list[Any]) -> StepFunctions:
        return self.risk.raw_losses(self.risk.read(requests.items[slots].tolist()), labels)

    def _provisional_labels(self, slots: Ints) -> list[Any]:
        """A request without a label stands for the negative class."""
        return [0.0 if label is None else label for label in self.pending.labels[slots].tolist()]

    def _provisional_losses(self, slots: Ints) -> StepFunctions:
        return self._raw_losses(self.pending, slots, self._provisional_labels(slots))

    def _estimate_with(
        self, records: RequestRecords, raw_losses: StepFunctions, sign: int = 1
    ) -> None:
        self.curve.add_labels(records, raw_losses, sign)
        self.outcomes.add(
            self.risk, _per_weight(records), raw_losses.at(records["served_index"]), sign
        )
        self.served_risk.estimate_with(records, raw_losses, sign)
        self.answers.add(records, raw_losses.at(0), sign)

    def _teach_policy(self, requests: Pending, slots: Ints, raw_losses: StepFunctions) -> None:
        if not len(slots):
            return
        records = requests.take(slots)
        ranges = loss_ranges(self.risk, records["breakpoint"], records["window_start"])
        features = requests.features[slots].tolist()
        inputs = PolicyInputs(records["breakpoint"], records["model_r_hat"], ranges, features)
        q = records["q"] / records["weight"]
        self.sampler.policy.learn(inputs, raw_losses.at(records["target_index"]), q)

    def _close_labelled(
        self, requests: Pending, slots: Ints, labels: list[Any], raw_losses: StepFunctions
    ) -> None:
        records = requests.take(slots)
        was_open = requests is self.pending
        self._add_labels(records, raw_losses, was_open=was_open)
        self._forget(records)
        self.served_risk.close_labelled(records, raw_losses, was_open=was_open)
        if self.observer:
            self.observer.on_labelled(records, labels, raw_losses)
        requests.remove(slots)

    def skip(self, slots: Ints) -> None:
        """Take in that the annotator gave up on these pending requests."""
        slots = slots[self.pending.answers(slots) != LABELLED]
        if self._settings.waits_for_deadlines:
            self.pending.answer(slots, SKIPPED, [None])
        else:
            self._close_unanswered(slots, is_excluded=self._settings.has_exclusions)

    def expire(self, now: float) -> RequestRecords:
        """Close the requests whose deadline has passed, and give their records."""
        slots = self.pending.due(now)
        records = self.pending.take(slots)
        if len(slots):
            self._close(slots, is_due=True)
        return records

    def _close(self, slots: Ints, *, is_due: bool) -> None:
        """Make the answers of pending requests final. Silence means nothing before a deadline."""
        settings = self._settings
        records = self.pending.take(slots)
        is_labelled = records["answer"] == LABELLED
        is_silent = records["answer"] == NO_ANSWER
        if self._curve_assumes_negatives:
            self.curve.add_labels(records, self._provisional_losses(slots), sign=-1)
        if settings.missing_labels == "negative" and is_due:
            self.counts.labels += int(np.count_nonzero(is_silent))
            is_labelled |= is_silent
        if is_labelled.any():
            labels = self._provisional_labels(slots[is_labelled])
            raw_losses = self._raw_losses(self.pending, slots[is_labelled], labels)
            is_unused = (records["is_withheld"] | is_silent)[is_labelled]
            if is_unused.any():
                unused = slots[is_labelled][is_unused]
                self._estimate_with(self.pending.take(unused), raw_losses.take(is_unused))
                self._teach_policy(self.pending, unused, raw_losses.take(is_unused))
            self._close_labelled(self.pending, slots[is_labelled], labels, raw_losses)
        skipped = slots[records["answer"] == SKIPPED]
        self._close_unanswered(skipped, is_excluded=settings.has_exclusions and is_due)
        # A time-out's exclusion is final. If a late label could undo it, the events that the risk
        # leaves out would depend on how long we remember them.
        is_final = settings.missing_labels == "exclude" and is_due
        silent = slots[is_silent & ~is_labelled]
        self._close_unanswered(silent, is_excluded=is_final, is_final=is_final)

    def _close_unanswered(self, slots: Ints, *, is_excluded: bool, is_final: bool = False) -> None:
        if not len(slots):
            return
        records = self.pending.take(slots)
        self._add_missing(records, is_excluded=is_excluded)
        self.served_risk.close_unanswered(records, is_excluded=is_excluded)
        self._count_unanswered(records, is_excluded=is_excluded)
        if self.observer:
            self.observer.on_unanswered(records, is_excluded=is_excluded)
        if is_final:
            self._forget(records)
        else:
            records["is_excluded"] = is_excluded
            records["answer"] = NO_ANSWER
            self.overdue.add(records, self.pending.items[slots], self.pending.features[slots])
            oldest = self.overdue.oldest(len(self.overdue) - self._settings.max_pending)
            self._forget(self.overdue.take(oldest))
            self.overdue.remove(oldest)
        self.pending.remove(slots)

    def _count_unanswered(
        self, records: RequestRecords, *, is_excluded: bool, sign: int = 1
    ) -> None:
        self.counts.missing += sign * len(records)
        self.answers.add(records, None, sign)
        if is_excluded:
            self.counts.excluded += sign * len(records)
            self.curve.add_labels(records, None, sign)
            self.served_risk.estimate_with(records, None, sign)
        else:
            self.outcomes.add(self.risk, _per_weight(records), None, sign)

    def _undo_missing(self, records: RequestRecords) -> None:
        """Prepare overdue requests for their labels."""
        excluded = records[records["is_excluded"]]
        if len(excluded):
            self._undo_exclusion(excluded)
            self.served_risk.undo_exclusion(excluded)
            self._count_unanswered(excluded, is_excluded=True, sign=-1)
        if len(excluded) < len(records):
            self._count_unanswered(records[~records["is_excluded"]], is_excluded=False, sign=-1)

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


def _events_per_label(records: RequestRecords) -> Floats:
    return records["weight"] / records["q"]  # type: ignore[no-any-return]


def _per_weight(records: RequestRecords) -> RequestRecords:
    records = records.copy()
    records["q"] /= records["weight"]
    return records
