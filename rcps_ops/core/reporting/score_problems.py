"""Notice that a model's scores are not what its settings say.

The guarantee holds all the same, but the threshold is then far worse than it could be.
"""

import math
from typing import Literal

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.proof.control.certify import CertifyingGeneration
from rcps_ops.core.proof.control.generation import Generation
from rcps_ops.core.risks.base import Risk

GridProblem = Literal["beyond", "packed", "out_of_reach"]
RankingProblem = Literal["backwards", "chance"]

_FEWEST_LABELS = 100
_FEWEST_EVENTS = 2000
_BEYOND_SHARE = 0.01  # of recent events
_PACKED_SHARE = 0.05
_PACKED_STEPS = 15
_FEWEST_DISTINCT_SCORES = 5  # Fewer distinct scores are ties, which no grid could tell apart.

# Events are grouped by rank, more finely at the ends, where a rare class gathers.
_GROUP_EDGES = (0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.99)
_LABELLED_SHARE = 0.9  # of the events must lie in groups that have enough labels
_FEWEST_IN_GROUP = 3
_FEWEST_OF_CLASS = 10
_MOST_MISSING = 0.1  # of the labels. The estimates count a missing one as an error.
_Z_SCORE = 3.5
_USEFUL_AUC = 0.6
_USELESS_Z_SCORE = 2.5  # Scores are useless if their AUC is this many standard errors below that.


def grid_problem(generation: Generation) -> GridProblem | None:
    """Whether the grid cannot tell apart the scores among which the target is reached."""
    risk = generation.risk
    curve = generation.curve
    counts = generation.counts
    if risk.label_kind not in ("yes_no", "several_classes"):
        return None
    if _has_enough_labels(generation):
        errors, totals = curve.counts()
        at_target = int(np.argmax(errors <= risk.target * totals + 1e-9))
        problem = _problem_at(generation, at_target) if at_target else None
        if problem:
            return problem
    is_tested_from_within = risk.test_starts != (risk.safe_index - 1,)
    if (
        isinstance(generation, CertifyingGeneration)
        and is_tested_from_within
        and counts.events + counts.warm_start_labels >= _FEWEST_EVENTS
        and (curve.safe_side_share(min(risk.test_starts)) or 0) > 1 - 1e-9
    ):
        return "out_of_reach"
    return None


def _has_enough_labels(generation: Generation) -> bool:
    labels = generation.counts.labels + generation.counts.warm_start_labels
    return labels >= _FEWEST_LABELS and generation.curve.has_labels


def _problem_at(generation: Generation, index: int) -> GridProblem | None:
    """Look at the events whose decision changes between the thresholds `index` − 1 and `index`."""
    risk = generation.risk
    if risk.label_kind == "several_classes":
        # The safe end is not judged: a true class that top-k scores leave out is missed up to
        # there too, just like one whose score lies beyond the grid.
        return "beyond" if risk.logits and index == 1 else None
    breakpoints, estimates = generation.sampler.recent
    is_between = breakpoints == index
    share = is_between.sum() / max(len(breakpoints), 1)
    if risk.logits and index in (1, risk.safe_index):
        return "beyond" if share >= _BEYOND_SHARE else None
    # The estimates have single precision, in which all probabilities just above 0 can look alike.
    is_just_above_0 = index == 1 and risk.thresholds[0] == 0
    is_varied = len(np.unique(estimates[is_between])) >= _FEWEST_DISTINCT_SCORES
    # A small grid_size has wide steps by the user's own choice.
    is_crowded = share >= max(_PACKED_SHARE, _PACKED_STEPS / len(risk.thresholds))
    return "packed" if is_crowded and (is_varied or is_just_above_0) else None


def ranking_problem(generation: Generation) -> RankingProblem | None:
    """Whether the area under the ROC curve (AUC) is plainly below one half, or close to it."""
    counts = generation.counts
    if generation.risk.label_kind != "yes_no" or not _has_enough_labels(generation):
        return None
    if counts.missing - counts.excluded > _MOST_MISSING * counts.labels:
        return None
    shares, rates, labels = _groups_by_rank(generation)
    if shares.sum() < _LABELLED_SHARE:
        return None
    shares = shares / shares.sum()
    rate = float(shares @ rates)
    spread = rate * (1 - rate)
    if spread * labels.sum() < _FEWEST_OF_CLASS:
        return None
    # The events with the highest breakpoints are the first to be put at risk, so useful scores
    # give them the lowest raw losses. The AUC follows from each group's mean rank.
    leverage = shares * (0.5 - shares.cumsum() + shares / 2) / spread
    auc = 0.5 + leverage @ rates
    variances = np.maximum(rates * (1 - rates), spread) / labels
    error = math.sqrt(leverage**2 @ variances)
    if auc + _Z_SCORE * error < 0.5:
        return "backwards"
    stands_out = (abs(rates - rate) > _Z_SCORE * np.sqrt(variances)).any()
    is_useless = auc + _USELESS_Z_SCORE * error < _USEFUL_AUC
    is_chance = is_useless and auc - _Z_SCORE * error <= 0.5 and not stands_out
    return "chance" if is_chance and grid_problem(generation) is None else None


def _groups_by_rank(generation: Generation) -> Floats:
    """Each group's share of the events, its mean raw loss, and its effective number of labels."""
    sums = generation.curve.snapshot()
    shares = sums["events"] / max(sums["events"].sum(), np.finfo(np.float64).tiny)
    groups = np.searchsorted(_GROUP_EDGES, shares.cumsum() - shares / 2)
    rows = [shares, sums["raw_losses"], sums["requests"], sums["squared_requests"]]
    rows.append(sums.get("answered", sums["requests"]))
    shares, raw_losses, requests, squares, answered = (np.bincount(groups, row) for row in rows)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Kish's effective number, less the requests that are left out of the risk.
        labels = requests * answered / squares
        table = np.array([shares, np.clip(raw_losses / answered, 0, 1), labels])
    return table[:, np.isfinite(labels) & (labels >= _FEWEST_IN_GROUP)]


def explain(problem: GridProblem | RankingProblem, risk: Risk) -> str:
    """One sentence with the cause, and the setting that mends it."""
    if problem == "backwards":
        end = "higher" if risk.lower_is_positive else "lower"
        remedy = "remove" if risk.lower_is_positive else "set"
        return (
            f"The labels show that positives have the {end} scores, so the wrong events are "
            f"flagged: {remedy} lower_is_positive = true, or check which class is positive."
        )
    if problem == "chance":
        return (
            "The labels show that the scores rank the classes no better than chance: check that "
            "each label belongs to its event, and that the score is that of the class named by "
            "positive, not the confidence in the predicted class."
        )
    inner = risk.thresholds[1:-1]
    low, high = risk.score_range or (inner.min(), inner.max())
    cause = {
        "beyond": f"Scores lie beyond the candidate thresholds, from {low:.4g} to {high:.4g}",
        "packed": "Many different scores lie between two neighbouring candidate thresholds",
        "out_of_reach": "The thresholds from which a precision is tested flag none of these scores",
    }[problem]
    replaces = ", in place of logits" if risk.logits and risk.score_range is None else ""
    return f"{cause}: set score_range to the range in which the scores lie{replaces}."
