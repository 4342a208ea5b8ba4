"""What a whole file shows before any run: faults in its scores or labels, and limits that bind."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from rcps_ops._util.text import printable
from rcps_ops.core.calibrator import Calibrator
from rcps_ops.core.heuristics.answer_bias import AnswerBias, AnswerCounts
from rcps_ops.core.proof.bounds.records import new_records
from rcps_ops.core.reporting.score_problems import GridProblem, RankingProblem, explain
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.risks.binary import BinaryRisk
from rcps_ops.core.settings import ThresholdSettings
from rcps_ops.evaluation.traffic import frequencies, with_max_weight
from rcps_ops.evaluation.truth import RiskCurve
from rcps_ops.io.datasets import Dataset
from rcps_ops.presentation import wording

_MOST_DIAGNOSED_ROWS = 50_000
_BEYOND_SHARE = 0.1  # Without labels it is unknown where the target lies, so a few prove nothing.

_FAULTS = {
    "one_side": "The labels cover only a part of the scores",
    "one_class": "Only one class has labels",
    "backwards": "The scores rank the classes backwards",
    "chance": "The scores are no better than chance",
}
_GRID_FAULT = "The candidate thresholds cannot tell the scores apart"
_BIASES = {
    "one_side": (
        "Rows are labelled far more often at some scores than at others, as when only flagged "
        "events are reviewed. The labelled rows then say little about the traffic, and neither "
        "does any figure here. Label a random sample of the other rows too, and keep only the "
        "labelled rows, each with its sample_weight."
    ),
    "one_class": (
        "The labelled rows are all of one class, while other rows have no label. They then say "
        "little about the traffic, and neither does any figure here. Label both classes or, if no "
        "label means the negative class, use --missing-labels negative."
    ),
}


@dataclass(frozen=True)
class LimitConflict:
    """The closest that the limits let a threshold come to the target, and what the target needs."""

    measure: str
    threshold: float
    risk: float
    needed_threshold: float
    needed_effect: float | None


@dataclass(frozen=True)
class Findings:
    """Sentences, with the same facts for JSON."""

    fault: str | None
    """A few words on a fault that makes the result misleading."""
    diagnoses: list[str]
    """The cause and the remedy of each such fault."""
    conflicts: list[str]
    notes: list[str]
    """How the rows are counted."""
    fields: dict[str, Any]


def examine(
    limited: Iterable[ThresholdSettings], file: Dataset, max_weight: float | None
) -> Findings:
    """`limited` has each risk with its limits, and `file` has the weights as they were read."""
    data = with_max_weight(file, max_weight)
    grid = ranking = None
    diagnoses = []
    conflicts = {}
    for own in limited:
        risk = own.risk
        if not (grid or ranking):
            grid, ranking = _score_problems(risk, data)
            diagnoses += [_with_option(problem, risk) for problem in (ranking, grid) if problem]
        conflict = _limit_conflict(own, data)
        if conflict:
            conflicts[conflict] = _describe_conflict(risk, conflict)
    bias = _answer_bias(risk, data)
    if bias:
        diagnoses.insert(0, _BIASES[bias])
    problem = bias or ranking or grid
    cut_share = _cut_weight_share(file, max_weight)
    fields = {
        "grid_problem": grid,
        "ranking_problem": ranking,
        "answer_bias": bias,
        "limit_conflicts": list(map(asdict, conflicts)),
        "weight_column": file.weight_column,
        "max_weight": max_weight,
        "cut_weight_share": cut_share,
        "has_sample_weights": data.sample_weights is not None,
        "unlabelled_rows": data.unlabelled_rows,
    }
    return Findings(
        _FAULTS.get(problem, _GRID_FAULT) if problem else None,
        diagnoses,
        list(conflicts.values()),
        list(_notes(data, max_weight, cut_share)),
        fields,
    )


def _score_problems(risk: Risk, data: Dataset) -> tuple[GridProblem | None, RankingProblem | None]:
    """The calibrator's own diagnoses, with every label known."""
    if risk.label_kind not in ("yes_no", "several_classes"):
        return None, None
    if not len(data.labels):
        scores = risk.read(data.items)
        inner = risk.thresholds[1:-1]
        is_beyond = (scores < inner.min()) | (scores > inner.max())
        is_problem = risk.logits and scores.ndim == 1 and is_beyond.mean() >= _BEYOND_SHARE
        return "beyond" if is_problem else None, None
    counts = frequencies(data)
    rows = np.random.default_rng(0).permutation(np.flatnonzero(counts))[:_MOST_DIAGNOSED_ROWS]
    calibrator = Calibrator(risk)
    sample = data.take(rows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        calibrator.warm_start(sample.items, sample.labels, sample_weight=counts[rows])
    progress = calibrator.progress
    return progress.grid_problem, progress.ranking_problem


def _with_option(problem: GridProblem | RankingProblem, risk: Risk) -> str:
    options = {"backwards": "--lower-is-positive", "chance": "--positive"}
    option = options.get(problem, "--score-range")
    return f"{explain(problem, risk)} On the command line, that setting is {option}."


def _answer_bias(risk: Risk, data: Dataset) -> AnswerBias | None:
    """Judge the file's rows as the calibrator judges requests, of which some got no answer."""
    unlabelled = data.unlabelled_items
    if not len(unlabelled) or not len(data.labels):
        return None
    scores = risk.read(data.items)
    others = risk.read(unlabelled)
    if scores.ndim == 1:
        places = np.concatenate([scores, others])
    else:
        places = np.concatenate([risk.breakpoints(scores), risk.breakpoints(others)])
    records = new_records(len(places))
    # No served threshold is known, and ranks show a gap wherever on the scale it lies.
    records["actual_index"] = -1
    records["breakpoint"] = np.sort(places).searchsorted(places) * risk.safe_index // len(places)
    counts = AnswerCounts(risk)
    counts.add(records[len(scores) :], None)
    counts.add(records[: len(scores)], risk.raw_losses(scores, data.read_labels(risk)).at(0))
    return counts.bias


def _limit_conflict(own: ThresholdSettings, data: Dataset) -> LimitConflict | None:
    risk = own.risk
    if own.threshold_range is None and own.max_flagged_share is None:
        return None
    if not len(data.labels) and not isinstance(risk, BinaryRisk):
        return None
    truth = RiskCurve(risk, data)
    lowest, highest = own.allowed_indices
    allowed = np.arange(lowest, highest + 1)
    if own.max_flagged_share is not None and isinstance(risk, BinaryRisk):
        breakpoints = risk.breakpoints(risk.read(data.items))
        reached = np.bincount(breakpoints, frequencies(data), risk.safe_index + 1).cumsum()
        reached = reached[allowed] / reached[-1]
        flagged = reached if risk.errs_on_positives else 1 - reached
        # Where the two limits disagree, the range wins.
        allowed = allowed[flagged <= max(own.max_flagged_share, flagged.min())]
    closest = float(risk.thresholds[allowed[truth.curve[allowed].argmin()]])
    if truth.meets_target(closest):
        return None
    return LimitConflict(
        risk.stated_name, closest, truth.risk_of(closest), truth.best, truth.effect_of(truth.best)
    )


def _describe_conflict(risk: Risk, conflict: LimitConflict) -> str:
    needed = f"need the threshold {wording.threshold_text(conflict.needed_threshold)}"
    if isinstance(risk, BinaryRisk):
        verb = "need" if risk.errs_on_positives else "allow"
        needed = f"{verb} {wording.percent(conflict.needed_effect)} flagged"
    return (
        f"A limit keeps the target from being met: {wording.measure_name(risk)} is about "
        f"{wording.stated_percent(risk, conflict.risk)}; {wording.target_percent(risk)} would "
        f"{needed}."
    )


def _cut_weight_share(file: Dataset, max_weight: float | None) -> float | None:
    if max_weight is None or file.weights is None:
        return None
    counts = frequencies(file)
    return float(counts @ np.maximum(file.weights - max_weight, 0) / (counts @ file.weights))


def _notes(data: Dataset, max_weight: float | None, cut_share: float | None) -> Iterator[str]:
    column = printable(repr(data.weight_column))
    if max_weight is not None:
        yield (
            f"Every risk, precision and recall counts events by the weights in {column}. Shares "
            f"of events, such as the share flagged, do not. A weight above {max_weight:,.10g} "
            f"counts as that, which cuts off {wording.percent(cut_share)} of all weight."
        )
    elif data.weight_column is not None:
        yield (
            f"The file has weights in {column}, which are ignored: every event counts alike. To "
            "count events by their weights, give --max-weight."
        )
    if data.sample_weights is not None:
        yield (
            "The rows have unequal sample weights, so they are no plain sample of the traffic. "
            "Figures on this file count each row by its sample weight."
        )
    unlabelled = data.unlabelled_rows
    if unlabelled:
        share = wording.percent(unlabelled / (unlabelled + len(data.items)))
        yield f"Rows with an empty label, left out before the run: {unlabelled:,} ({share})."
