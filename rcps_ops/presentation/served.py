"""The risk served so far, in sentences: its bound, how far that reaches, and what it leaves out."""

from collections.abc import Iterator
from dataclasses import fields, replace

from rcps_ops._util.text import counted
from rcps_ops.core.progress import ServedFigures
from rcps_ops.presentation.wording import (
    Target,
    exact_percent,
    limit_text,
    measure_name,
    stated_percent,
    time_text,
)

SERVED_FIELDS = tuple(each.name for each in fields(ServedFigures))
UNCOVERED_CAUSES = {
    "skipped": "skipped while sampling was paused",
    "unknown_threshold": "older than the first published threshold, with no served_threshold",
    "before_upgrade": "from before an upgrade",
}


def served_part(source: object) -> ServedFigures:
    """From anything that has the same attributes, such as a `Progress`."""
    return ServedFigures(**{name: getattr(source, name) for name in SERVED_FIELDS})


def bound_text(risk: Target, bound: float | None) -> str:
    """Such as "at least 87.5%", for a cell or a tile."""
    if bound is None:
        return "none yet"
    return limit_text(risk, bound) if bound < 1 else "too few labels"


def reach_text(served: ServedFigures) -> str:
    """The events that the settled bound is about."""
    events = counted(served.settled_events, "event")
    if served.settled_until is None:
        return events
    return f"{events} up to {time_text(served.settled_until)}"


def describe_served(risk: Target, served: ServedFigures, confidence: float) -> str:
    """The settled bound, and then the figures for all covered events."""
    if not served.covered_events:
        return "No event has been counted at a known threshold yet."
    text = "There are too few labels yet to bound what has been served."
    bound = served.settled_risk_bound
    if bound is not None and bound < 1:
        text = (
            f"Over {reach_text(served)}, the {measure_name(risk)} served was "
            f"{limit_text(risk, bound)}, with {exact_percent(confidence)} confidence."
        )
    later = served.covered_events - served.settled_events
    if later and served.risk_bound is not None and served.risk_bound < 1:
        text += (
            f" With the {counted(later, 'event')} since the oldest open request, it is "
            f"{limit_text(risk, served.risk_bound)}."
        )
    if served.served_risk is not None:
        text += f" The estimate is {stated_percent(risk, served.served_risk)}."
    return text


def describe_gaps(served: ServedFigures) -> Iterator[str]:
    """A sentence for the events that the figures leave out, and one for those that they guess."""
    uncovered = served.uncovered_events
    if uncovered:
        causes = (
            f"{counted(count, 'event')} {UNCOVERED_CAUSES[cause]}"
            for cause, count in uncovered.items()
        )
        yield f"The figures of what was served leave out {', and '.join(causes)}."
    if "before_upgrade" in uncovered and served.counted_since is not None:
        yield f"They count from {time_text(served.counted_since)}."
    if served.events_beyond_grid:
        yield (
            f"The threshold lay beyond the risk's grid for "
            f"{counted(served.events_beyond_grid, 'event')}, which the bounds count as errors."
        )


def describe_before_alarm(risk: Target, served: ServedFigures, confidence: float) -> str:
    # The settled events may all precede the shift, so the bound on all events says more.
    if served.risk_bound is not None and served.risk_bound < 1:
        served = replace(
            served,
            settled_risk_bound=served.risk_bound,
            settled_events=served.covered_events,
            settled_until=None,
        )
    sentences = [describe_served(risk, served, confidence), *describe_gaps(served)]
    return f"The last drift alarm ended a generation with these figures. {' '.join(sentences)}"
