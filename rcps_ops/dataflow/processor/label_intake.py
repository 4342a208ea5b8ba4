"""Give a model version its labels, count them, and keep those that came before their event."""

from typing import Any

import numpy as np

from rcps_ops._util.arrays import Keys
from rcps_ops.config.sections import Limits
from rcps_ops.core.proof.control.group import ControllerGroup
from rcps_ops.core.proof.control.settlement import Settled
from rcps_ops.core.proof.sampling.randomization import text_keys
from rcps_ops.dataflow.processor.inputs import ReceivedLabel, SourceRecord
from rcps_ops.dataflow.processor.parked_labels import ParkedLabels
from rcps_ops.dataflow.processor.report import Counters
from rcps_ops.dataflow.processor.version_share import VersionShare
from rcps_ops.errors import InvalidRowsError
from rcps_ops.io.serialization.topic_reader import one_reason
from rcps_ops.messages import DeadLetter

_CONTRADICTION = "this event already has a different label, and the first one stands"


class LabelIntake:
    """Settles requests with labels, and adds to the `counters` and the `version_share` given."""

    def __init__(
        self,
        group: ControllerGroup,
        limits: Limits,
        counters: Counters,
        version_share: VersionShare,
        parked_state: Any,
    ) -> None:
        self._group = group
        self._limits = limits
        self._counters = counters
        self._version_share = version_share
        self.parked = ParkedLabels(limits.max_parked_labels, parked_state)
        """The labels whose event has not come yet."""

    def take(self, labels: list[ReceivedLabel], now: float) -> list[DeadLetter]:
        """Use these labels, and return dead letters for those that cannot be used."""
        refused: list[tuple[ReceivedLabel, str]] = []
        while labels:
            keys = text_keys([each.event_id for each in labels])
            try:
                settled = self._group.settle(keys, [each.label for each in labels])
            except InvalidRowsError as error:
                # Nothing was settled, so try again without the invalid labels. Their requests
                # stay open for a usable one.
                refused += [(labels[row], reason) for row, reason in error.reasons.items()]
                labels = [each for row, each in enumerate(labels) if row not in error.reasons]
                continue
            self._count_answers(labels, settled, now)
            self._set_aside(labels, keys, settled)
            contradictions = np.flatnonzero(settled.is_contradiction).tolist()
            refused += [(labels[row], _CONTRADICTION) for row in contradictions]
            break
        return self._dead_letters(refused)

    def _count_answers(self, labels: list[ReceivedLabel], settled: Settled, now: float) -> None:
        given = self._group.risk.standard_labels([each.label for each in labels])
        # With a null label, an annotator gives up on a request.
        is_null = np.fromiter((label is None for label in given), np.bool_, len(labels))
        is_first_answer = settled.is_awaited & ~settled.is_correction
        is_new = is_first_answer & ~is_null
        is_paid = is_new & ~settled.is_reviewed
        paid = int(np.count_nonzero(is_paid))
        given_up = int(np.count_nonzero(is_first_answer & is_null))

        counters = self._counters
        counters.labels += paid
        counters.given_up += given_up
        counters.late_labels += int(np.count_nonzero(is_paid & settled.is_late))
        counters.reviewed_labels += int(np.count_nonzero(is_new)) - paid
        counters.corrections += int(np.count_nonzero(settled.is_correction & ~is_null))
        if paid or (is_new.any() and not self._awaits_annotators):
            counters.last_label_at = now
        self._version_share.add(own=paid + given_up, others_only=0)

    @property
    def _awaits_annotators(self) -> bool:
        """If so, free labels from reviews must not hide that the paid ones have stopped."""
        if self._group.settings.missing_labels == "negative":
            return False  # most requests are never answered
        counters = self._counters
        closed = counters.labels - counters.late_labels + counters.given_up + counters.timed_out
        return counters.requests > closed

    def _set_aside(self, labels: list[ReceivedLabel], keys: Keys, settled: Settled) -> None:
        """Count the labels that answer no request, and park those whose event has not come."""
        counters = self._counters
        rows = np.flatnonzero(~settled.is_awaited & ~settled.is_contradiction)
        were_seen = self._group.seen.holds(keys[rows]).tolist()
        for row, was_seen in zip(rows.tolist(), were_seen, strict=True):
            label = labels[row]
            if settled.is_repeat[row]:
                counters.repeated_labels += not label.is_shared
            elif was_seen:
                counters.unawaited_labels += not label.is_shared
                self._version_share.add(own=0, others_only=label.is_shared)
            else:
                counters.evicted_labels += self.parked.park(label)

    def _dead_letters(self, refused: list[tuple[ReceivedLabel, str]]) -> list[DeadLetter]:
        """One for each Kafka record, however many of its labels are refused."""
        by_record: dict[int, tuple[SourceRecord, list[str]]] = {}
        for label, reason in refused:
            # Every version may refuse a shared label, but only the one that it names reports it.
            if not label.is_shared:
                _, reasons = by_record.setdefault(id(label.origin), (label.origin, []))
                reasons.append(reason)
        room = self._limits.max_payload_bytes
        return [origin.refused(one_reason(reasons), room) for origin, reasons in by_record.values()]
