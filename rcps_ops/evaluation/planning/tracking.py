"""The most risk that tracking may serve over periods of several lengths."""

import math
from dataclasses import dataclass

import numpy as np

from rcps_ops.core.heuristics.rate_limit import LabelRate
from rcps_ops.core.library import arguments
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.settings import Settings
from rcps_ops.evaluation.traffic import risk_weights
from rcps_ops.evaluation.truth import raw_losses_or_estimates
from rcps_ops.io.datasets import Dataset
from rcps_ops.presentation.allowance import DURATIONS, PeriodLimit, is_ratio, period_limit


@dataclass(frozen=True)
class TrackingForecast:
    """The limits for one budget, from the shortest period to the longest."""

    denominator_share: float | None
    """None for a ratio that counts no row of the file. There are then no limits."""
    limits: list[PeriodLimit]
    budget_part: float = 1.0
    """The part of the budget that counts, where `max_weight` is far above the mean weight."""


def forecast_tracking(
    risk: Risk, data: Dataset, budget: float | LabelRate, horizon: float | None, confidence: float
) -> TrackingForecast:
    """Without labels in `data`, the model's scores are trusted as probabilities."""
    Settings(confidence=confidence)
    if isinstance(budget, LabelRate):
        periods: list[float] = [*DURATIONS]
    else:
        # The shortest period has a budget of 100 to 1,000 labels.
        shortest = math.ceil(math.log10(100 / arguments.budget(budget)))
        periods = [10**power for power in range(shortest, shortest + 4)]
    share = _denominator_share(risk, data)
    if not share:
        return TrackingForecast(None, [])
    part = 1.0
    if data.weights is not None and not isinstance(budget, LabelRate):
        # Even an event of the largest weight cannot be given more than one label.
        part = min(float(risk_weights(data).mean()) / budget, 1.0)
    chosen = period_limit(risk, budget, horizon, confidence, share, part).period
    limits = [
        period_limit(risk, budget, horizon, confidence, share, part, period)
        for period in sorted({*periods, chosen})
    ]
    return TrackingForecast(share, limits, part)


def _denominator_share(risk: Risk, data: Dataset) -> float:
    """The share of events in the risk's denominator, at the best threshold on the file.

    Tracking stays near that threshold, the least conservative one that meets the target.
    """
    if not is_ratio(risk):
        return 1.0
    scores = risk.read(data.items)
    raw_losses = raw_losses_or_estimates(risk, scores, data.read_labels(risk))
    weights = risk_weights(data)
    errors, counts = risk.totals(risk.breakpoints(scores), raw_losses, weights / weights.mean())
    count = float(counts[np.argmax(errors <= risk.target * counts + 1e-6)])
    return count / len(scores) if count > 1e-6 else 0.0
