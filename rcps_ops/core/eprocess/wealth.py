"""The bets, and the e-process that their sums make.

An event adds z = s·(θ − r̂ − (L/q)(R − r̂)) at each threshold, twice: once with the policy's
prediction r̂ and once, as a hedge, with the risk's base loss. Since z ≥ −1,

    log(1 + λz) ≥ λz − (λ²/2)·z² − κ(λ)·max(−z, 0)³,   κ(λ) = −log(1 − λ) − λ − λ²/2,

so three sums bound the wealth from below. They are kept as *jumps* along the grid, which makes
the cost of an event the same however fine the grid is.
"""

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.core.risks.base import Risk, Steps

BETS = 0.85 * 0.62 ** np.arange(10)
BET_WEIGHTS = 0.8 ** np.arange(10) / (0.8 ** np.arange(10)).sum()
HEDGE_WEIGHTS = np.array([0.8, 0.2])
_COEFFICIENTS = np.array([BETS, -(BETS**2) / 2, np.log1p(-BETS) + BETS + BETS**2 / 2])
# These two have a row for each bet and hedge.
_EXPONENTS = np.kron(_COEFFICIENTS.T, np.eye(2))
_LOG_WEIGHTS = np.log(np.outer(BET_WEIGHTS, HEDGE_WEIGHTS)).reshape(-1, 1)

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


def served_sides(tickets: Tickets) -> Ints:
    """1 where the threshold served at the time lay past the event's edge, else 0."""
    return (tickets["edge"] <= tickets["served"]).astype(np.intp)  # type: ignore[no-any-return, unused-ignore]


def log_wealth(sums: Floats) -> Floats:
    """The bound, mixed over both hedges and all bets, for sums of shape (ROWS, ...)."""
    exponents = _EXPONENTS @ sums[:DOUBT].reshape(DOUBT, -1) + _LOG_WEIGHTS
    peak = exponents.max(axis=0)
    mixed: Floats = np.log(np.exp(exponents - peak).sum(axis=0)) + peak
    return mixed.reshape(sums.shape[1:])


def add_unrequested(
    jumps: Floats,
    risk: Risk,
    edges: Ints,
    predictions: Floats,
    window: int,
    scales: tuple[float, float],
) -> None:
    """Add events whose coin did not ask. `scales` is (outer, inner)."""
    outer, inner = (scale ** _POWERS[:DOUBT] for scale in scales)
    gains = np.empty((2, 2, len(edges)))  # by hedge, and by side of the edge
    gains[:] = (risk.target - risk.base)[:, None]
    gains[0] -= risk.stake[:, None] * predictions
    levels = np.concatenate(_moments(gains))
    steps, start = levels[:, 1] - levels[:, 0], levels[:, 0].sum(axis=1, keepdims=True)
    outside = (edges < window).astype(np.float64)
    jumps[:DOUBT, :1] += outer * start
    jumps[:DOUBT, window : window + 1] += (inner - outer) * (start + steps @ outside[:, None])
    steps *= inner + (outer - inner) * outside
    for row, step in enumerate(steps):
        np.add.at(jumps[row], edges, step)


def _moments(gains: Floats) -> list[Floats]:
    squares = gains * gains
    return [gains, squares, squares * np.maximum(-gains, 0)]


class Terms:
    """What requested events add to each sum: at `places[i]`, event i adds `changes[:, i]`."""

    def __init__(self, tickets: Tickets, edges: Ints, levels: Floats) -> None:
        powers, windows = _POWERS[: len(levels)], tickets["window"][:, None]
        outer = (tickets["outer_scale"] ** powers)[..., None]
        inner = (tickets["inner_scale"] ** powers)[..., None]
        outside, steps, start = edges < windows, levels[..., 1:] - levels[..., :-1], levels[..., :1]
        at_window = start + (steps * outside).sum(axis=2, keepdims=True)
        self._places = np.concatenate([np.zeros_like(windows), windows, edges], axis=1)
        self._changes = np.concatenate(
            [outer * start, (inner - outer) * at_window, steps * np.where(outside, outer, inner)],
            axis=2,
        )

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
        worst = _gains(risk, tickets, (risk.stake > 0)[None].astype(np.float64))
        levels = _moments(worst)
        if not final:
            best = worst + np.abs(risk.stake) / tickets["probability"][:, None]
            levels[1] = np.maximum(levels[1], best**2)
            levels.append(best[:1] - worst[:1])
        return cls(tickets, tickets["edge"][:, None], np.concatenate(levels))

    def add_to(self, jumps: Floats, which: Ints | slice = slice(None), sign: int = 1) -> None:
        rows = np.arange(len(self._changes))[:, None] * jumps.shape[1]
        cells = (rows + self._places[which].ravel()).ravel()
        np.add.at(jumps.reshape(-1), cells, sign * self._changes[:, which].ravel())


def _gains(risk: Risk, tickets: Tickets, misses: Floats) -> Floats:
    """z / s for both hedges. The last column of `misses` lies past the edge."""
    sides = np.arange(misses.shape[1]) // (misses.shape[1] - 1)
    predictions = np.zeros((2, len(tickets), 1))
    predictions[0, :, 0] = tickets["prediction"]
    weighted = predictions + (misses - predictions) / tickets["probability"][:, None]
    return risk.target - risk.base[sides] - risk.stake[sides] * weighted  # type: ignore[no-any-return]
