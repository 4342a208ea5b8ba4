"""Choose tracking's threshold. The guarantee relies on none of this, only on the cap.

The idea is to treat the errors among recent labels as a count that forgets, and to measure
everything in such errors. A stream with rare errors then behaves like one with common errors,
only more slowly. With θ for the target:

1. Memory. The risk curve forgets over M errors: as many labels as would hold that many errors
   at θ. M is a fixed number, plus a multiple of the errors whose labels are still on their way.
2. Aim. The *balance* is the errors served beyond a risk a little below θ. The aim is that risk,
   times exp(−balance / H), so that an excess is repaid over a horizon H in proportion to M.
3. Move. A threshold's *excess* is its recent errors, less those that the aim expects, plus one:
   as in conformal prediction, the next label counts as an error. The threshold stays until an
   excess is beyond a slack plus part of a standard error. It then moves only until the excess is
   within the slack, so a few errors move it a little.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Floats
from rcps_ops.core.heuristics.allowance import Allowance
from rcps_ops.core.heuristics.risk_curve import RecentRiskCurve
from rcps_ops.core.proof.bounds.records import RequestRecords, served_sides

_MEMORY_ERRORS = 25.0
_MEMORY_DELAYS = 2.0  # late labels tell little about a burst, so a longer past is the better guide
_AIM = 0.94  # of the target; the debt's charges are up to 8% more than the errors
_HORIZON_MEMORIES = 1.5
_LARGEST_CREDIT = 0.25  # of the horizon; it keeps a good month from paying for a bad one
_CAP_HORIZONS = 3.0
_SLACK = 2.0  # errors
_Z_SCORE = 0.25
_WINDOW_FACTOR = 2.0
_SMALLEST_SHARE = 1e-9  # keeps the memory finite until an event has counted in the denominator


@dataclass
class _State:
    """The names are stored. A label's *charge* is w/q: what it adds to the debt as an error."""

    balance: float = 0.0
    served_numerator: float = 0.0
    """With `served_denominator`, the totals that the balance has taken in."""
    served_denominator: float = 0.0
    charges: float = 0.0
    """This and the next two are sums that forget, over the labels that could show an error."""
    squared_charges: float = 0.0
    charges_times_delay: float = 0.0
    denominator_share: float = 0.0
    labelled_window_start: int = 0
    """The window in which the latest labels were sampled."""


class Steering:
    """Applies the control law above.

    The debt, the balance and the delay are in the allowance's unit, which is budgeted labels.
    `counts`, of shape (2, n_thresholds), has the recent errors and the labels that they are among.
    """

    def __init__(self, target: float, allowance: Allowance) -> None:
        self._target = target
        self._allowance = allowance
        self._state = _State()

    @property
    def _prompt_memory_errors(self) -> float:
        return _MEMORY_ERRORS * self._allowance.smoothness

    @property
    def _allowed_per_label(self) -> float:
        """The loss that the target allows for each budgeted label."""
        return self._target * max(self._state.denominator_share, _SMALLEST_SHARE)

    @property
    def _memory_loss(self) -> float:
        """M, in the unit of the debt."""
        state = self._state
        if not state.charges:
            return self._prompt_memory_errors
        charge = state.squared_charges / state.charges
        delay = state.charges_times_delay / state.charges
        awaited = delay * self._allowed_per_label
        return self._prompt_memory_errors * charge + _MEMORY_DELAYS * awaited

    @property
    def memory(self) -> float:
        """Over how many budgeted labels the risk curve forgets."""
        return self._memory_loss / self._allowed_per_label

    @property
    def cap(self) -> float:
        """The allowance's cap, or less if the labels show errors in much finer steps than w."""
        allowance = self._allowance
        horizons = _CAP_HORIZONS * allowance.scale / allowance.smoothness
        return min(allowance.cap, horizons * _HORIZON_MEMORIES * self._memory_loss)

    def note_labels(self, records: RequestRecords, delays: Floats) -> None:
        """Take in answered requests, and how many budgeted labels late each of them was."""
        state = self._state
        state.labelled_window_start = int(records["window_start"].max())
        can_err = (served_sides(records) == 0) & (records["w"] > 0)
        charges = (records["w"] / records["q"])[can_err]
        if not len(charges):
            return
        # The median, so that a few stragglers do not slow what the rest can tell.
        delay = float(np.sort(delays[can_err])[len(charges) // 2])
        total = float(charges.sum())
        kept = math.exp(-len(charges) * self._target / _MEMORY_ERRORS)
        state.charges = kept * state.charges + total
        state.squared_charges = kept * state.squared_charges + float(charges @ charges)
        state.charges_times_delay = kept * state.charges_times_delay + total * delay

    def clear_balance(self) -> None:
        self._state.balance = 0.0

    def update_aim(self, totals: tuple[float, float], debt: float) -> float:
        """Bring the balance up to date, and give the risk to aim at.

        `totals` has the estimated numerator and denominator that the generation has served.
        """
        state = self._state
        neutral_aim = _AIM * self._target
        horizon = _HORIZON_MEMORIES * self._memory_loss
        cap = self.cap
        debt_horizon = min(horizon, cap)
        credit = _LARGEST_CREDIT * debt_horizon
        numerator, denominator = totals
        errors = numerator - state.served_numerator
        expected = neutral_aim * (denominator - state.served_denominator)
        state.served_numerator = numerator
        state.served_denominator = denominator
        state.balance = min(max(state.balance + errors - expected, -credit), max(horizon, cap))
        # The debt is a balance without credit, which also counts missing labels. Where it is the
        # larger, it has to be repaid before it reaches the cap.
        owed = max(state.balance / horizon, (debt - credit) / debt_horizon)
        return neutral_aim * math.exp(-min(owed, 1.0))

    def choose(self, counts: Floats, aim: float, served: int, window_start: int) -> int:
        """The index to serve. It is the safe end only if `served` is."""
        safe_index = counts.shape[1] - 1
        # Below the window there are too few labels to tell.
        lowest = min(max(window_start, self._state.labelled_window_start), served)
        errors, labels = counts[:, lowest:]
        excess = errors - aim * labels + 1
        here = served - lowest
        if served == safe_index:
            # There is no threshold worth keeping, so there is no slack.
            return lowest + _first(excess <= 0, default=here)
        noise = _Z_SCORE * np.sqrt(aim * np.maximum(labels[: here + 1], 0))
        if (excess[:here] + noise[:here] < -_SLACK).any():
            return lowest + _first(excess < -_SLACK, default=here)
        if excess[here] - noise[here] > _SLACK:
            candidates = excess[here:-1]
            return served + _first(candidates <= _SLACK, default=len(candidates) - 1)
        return served

    def plan_window(self, curve: RecentRiskCurve, served: int, budget: float) -> int:
        """The least conservative index that is worth labels, as the threshold may soon go there.

        Up to there, the odds of an error are at most twice the target's, and about twice as
        many events at most can be errors as now. Events with equal scores enter together.
        """
        errors, labels = curve.counts()
        target = self._target
        highest_risk = _WINDOW_FACTOR * target / (1 + (_WINDOW_FACTOR - 1) * target)
        start = _first(errors <= highest_risk * labels + _SLACK, default=served)
        safe_side_share = curve.safe_side_share(served)
        if served < len(errors) - 1 and safe_side_share is not None:
            # A window with fewer events than the budget would leave labels unspent.
            share = max(_WINDOW_FACTOR * (1 - safe_side_share), budget)
            start = max(start, curve.last_index_below(1 - share))
        start = min(start, served)
        self._state.denominator_share = curve.denominator_share(start)
        return start

    def ageing_of_sample(self, labels: float) -> float:
        """What makes a sample of so many labels count as one memory, however large it is."""
        return math.log(max(self._target * labels / self._prompt_memory_errors, 1.0))

    def snapshot(self) -> dict[str, Any]:
        return asdict(self._state)

    def restore(self, state: dict[str, Any] | list[Any]) -> None:
        self._state = _State(**(_from_format_2(state) if isinstance(state, list) else state))


def _first(flags: Bools, default: int) -> int:
    index = int(flags.argmax())
    return index if flags[index] else default


def _from_format_2(state: list[Any]) -> dict[str, Any]:
    """Format 2 took every label for a budgeted one. The balance follows from the totals."""
    _, delay, denominator_share, _ = state
    return {
        "charges": 1.0,
        "squared_charges": 1.0,
        "charges_times_delay": delay,
        "denominator_share": denominator_share,
    }
