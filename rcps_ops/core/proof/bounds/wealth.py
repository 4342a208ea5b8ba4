"""The e-process of certification: steps 1, 3, 4 and 5 of the proof in docs/guarantee.md.

At each threshold, an event has the payoff

    z = s·(θ − r̂ − (L/q)(R − r̂)),

where R is its loss, L says whether it was sampled, q is the probability of that, and r̂ is a
control variate: a prediction of R. The wealth is a mixture of the products Π(1 + λz). Since
z ≥ −1,

    log(1 + λz) ≥ λz − (λ²/2)·z² − κ(λ)·max(−z, 0)³,   κ(λ) = −log(1 − λ) − λ − λ²/2,

so three sums bound the wealth from below. Each sum is kept for two estimators of the loss: the
one with the control variate, and plain inverse propensity weighting (IPW), which takes a raw
loss of 0 for r̂.

Along the grid of thresholds, z is a step function, so the sums are kept as `StepSums`.
"""

from typing import Self

import numpy as np

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.core.proof.bounds.records import RequestRecords
from rcps_ops.core.proof.bounds.step_sums import StepSums
from rcps_ops.core.risks.base import Risk, StepFunctions

# The best λ falls as 1/√n with the number of labels n. Ten values, each 0.62 of the one before,
# come close to it from tens of labels to hundreds of thousands. κ(λ) diverges as λ nears 1.
LAMBDAS = 0.85 * 0.62 ** np.arange(10)
# A large λ weighs more, because the prior's cost is felt most while labels are few.
LAMBDA_WEIGHTS = 0.8 ** np.arange(10) / (0.8 ** np.arange(10)).sum()
# With the control variate, and IPW only. The second limits the cost of a bad r̂ to log 5.
ESTIMATOR_WEIGHTS = np.array([0.8, 0.2])

# The rows of a table of sums. Each pair has a row for each estimator. PENDING_UPSIDE is the most
# that open requests could still add to Σz. It steers sampling, and is no part of the wealth.
SUM_Z = slice(0, 2)
SUM_Z2 = slice(2, 4)
SUM_NEG_Z3 = slice(4, 6)
PENDING_UPSIDE = 6
N_WEALTH_SUMS = 6
N_SUMS = 7
_POWERS_OF_S = np.array([1, 1, 2, 2, 3, 3, 1])[:, None]

_KAPPAS = -np.log1p(-LAMBDAS) - LAMBDAS - LAMBDAS**2 / 2
# Shapes (20, N_WEALTH_SUMS) and (20, 1): a row for each pair of a λ and an estimator.
_COEFFICIENTS = np.kron(np.array([LAMBDAS, -(LAMBDAS**2) / 2, -_KAPPAS]).T, np.eye(2))
_LOG_WEIGHTS = np.log(np.outer(LAMBDA_WEIGHTS, ESTIMATOR_WEIGHTS)).reshape(-1, 1)


def log_wealth(sums: Floats) -> Floats:
    """Steps 3 and 4: a lower bound on the log of the mixture, from sums of shape (N_SUMS, ...)."""
    exponents = _COEFFICIENTS @ sums[:N_WEALTH_SUMS].reshape(N_WEALTH_SUMS, -1) + _LOG_WEIGHTS
    peak = exponents.max(axis=0)
    mixed: Floats = np.log(np.exp(exponents - peak).sum(axis=0)) + peak
    return mixed.reshape(sums.shape[1:])


def add_unsampled(
    sums: StepSums,
    risk: Risk,
    breakpoints: Ints,
    r_hat: Floats,
    window_start: int,
    scales: tuple[float, float],
    weights: Floats | None = None,
) -> None:
    """Step 1 for L = 0: add z = s·(θ − r̂) to `sums`.

    This is a fast form of `Increments` for the many events that share one window.

    Args:
        sums: Has N_SUMS rows.
        risk: Turns a raw loss into a loss.
        breakpoints: Shape (n_events,).
        r_hat: The predicted raw losses, of shape (n_events,).
        window_start: The index at which s changes.
        scales: s below the window, and s in it.
        weights: What each event's z is multiplied by, if the risk is weighted.
    """
    s_below, s_within = (s ** _POWERS_OF_S[:N_WEALTH_SUMS] for s in scales)
    indices, levels = _moments_by_breakpoint(risk, breakpoints, r_hat, weights)
    steps = levels[:, 1] - levels[:, 0]
    first = levels[:, 0].sum(axis=1, keepdims=True)
    is_below = (indices < window_start).astype(np.float64)
    at_window = first + steps @ is_below[:, None]
    steps *= s_within + (s_below - s_within) * is_below
    sums.add(indices, steps)
    sums.add(
        np.array([0, window_start]), np.hstack([s_below * first, (s_within - s_below) * at_window])
    )


def _moments_by_breakpoint(
    risk: Risk, breakpoints: Ints, r_hat: Floats, weights: Floats | None
) -> tuple[Ints, Floats]:
    """The distinct breakpoints, and the moments of z/s summed over the unsampled events of each.

    The sums have the shape (N_WEALTH_SUMS, 2 sides, n_breakpoints).
    """
    counts = np.bincount(breakpoints)
    indices = counts.nonzero()[0]

    def totals(rows: list[Floats]) -> list[Floats]:
        return [np.bincount(breakpoints, row)[indices] for row in rows]

    # For IPW, z/s is the event's weight times a constant of the side. So it is with the control
    # variate, on a side where the loss does not depend on the label.
    constants = risk.target - risk.loss_intercept
    weight_powers = [counts[indices].astype(np.float64)] * 3
    if weights is not None:
        weight_powers = totals([weights, weights**2, weights**3])
    levels = np.empty((3, 2, 2, len(indices)))  # by moment, estimator, side and breakpoint
    levels[:] = np.array(_moments(constants))[:, None, :, None]
    levels *= np.array(weight_powers)[:, None, None]
    for side in risk.loss_slope.nonzero()[0]:
        payoffs = constants[side] - risk.loss_slope[side] * r_hat
        if weights is not None:
            payoffs *= weights
        levels[:, 0, side] = totals(_moments(payoffs))
    return indices, levels.reshape(N_WEALTH_SUMS, 2, len(indices))


class Increments:
    """What sampled events (L = 1) add to the sums."""

    def __init__(self, records: RequestRecords, breakpoints: Ints, levels: Floats) -> None:
        """Apply the scale s to step functions of the threshold.

        Args:
            records: Shape (n_events,).
            breakpoints: The indices of the steps, of shape (n_events, n_steps).
            levels: The moments of z/s, of shape (n_sums, n_events, n_steps + 1).
        """
        powers = _POWERS_OF_S[: len(levels)]
        windows = records["window_start"][:, None]
        s_below = ((records["s_below_window"] * records["weight"]) ** powers)[..., None]
        s_within = ((records["s_in_window"] * records["weight"]) ** powers)[..., None]
        is_below = breakpoints < windows
        steps = levels[..., 1:] - levels[..., :-1]
        first = levels[..., :1]
        at_window = first + (steps * is_below).sum(axis=2, keepdims=True)
        # At the grid index `_indices[i, k]`, event i adds the steps `_changes[:, i, k]`.
        self._indices = np.concatenate([np.zeros_like(windows), windows, breakpoints], axis=1)
        self._changes = np.concatenate(
            [
                s_below * first,
                (s_within - s_below) * at_window,
                steps * np.where(is_below, s_below, s_within),
            ],
            axis=2,
        )

    @classmethod
    def labelled(cls, risk: Risk, records: RequestRecords, raw_losses: StepFunctions) -> Self:
        """Step 1 for events whose label is known."""
        steps = raw_losses.split_at(records["breakpoint"])
        payoffs = _payoffs(risk, records, risk.losses(steps.levels))
        return cls(records, steps.breakpoints, np.concatenate(_moments(payoffs)))

    @classmethod
    def excluded(cls, risk: Risk, records: RequestRecords) -> Self:
        """Step 1 for events that the risk leaves out, whose loss is θ."""
        payoffs = _payoffs(risk, records, np.full((1, 2), risk.target))
        return cls(records, records["breakpoint"][:, None], np.concatenate(_moments(payoffs)))

    @classmethod
    def worst_case(cls, risk: Risk, records: RequestRecords, *, is_open: bool) -> Self:
        """Step 5: impute the highest loss that the label could give.

        An open request is also charged the larger of its two extreme values of z². No answer can
        then lower the wealth, so the order of the answers does not matter.
        """
        worst = _payoffs(risk, records, risk.highest_loss[None])
        levels = _moments(worst)
        if is_open:
            best = worst + (risk.highest_loss - risk.lowest_loss) / records["q"][:, None]
            levels[1] = np.maximum(levels[1], best**2)
            levels.append(best[:1] - worst[:1])
        return cls(records, records["breakpoint"][:, None], np.concatenate(levels))

    def add_to(self, sums: StepSums, events: Ints | slice = slice(None), sign: int = 1) -> None:
        """Add the increments of `events` to `sums`. A `sign` of −1 takes them back."""
        steps = self._changes[:, events].reshape(len(self._changes), -1)
        sums.add(self._indices[events].ravel(), sign * steps)


def _payoffs(risk: Risk, records: RequestRecords, losses: Floats) -> Floats:
    """z/s = θ − r̂ − (R − r̂)/q, of shape (2 estimators, n_events, n_levels).

    `losses` has shape (n_events or 1, n_levels). Its last level lies past the breakpoint.
    """
    raw_r_hat = np.zeros((2, len(records), losses.shape[1]))
    raw_r_hat[0] = records["r_hat"][:, None]
    r_hat = risk.losses(raw_r_hat)
    loss_estimate: Floats = r_hat + (losses - r_hat) / records["q"][:, None]
    return risk.target - loss_estimate


def _moments(z: Floats) -> list[Floats]:
    """z, z² and max(−z, 0)³."""
    squares = z * z
    return [z, squares, squares * np.maximum(-z, 0)]
