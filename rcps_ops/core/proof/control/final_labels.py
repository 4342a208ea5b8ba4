"""Remember the labels that have been used, to tell a repeat from a contradiction."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from xxhash import xxh3_64_intdigest

from rcps_ops._util.arrays import Bools, Floats, Keys
from rcps_ops.core.inputs.values import read_yes_no
from rcps_ops.core.risks.base import Risk

_FULL_RUNS = 4
_CONTRADICTED = -1.0  # in place of the weight, so that a repeated contradiction counts once


def _meaning(label: Any) -> Any:
    """The same for 1, 1.0, true and "1"."""
    if isinstance(label, np.ndarray):
        label = label.tolist()
    if isinstance(label, list | tuple):
        return [_meaning(part) for part in label]
    for read in (read_yes_no, float):
        with suppress(TypeError, ValueError, OverflowError):
            return read(label)
    return str(label) if isinstance(label, str) else label


def _digest(label: Any) -> int:
    return xxh3_64_intdigest(ascii(_meaning(label)).encode()) % 2**32


_YES_NO_DIGESTS = np.array([_digest(0.0), _digest(1.0)], np.uint32)


def digests_of_read(positives: Sequence[float]) -> Any:
    """For yes-or-no labels that a risk has read, whatever words they came in."""
    return _YES_NO_DIGESTS[np.array(positives, np.intp)]


def digests_of(labels: Sequence[Any]) -> Any:
    return np.fromiter(map(_digest, labels), np.uint32, len(labels))


class FinalLabels:
    """At least the last `capacity` labels, as sorted runs of 16 bytes a label, oldest run first.

    A label's *weight* is the number of events that it stands for in the estimates.
    """

    def __init__(self, capacity: int, state: list[dict[str, Any]] | None = None) -> None:
        self._capacity = capacity
        self._runs = [{name: column.copy() for name, column in run.items()} for run in state or ()]

    def add(self, keys: Keys, digests: Any, weights: Floats) -> None:
        if not len(keys):
            return
        new = {"key": keys, "digest": digests, "weight": weights.astype(np.float32)}
        runs = self._runs
        # Runs of similar length merge, so a label is copied only a few times.
        while runs and len(runs[-1]["key"]) <= min(
            4 * len(new["key"]), self._capacity // _FULL_RUNS
        ):
            older = runs.pop()
            new = {name: np.concatenate([older[name], new[name]]) for name in new}
        order = np.argsort(new["key"], kind="stable")
        runs.append({name: column[order] for name, column in new.items()})
        while sum(len(run["key"]) for run in runs[1:]) >= self._capacity:
            del runs[0]

    def compare(self, risk: Risk, keys: Keys, labels: Sequence[Any]) -> tuple[Bools, Bools, Floats]:
        """Which events are remembered, and which of those had a different label.

        Also gives the weight of each label that is contradicted for the first time.
        """
        is_known = np.zeros(len(keys), np.bool_)
        differs = np.zeros(len(keys), np.bool_)
        weights = []
        for run in reversed(self._runs):
            places = run["key"].searchsorted(keys, "right") - 1
            is_here = (run["key"][places] == keys) & ~is_known
            is_known |= is_here
            for row in np.flatnonzero(is_here).tolist():
                place = places[row]
                differs[row] = not _agrees(risk, labels[row], int(run["digest"][place]))
                if differs[row] and run["weight"][place] != _CONTRADICTED:
                    weights.append(float(run["weight"][place]))
                    run["weight"][place] = _CONTRADICTED
        return is_known, differs, np.array(weights)

    def clear_weights(self) -> None:
        """No evidence rests on the remembered labels any more."""
        for run in self._runs:
            run["weight"] = np.minimum(run["weight"], 0)

    def snapshot(self) -> list[dict[str, Any]]:
        return [run | {"weight": run["weight"].copy()} for run in self._runs]


def _agrees(risk: Risk, label: Any, digest: int) -> bool:
    if label is None:
        return True
    # An older state kept a binary label's own word, and not its class.
    if risk.label_kind != "yes_no" or digest not in _YES_NO_DIGESTS:
        return _digest(label) == digest
    try:
        return _digest(risk.read_label(None, label)) == digest
    except ValueError:
        return False
