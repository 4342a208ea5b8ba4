"""Notice when it depends on an event's outcome whether its request is answered.

A guarantee that leaves out the unanswered events is then true, and says nothing of the traffic.
"""

import math
from typing import Any, Literal

import numpy as np

from rcps_ops._util.arrays import Bools, Floats, Ints
from rcps_ops.core.heuristics.wilson import wilson_end
from rcps_ops.core.proof.bounds.records import RequestRecords
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.risks.binary import BinaryRisk

AnswerBias = Literal["one_side", "one_class"]

_MEMORY_REQUESTS = 1000
_BINS = 32  # of the grid, for a team that serves a threshold of its own without saying so
_Z_SCORE = 3.5
# The most that one part's share of answers may be of the other's. Annotators give up more often on
# some scores than on others, so a mild gap counts only where it hides errors that are served.
_MILD_RATIO = 0.75
_GROSS_RATIO = 0.25
_FEWEST_ANSWERS = 15
_FEWEST_UNANSWERED = 5
_STRAY_NEGATIVES = 0.01  # of the answers
# Answers that are all negative are usual where positives are rare, so they need more silence.
_SILENCE_WITH_POSITIVES = 0.05
_SILENCE_WITH_NEGATIVES = 0.5
_UNANSWERED, _NEGATIVE, _POSITIVE, _OPEN = range(4)

_CAUSES = {
    "one_side": (
        "Requests are answered far more often on one side of the threshold than on the other",
        "Have the requests on both sides answered",
    ),
    "one_class": (
        "The answers are all of one class, while other requests go unanswered",
        "Have both classes labelled or, if only positives are ever reported, set "
        'missing_labels = "negative"',
    ),
}


def explain(bias: AnswerBias) -> str:
    """The cause and the remedy, in two sentences."""
    cause, remedy = _CAUSES[bias]
    return (
        f"{cause}, so the answered events say little about the risk of all events. "
        f"{remedy}, and then reset the model."
    )


class AnswerCounts:
    """Counts closed requests by their score, their side of the served threshold and their answer.

    One table covers the generation, as its evidence does. The other forgets, to show a change soon.
    """

    def __init__(self, risk: Risk) -> None:
        self._risk = risk
        self._counts = np.zeros((2, 3, 2 + _BINS))  # by table, answer, and side or bin
        self._open = np.zeros(2 + _BINS)
        self._served_index = 0  # of the latest closed requests
        self._bias: AnswerBias | None = None
        self._lowest_index = 0
        self._is_judged = True

    def _columns(self, records: RequestRecords) -> Ints:
        """Of shape (2, n_requests): each request's side, and its bin."""
        sides = records["breakpoint"] <= records["actual_index"]
        bins = 2 + records["breakpoint"] * _BINS // (self._risk.safe_index + 1)
        return np.array([sides, bins], np.intp)

    def open(self, records: RequestRecords) -> None:
        self._open += np.bincount(self._columns(records).ravel(), minlength=len(self._open))

    def add(self, records: RequestRecords, raw_losses: Floats | None, sign: int = 1) -> None:
        """`raw_losses` is None for unanswered requests, which a `sign` of −1 takes back."""
        answers = np.full(len(records), _UNANSWERED if raw_losses is None else _NEGATIVE)
        if raw_losses is not None and isinstance(self._risk, BinaryRisk):
            answers[(raw_losses > 0) == self._risk.errs_on_positives] = _POSITIVE
        cells = answers * (2 + _BINS) + self._columns(records)
        added = sign * np.bincount(cells.ravel(), minlength=self._counts[0].size).reshape(3, -1)
        self._counts[1] *= math.exp(-len(records) / _MEMORY_REQUESTS)
        self._counts = np.maximum(self._counts + added, 0)
        self._open = np.maximum(self._open - added.sum(axis=0), 0)
        self._served_index = int(records["actual_index"].min(initial=self._risk.safe_index))
        self._is_judged = False

    @property
    def may_lack_negatives(self) -> bool:
        """Whether only positives have been answered, which shows before any deadline has passed."""
        _, negatives, positives = self._counts[0, :, :2].sum(axis=1).tolist()
        is_waiting = self._open[:2].sum() >= _FEWEST_UNANSWERED
        return bool(is_waiting and positives and negatives <= _STRAY_NEGATIVES * positives)

    @property
    def bias(self) -> AnswerBias | None:
        self._update()
        return self._bias

    @property
    def lowest_index(self) -> int:
        """Below this index, a threshold would put events at risk that are hardly ever answered.

        While the threshold stays clear of them, leaving them out understates nothing.
        """
        self._update()
        return self._lowest_index

    def _update(self) -> None:
        if self._is_judged:
            return
        self._is_judged = True
        self._bias = None
        self._lowest_index = 0
        for counts in self._counts:
            if counts[_UNANSWERED, :2].sum() >= _FEWEST_UNANSWERED:
                self._bias = self._bias or self._class_bias(counts) or self._side_bias(counts)

    def _class_bias(self, counts: Floats) -> AnswerBias | None:
        unanswered, negatives, positives = counts[:, :2].sum(axis=1).tolist()
        answers = negatives + positives
        silence = unanswered / (unanswered + answers)
        if isinstance(self._risk, BinaryRisk) and answers >= _FEWEST_ANSWERS:
            if negatives <= _STRAY_NEGATIVES * answers and silence > _SILENCE_WITH_POSITIVES:
                return "one_class"
            if positives < 0.5 and silence > _SILENCE_WITH_NEGATIVES:
                return "one_class"
        return None

    def _side_bias(self, closed: Floats) -> AnswerBias | None:
        """Also raises `_lowest_index`."""
        counts = np.vstack([closed, self._open])
        unsafe = counts[:, :1]
        safe = counts[:, 1:2]
        bins = counts[:, 2:]
        below = bins.cumsum(axis=1)
        above = below[:, -1:] - below
        is_mostly_silent = bins[_UNANSWERED] > bins[_NEGATIVE] + bins[_POSITIVE]
        silent_bins = np.flatnonzero(_is_rarer(below, above, _GROSS_RATIO) & is_mostly_silent)
        width = (self._risk.safe_index + 1) / _BINS
        if len(silent_bins):
            self._lowest_index = max(self._lowest_index, math.ceil((silent_bins[-1] + 1) * width))
        is_biased = (
            _is_rarer(unsafe, safe, _MILD_RATIO).any()
            or _is_rarer(above, below, _GROSS_RATIO).any()
            or _is_rarer(safe, unsafe, _GROSS_RATIO).any()
            or (len(silent_bins) and self._served_index < self._lowest_index + width)
        )
        return "one_side" if is_biased else None

    def snapshot(self) -> dict[str, Any]:
        return {
            "counts": self._counts.copy(),
            "open": self._open.copy(),
            "served_index": self._served_index,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._counts = state["counts"].copy()
        self._open = state["open"].copy()
        self._served_index = state["served_index"]
        self._is_judged = False


def _is_rarer(first: Floats, second: Floats, ratio: float) -> Bools:
    """For each column, whether the first share of answers is surely below `ratio` times the second.

    Answers come before time-outs do, so the second must hold even if no open request is answered.
    """
    counts = np.maximum([first, second], 0)
    answered = counts[:, _NEGATIVE] + counts[:, _POSITIVE]
    closed = answered + counts[:, _UNANSWERED]
    highest: Floats = wilson_end(answered[0], closed[0], _Z_SCORE)
    lowest: Floats = wilson_end(answered[1], closed[1] + counts[1, _OPEN], -_Z_SCORE)
    return highest < ratio * lowest
