"""What becomes of a request: it is labelled, corrected, given up, or times out."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Ints
from rcps_ops.core.heuristics.answer_bias import AnswerCounts
from rcps_ops.core.heuristics.policies import make_policy
from rcps_ops.core.heuristics.policies.base import PolicyInputs
from rcps_ops.core.heuristics.recent_outcomes import RecentOutcomes
from rcps_ops.core.heuristics.risk_curve import RecentRiskCurve
from rcps_ops.core.proof.bounds.plan import loss_ranges
from rcps_ops.core.proof.bounds.records import (
    LABELLED,
    NO_ANSWER,
    SKIPPED,
    RequestRecords,
    events_per_label,
)
from rcps_ops.core.proof.bounds.served_risk import ServedRisk
from rcps_ops.core.proof.control.observer import Observer
from rcps_ops.core.proof.control.pending import Pending
from rcps_ops.core.proof.sampling.sampler import Sampler
from rcps_ops.core.risks.base import Risk, StepFunctions
from rcps_ops.core.settings import Settings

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


class RequestLifecycle(ABC):
    """The half of a generation that takes its answers, and tells the mode of the final ones.

    A request is *open* until its answer is final, and the proofs count it at its worst until then.
    The estimates take a label as soon as it comes, and give it back if it is corrected.
    """

    def __init__(self, risk: Risk, settings: Settings, alpha: float) -> None:
        self.risk = risk
        self._settings = settings
        self.sampler = Sampler(make_policy(settings.policy, risk, settings.predictor))
        self.sampler.policy.wait_for_labels()
        self.counts = Counts()
        self.pending = Pending()
        self.overdue = Pending()
        """Requests that have timed out or been given up. A label that still comes counts."""
        self.curve = RecentRiskCurve(risk, has_exclusions=settings.has_exclusions)
        self.outcomes = RecentOutcomes()
        self.served_risk = ServedRisk(risk, alpha, has_exclusions=settings.has_exclusions)
        self.answers = AnswerCounts(risk)
        self.observer: Observer | None = None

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
            self.counts.harmful_weight += float(is_harmful @ events_per_label(records))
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
        self.counts.overturned_weight += float(changes @ events_per_label(records))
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
        self.outcomes.add(self.risk, records, raw_losses.at(records["served_index"]), sign)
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
            self.outcomes.add(self.risk, records, None, sign)

    def _undo_missing(self, records: RequestRecords) -> None:
        """Prepare overdue requests for their labels."""
        excluded = records[records["is_excluded"]]
        if len(excluded):
            self._undo_exclusion(excluded)
            self.served_risk.undo_exclusion(excluded)
            self._count_unanswered(excluded, is_excluded=True, sign=-1)
        if len(excluded) < len(records):
            self._count_unanswered(records[~records["is_excluded"]], is_excluded=False, sign=-1)
