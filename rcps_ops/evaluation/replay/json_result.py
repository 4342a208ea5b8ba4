"""A replay's result as JSON. Programs rely on these field names."""

from typing import Any

from rcps_ops.evaluation.replay.run import Replay, Trial


def as_json(replay: Replay) -> dict[str, Any]:
    settings, truth = replay.settings, replay.truth

    def on_file(threshold: float) -> dict[str, Any]:
        return {
            "threshold": threshold,
            "risk_on_file": truth.risk_of(threshold),
            "effect": truth.effect_of(threshold),
            **truth.precision_and_recall(threshold),
        }

    def describe(trial: Trial) -> dict[str, Any]:
        last = trial.last
        uncertified = "drifted" if trial.alarms else "warming_up"
        return on_file(last.threshold) | {
            "rule": truth.risk.rule,
            "status": uncertified if last.threshold == truth.safe_end else "certified",
            "events": last.events,
            "labels": last.labels,
            "lost_labels": last.lost,
            "passed_over": last.skipped,
            "ever_above_target": replay.was_ever_unsafe(trial),
            "drift_alarms": [step.rows for step in trial.alarms],
        }

    by_policy = {policy: list(map(describe, trials)) for policy, trials in replay.trials.items()}
    return {
        "rows": truth.rows,
        "score_columns": replay.data.score_columns,
        "label_columns": replay.data.label_columns,
        "risk": truth.risk.name,
        "target_risk": truth.risk.target,
        "measure": None if truth.risk.at_least is None else truth.risk.stated_name,
        "at_least": truth.risk.at_least,
        "confidence": settings.confidence,
        "budget": settings.budget,
        "policy": settings.policies[0],
        "seed": settings.seed,
        "effect_name": truth.effect_name,
        "best_on_file": on_file(truth.best),
        "trials": by_policy.pop(settings.policies[0]),
        "compared": by_policy,
    }
