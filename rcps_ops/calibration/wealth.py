"""The bets, and the e-process that their sums make.

An event adds z = s·(θ − r̂ − (L/q)(R − r̂)) at each threshold, twice: once with the policy's
prediction r̂ and once, as a hedge, with the risk's base loss. Since z ≥ −1,

    log(1 + λz) ≥ λz − (λ²/2)·z² − κ(λ)·max(−z, 0)³,   κ(λ) = −log(1 − λ) − λ − λ²/2,

so three sums bound the wealth from below. They are kept as *jumps* along the grid, which makes
the cost of an event the same however fine the grid is.
"""

import numpy as np

from rcps_ops.arrays import Floats, Ints
from rcps_ops.risks.base import Risk, Steps

BETS = 0.85 * 0.62 ** np.arange(10)
BET_WEIGHTS = 0.8 ** np.arange(10) / (0.8 ** np.arange(10)).sum()
HEDGE_WEIGHTS = np.array([0.8, 0.2])
_COEFFICIENTS = np.array([BETS, -(BETS**2) / 2, np.log1p(-BETS) + BETS + BETS**2 / 2])
_LOG_WEIGHTS = np.log(np.outer(HEDGE_WEIGHTS, BET_WEIGHTS))

# The rows of a table of sums. DOUBT is what the unanswered requests could still add to Σz.
SUM, SQUARES, CUBES, DOUBT, ROWS = slice(0, 2), slice(2, 4), slice(4, 6), 6, 7
_POWERS = np.array([1, 1, 2, 2, 3, 3, 1])[:, None]

TICKET = np.dtype(
    [
        ("key", "<u8"),
        ("ordinal", "<i8"),  # among this generation's requests
        ("position", "<i8"),  # among the events that this generation has counted
        ("deadline", "<f8"),
        ("edge", "<i8"),
        ("prediction", "<f8"),
        ("probability", "<f8"),
        ("window", "<i8"),  # the scale is `inner_scale` from this index up, else `outer_scale`
        ("inner_scale", "<f8"),
        ("outer_scale", "<f8"),
        ("focus", "<i8"),
        ("estimate", "<f8"),  # the model's own, at `focus`
        ("served", "<i8"),
    ]
)
"""All that was fixed about a requested event before its label could be known."""

Tickets = np.ndarray[tuple[int, ...], np.dtype[np.void]]


def log_wealth(sums: Floats) -> Floats:
    """The bound, mixed over both hedges and all bets, for sums of shape (ROWS, ...)."""
    by_hedge = sums[:DOUBT].reshape(3, 2, *sums.shape[1:])
    exponents = _LOG_WEIGHTS + np.moveaxis(by_hedge, (0, 1), (-1, -2)) @ _COEFFICIENTS
    peak = exponents.max(axis=(-2, -1), keepdims=True)
    return np.log(np.exp(exponents - peak).sum(axis=(-2, -1))) + peak[..., 0, 0]  # type: ignore[no-any-return]


def add_unrequested(
    jumps: Floats,
    risk: Risk,
    edges: Ints,
    predictions: Floats,
    window: int,
    scales: tuple[float, float],
) -> None:
    """Add events whose coin did not ask. `scales` is (outer, inner)."""
    inside = edges >= window
    outer, inner = (scale ** _POWERS[:DOUBT, 0] for scale in scales)
    outer_share = (~inside).astype(np.float64)
    places = np.concatenate([edges, [0, window]])
    change = np.empty(len(places))
    for hedge, predicted in enumerate((predictions, np.zeros(1))):
        gains = risk.target - risk.base[:, None] - risk.stake[:, None] * predicted
        for row, (before, after) in zip(range(hedge, DOUBT, 2), _moments(gains), strict=True):
            step = change[:-2]
            step[:] = after - before
            start = before.mean() * len(edges)
            change[-2] = outer[row] * start
            change[-1] = (inner[row] - outer[row]) * (start + step @ outer_share)
            step *= inner[row] + (outer[row] - inner[row]) * outer_share
            np.add.at(jumps[row], places, change)


def _moments(gains: Floats) -> list[Floats]:
    squares = gains * gains
    return [gains, squares, squares * np.maximum(-gains, 0)]


class Terms:
    """What requested events add to each sum, as step functions, before scaling."""

    def __init__(self, tickets: Tickets, edges: Ints, levels: Floats) -> None:
        self._tickets, self._edges, self._levels = tickets, edges, levels

    @classmethod
    def answered(cls, risk: Risk, tickets: Tickets, misses: Steps) -> "Terms":
        steps = misses.split_at(tickets["edge"])
        gains = _gains(risk, tickets, steps.levels)
        return cls(tickets, steps.edges, np.concatenate(_moments(gains)))

    @classmethod
    def at_worst(cls, risk: Risk, tickets: Tickets, *, final: bool) -> "Terms":
        """The highest loss stands in for the label.

        While the label may still come, the larger of the two extreme squares is charged. No
        answer can then lower the wealth, so the order of the answers does not matter.
        """
        worst_miss = np.tile((risk.stake > 0).astype(np.float64), (len(tickets), 1))
        worst = _gains(risk, tickets, worst_miss)
        levels = _moments(worst)
        if not final:
            best = _gains(risk, tickets, 1 - worst_miss)
            levels[1] = np.maximum(levels[1], best**2)
            levels.append(best[:1] - worst[:1])
        return cls(tickets, tickets["edge"][:, None], np.concatenate(levels))

    def add_to(self, jumps: Floats, which: Ints | slice = slice(None), sign: int = 1) -> None:
        tickets, edges, levels = self._tickets[which], self._edges[which], self._levels[:, which]
        powers = _POWERS[: len(levels)]
        outer = sign * tickets["outer_scale"] ** powers
        inner = sign * tickets["inner_scale"] ** powers
        outside = edges < tickets["window"][:, None]
        steps = np.diff(levels) * np.where(outside, outer[..., None], inner[..., None])
        at_window = levels[:, np.arange(len(tickets)), outside.sum(axis=1)]
        places = np.concatenate([edges.ravel(), tickets["window"]])
        changes = np.hstack([steps.reshape(len(levels), -1), (inner - outer) * at_window])
        for row, change in enumerate(changes):
            np.add.at(jumps[row], places, change)
        jumps[: len(levels), 0] += (outer * levels[..., 0]).sum(axis=1)


def _gains(risk: Risk, tickets: Tickets, misses: Floats) -> Floats:
    """z / s for both hedges. The last column of `misses` lies past the edge."""
    sides = np.arange(misses.shape[1]) // (misses.shape[1] - 1)
    predictions = np.zeros((2, len(tickets), 1))
    predictions[0, :, 0] = tickets["prediction"]
    weighted = predictions + (misses - predictions) / tickets["probability"][:, None]
    return risk.target - risk.base[sides] - risk.stake[sides] * weighted  # type: ignore[no-any-return]
