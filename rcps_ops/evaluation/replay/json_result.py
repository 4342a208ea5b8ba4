"""A replay's result as JSON. Programs rely on these field names."""

import math
from dataclasses import asdict
from typing import Any

from rcps_ops.core.progress import ThresholdState
from rcps_ops.evaluation.replay.caveats import share_left_out
from rcps_ops.evaluation.replay.outcome import BandOutcome, ReplayOutcome, ThresholdOutcome
from rcps_ops.evaluation.replay.run import Trial
from rcps_ops.evaluation.truth import ServedSummary, cost_name
from rcps_ops.presentation.served import SERVED_FIELDS


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _served_fields(served: ServedSummary) -> dict[str, Any]:
    names = ("rows", "risk", "worst_tenth", "safe_end_share", "cost")
    return {name: getattr(served, name) for name in names}


def _state_fields(state: ThresholdState) -> dict[str, Any]:
    names = [*SERVED_FIELDS, "before_alarm", "answer_bias", "allowance", "allowance_used"]
    progress = asdict(state.progress)
    names += ("held_by", "own_threshold")
    return {"status": state.status} | {name: progress[name] for name in names}


def _threshold_fields(each: ThresholdOutcome) -> dict[str, Any]:
    own = each.own
    overall = each.under_overall
    return {
        **each.key._asdict(),
        "target_risk": each.truth.risk.target,
        "threshold": each.state.threshold,
        "rule": each.state.rule,
        **_state_fields(each.state),
        "labels": each.state.progress.labels,
        "passed_over": each.state.progress.skipped,
        "own": own and _served_fields(own),
        "under_overall": overall and _served_fields(overall),
    }


def _band_fields(each: BandOutcome) -> dict[str, Any]:
    return {"segment": each.segment} | each.band._asdict() | {"review_share": each.review_share}


def as_json(outcome: ReplayOutcome) -> dict[str, Any]:
    replay = outcome.replay
    settings = replay.settings
    truth = replay.truth

    def on_file(threshold: float) -> dict[str, Any]:
        return {
            "threshold": threshold,
            "risk_on_file": truth.risk_of(threshold),
            "effect": truth.effect_of(threshold),
            **truth.precision_and_recall(threshold),
        }

    def describe(trial: Trial) -> dict[str, Any]:
        last = trial.last
        return on_file(last.threshold) | {
            "rule": truth.risk.rule,
            **_state_fields(trial.state),
            "answer_bias": trial.state.progress.answer_bias
            or replay.findings.fields["answer_bias"],
            "events": last.events,
            "labels": last.labels,
            "reviewed": last.reviewed,
            "lost_labels": last.lost,
            "share_left_out": share_left_out(replay, [trial]),
            "passed_over": last.skipped,
            "is_dependent": trial.state.progress.is_dependent,
            "ever_above_target": replay.was_ever_unsafe(trial),
            "drift_alarms": [step.rows for step in trial.alarms],
        }

    saving = replay.saving()
    by_policy = {policy: list(map(describe, trials)) for policy, trials in replay.trials.items()}
    return {
        "rows": truth.rows,
        **replay.findings.fields,
        "score_columns": replay.data.score_columns,
        "label_columns": replay.data.label_columns,
        "risk": truth.risk.name,
        "target_risk": truth.risk.target,
        "measure": None if truth.risk.at_least is None else truth.risk.stated_name,
        "at_least": truth.risk.at_least,
        "confidence": settings.confidence,
        "budget": settings.budget,
        "policy": settings.policy,
        "seed": settings.seed,
        "effect_name": truth.effect_name,
        "best_on_file": on_file(truth.best),
        "trials": by_policy.pop(settings.policy),
        "compared": by_policy,
        "without_reviews": list(map(describe, replay.without_reviews)),
        "saving": saving and asdict(saving),
        "reviewed": settings.reviewed,
        "threshold_range": settings.threshold_range
        and list(map(_finite, settings.threshold_range)),
        "max_flagged_share": settings.max_flagged_share,
        "mode": settings.mode,
        "initial_threshold": settings.initial_threshold,
        "horizon": settings.horizon,
        "missing_labels": settings.missing_labels,
        "joint_confidence": settings.joint_confidence,
        "cost_name": cost_name(truth.risk),
        "served": {name: _served_fields(served) for name, served in outcome.served.items()},
        "thresholds": list(map(_threshold_fields, outcome.thresholds)),
        "bands": list(map(_band_fields, outcome.bands)),
    }
