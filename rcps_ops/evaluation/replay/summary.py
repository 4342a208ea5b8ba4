"""What the terminal and the report both say of a replay, in either mode."""

from dataclasses import dataclass

from rcps_ops.evaluation.replay import findings, several, tracking
from rcps_ops.evaluation.replay.comparison import comparison, describe_fixed, served_comparison
from rcps_ops.evaluation.replay.formatting import aim_text
from rcps_ops.evaluation.replay.outcome import Outcome

Rows = list[list[str]]
"""A table, with its header first."""


@dataclass(frozen=True)
class Summary:
    """Plain text, with code between backticks. A table that does not apply is empty."""

    headline: str
    method: str
    findings: list[str]
    served: Rows
    served_note: str
    policies: Rows
    thresholds: dict[str | None, tuple[str, Rows]]
    """A title and a table for each risk, by the threshold's name."""


def summarise(outcome: Outcome) -> Summary:
    replay = outcome.replay
    if is_tracking := replay.settings.mode == "track":
        headline, said = tracking.headline(outcome), tracking.findings(outcome)
    else:
        headline, said = findings.headline(replay), findings.findings(replay)
    if len(replay.truths) > 1:
        headline = f"For {replay.truth.risk.stated_name}: {headline[0].lower()}{headline[1:]}"
    return Summary(
        headline,
        findings.method(replay),
        [*said, *several.findings(outcome)],
        served_comparison(outcome) if outcome.served else [],
        describe_fixed(outcome) if outcome.served else "",
        [] if is_tracking else comparison(replay),
        {
            name: (f"To hold {aim_text(truth)}", several.threshold_table(outcome, name))
            for name, truth in replay.truths.items()
            if outcome.thresholds
        },
    )
