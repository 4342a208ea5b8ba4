"""Hand labels to the controllers that asked for them, and to no other: step 7 of the proof."""

from typing import Any, NamedTuple

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints, Items, Keys
from rcps_ops.core.proof.bounds.records import LABELLED, RequestRecords, events_per_label
from rcps_ops.core.proof.control.controller import RiskController
from rcps_ops.core.proof.control.final_labels import FinalLabels, digests_of, digests_of_read
from rcps_ops.core.proof.control.pending import Pending
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.settings import Settings
from rcps_ops.errors import InvalidRowsError


class Settled(NamedTuple):
    """What became of a batch of labels. Each array has one entry for each label."""

    is_awaited: Bools
    is_late: Bools
    """Awaited, though its request had timed out or been given up."""
    is_correction: Bools
    """Awaited, though its request had a provisional label."""
    is_reviewed: Bools
    is_repeat: Bools
    """Not awaited, as its event has a final label that it agrees with."""
    is_contradiction: Bools


class _Answers(NamedTuple):
    """The answers to some of one controller's requests, checked and not yet applied."""

    controller: RiskController
    requests: Pending
    labelled: Ints
    rows: Ints
    labels: list[Any]
    """Those of `rows`, as the controller's risk has read them."""
    given_up: Ints


class Settlement:
    """Settles labels for a model's controllers, and counts those that contradict final ones."""

    def __init__(self, risk: Risk, settings: Settings) -> None:
        self._risk = risk
        self._settings = settings
        self.contradictions = 0
        # Free labels are many, and must not push the paid ones, which weigh more, out of memory.
        self._paid = FinalLabels(settings.remembered_ids)
        self._reviewed = FinalLabels(settings.remembered_ids)

    def settle(self, controllers: list[RiskController], keys: Keys, labels: Items) -> Settled:
        """If any awaited label is unusable, none is taken and `InvalidRowsError` names the rows."""
        settled = Settled(*np.zeros((len(Settled._fields), len(keys)), np.bool_))
        # Plain numbers are far quicker to check one by one.
        is_flat = isinstance(labels, np.ndarray) and labels.ndim == 1
        given: list[Any] = labels.tolist() if is_flat else list(labels)  # type: ignore[union-attr]
        given = self._risk.standard_labels(given)
        checked = self._check(controllers, keys, given, settled)
        self._remember(checked, keys, given, settled)
        for controller, requests, labelled, _, read, given_up in checked:
            if len(labelled):
                controller.current.label(requests, labelled, read)
            if len(given_up):
                controller.current.skip(given_up)
        for controller in dict.fromkeys(answers.controller for answers in checked):
            self.review(controller)
        self._compare_with_final(controllers, keys, given, settled)
        return settled

    def _check(
        self, controllers: list[RiskController], keys: Keys, labels: list[Any], settled: Settled
    ) -> list[_Answers]:
        is_given_up = np.fromiter((label is None for label in labels), np.bool_, len(keys))
        rows_by_key = self._rows_that_count(keys, is_given_up)
        checked: list[_Answers] = []
        reasons: dict[int, str] = {}
        for controller in controllers:
            current = controller.current
            # Closing a pending request can add an overdue one, which moves their slots.
            for requests in filter(len, (current.overdue, current.pending)):
                slots, rows = requests.match(rows_by_key)
                if not len(rows):
                    continue
                if requests is current.overdue:
                    is_wanted = ~is_given_up[rows]
                    settled.is_late[rows] |= is_wanted
                else:
                    is_wanted = self._settings.corrections | (requests.answers(slots) != LABELLED)
                slots = slots[is_wanted]
                rows = rows[is_wanted]
                is_label = ~is_given_up[rows]
                settled.is_awaited[rows] = True
                labelled = slots[is_label]
                label_rows = rows[is_label].tolist()
                try:
                    read = controller.risk.read_labels(
                        requests.items[labelled].tolist(), [labels[row] for row in label_rows]
                    )
                except InvalidRowsError as error:
                    reasons |= {label_rows[row]: reason for row, reason in error.reasons.items()}
                    continue
                checked.append(
                    _Answers(controller, requests, labelled, rows[is_label], read, slots[~is_label])
                )
        if reasons:
            raise InvalidRowsError(reasons)
        if self._settings.corrections and len(rows_by_key) < len(keys):
            is_replaced = np.isin(keys, keys[settled.is_awaited]) & ~settled.is_awaited
            settled.is_correction[is_replaced] = settled.is_awaited[is_replaced] = True
        return checked

    def _rows_that_count(self, keys: Keys, is_given_up: Bools) -> dict[int, int]:
        """For each key, its first real label, or its last one if labels may be corrected."""
        rows = np.arange(len(keys))
        if not self._settings.corrections:
            rows = rows[::-1]
        if is_given_up.any():
            rows = np.concatenate([rows[is_given_up[rows]], rows[~is_given_up[rows]]])
        # A later entry replaces an earlier one.
        return dict(zip(keys[rows].tolist(), rows.tolist(), strict=True))

    def _remember(
        self, checked: list[_Answers], keys: Keys, labels: list[Any], settled: Settled
    ) -> None:
        is_label = np.zeros(len(keys), np.bool_)
        weights = np.zeros(len(keys))
        positives = np.zeros(len(keys))
        for controller, requests, labelled, rows, read, _ in checked:
            records = requests.take(labelled)
            is_label[rows] = True
            settled.is_reviewed[rows] = records["is_reviewed"]
            settled.is_correction[rows] = records["answer"] == LABELLED
            if self._risk.label_kind == "yes_no":
                positives[rows] = read
            if controller.key.segment is None:
                weights[rows] = np.maximum(weights[rows], events_per_label(records))
            self._count_contradictions([controller], _weights_of_exclusions(records))
        rows = np.flatnonzero(is_label)
        if self._risk.label_kind == "yes_no":
            digests = digests_of_read(positives[rows].tolist())
        else:
            digests = digests_of([labels[row] for row in rows.tolist()])
        self._add_final(keys[rows], digests, weights[rows], settled.is_reviewed[rows])

    def _add_final(self, keys: Keys, digests: Any, weights: Floats, is_reviewed: Bools) -> None:
        for memory, is_own in ((self._paid, ~is_reviewed), (self._reviewed, is_reviewed)):
            memory.add(keys[is_own], digests[is_own], weights[is_own])

    def adopt_digests(self, keys: Keys, digests: Keys) -> None:
        """Remember labels from an older state, which did not keep their weights."""
        self._paid.add(keys, digests.astype(np.uint32), np.ones(len(keys)))

    def remember_negatives(self, controller: RiskController, records: RequestRecords) -> None:
        """Under `missing_labels = "negative"`, silence until the deadline is a final label."""
        if controller.key.segment is None:
            digests = digests_of_read([0.0] * len(records))
            weights = events_per_label(records)
            self._add_final(records["key"], digests, weights, records["is_reviewed"])

    def _compare_with_final(
        self, controllers: list[RiskController], keys: Keys, labels: list[Any], settled: Settled
    ) -> None:
        rows = np.flatnonzero(~settled.is_awaited)
        for memory in (self._paid, self._reviewed):
            if not len(rows):
                return
            own_labels = [labels[row] for row in rows.tolist()]
            is_known, differs, weights = memory.compare(self._risk, keys[rows], own_labels)
            settled.is_repeat[rows] = is_known & ~differs
            settled.is_contradiction[rows] = differs
            self._count_contradictions(controllers, weights)
            rows = rows[~is_known]

    def _count_contradictions(self, controllers: list[RiskController], weights: Floats) -> None:
        overall = [each for each in controllers if each.key.segment is None]
        if overall and len(weights):
            self.contradictions += len(weights)
            for controller in overall:
                controller.current.counts.contradicted_weight += float(weights.sum())

    def review(self, controller: RiskController) -> None:
        """Let a controller reconsider its threshold, after requests have closed."""
        generation = controller.generation
        controller.review()
        if controller.generation != generation:
            self.on_new_generation(controller)

    def on_new_generation(self, controller: RiskController) -> None:
        if controller.key.segment is None:
            self._paid.clear_weights()
            self._reviewed.clear_weights()

    def snapshot(self) -> dict[str, Any]:
        return {
            "contradictions": self.contradictions,
            "paid": self._paid.snapshot(),
            "reviewed": self._reviewed.snapshot(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.contradictions = state["contradictions"]
        self._paid = FinalLabels(self._settings.remembered_ids, state["paid"])
        self._reviewed = FinalLabels(self._settings.remembered_ids, state["reviewed"])


def _weights_of_exclusions(records: RequestRecords) -> Floats:
    """A label for an event that a skip has left out of the risk takes back a final answer."""
    excluded = records[records["is_excluded"]]
    return events_per_label(excluded)
