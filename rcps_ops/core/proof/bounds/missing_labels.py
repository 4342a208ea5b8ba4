"""Leave events without an answer out of a risk. See "Missing labels" in docs/guarantee.md.

With D = 1 for an event that gets an answer, E[D·numerator] / E[D·denominator] ≤ θ holds exactly
when the loss θ + D·(R − θ) has a mean of at most θ. So an excluded event has the loss θ.
"""

import copy

import numpy as np

from rcps_ops.core.risks.base import Risk


def with_exclusions(risk: Risk) -> Risk:
    """The same risk, with θ among the losses that any event can have.

    Even an event that cannot be an error now has an unknown loss, 0 or θ. The wider range makes
    the sampler ask for some of those, and weigh their exclusions by 1/q. Otherwise exclusions
    would leave the numerator and stay in the denominator.
    """
    widened = copy.copy(risk)
    widened.lowest_loss = np.minimum(risk.lowest_loss, risk.target)
    widened.highest_loss = np.maximum(risk.highest_loss, risk.target)
    return widened
