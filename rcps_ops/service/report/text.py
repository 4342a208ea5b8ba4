"""A report in sentences, for the terminal and the page alike."""

from collections.abc import Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR

from rcps_ops._util.text import counted, printable
from rcps_ops.messages import model_key
from rcps_ops.messages.record import Measure
from rcps_ops.messages.titles import title
from rcps_ops.presentation.served import UNCOVERED_CAUSES
from rcps_ops.presentation.wording import (
    exact_percent,
    measure_name,
    move_text,
    percent,
    stated_percent,
    target_text,
    time_text,
)
from rcps_ops.service.report.figures import LEAST_COVERAGE, PeriodRisk, Section, verdict_on

_VERDICTS = {
    "met": "is proven met",
    "missed": "is proven missed",
    "neither": "is neither proven met nor proven missed",
}
_USUAL_LAG_SECONDS = 300
_CAUSES = UNCOVERED_CAUSES | {
    "read_again": "read after the state was replaced, for a time that was already counted"
}


def subject(section: Section) -> str:
    key = model_key(section.model, section.model_version)
    return printable(title(key, section.name, section.segment))


def dates_text(start: float, end: float) -> str:
    return f"{time_text(start)} to {time_text(end)}"


def headline(section: Section) -> str:
    return f"The target of {target_text(section.measure)} {_VERDICTS[section.verdict]}."


def stated_interval(measure: Measure, served: PeriodRisk) -> tuple[float, float]:
    low, high = served.risk_interval
    return (low, high) if measure.at_least is None else (1 - high, 1 - low)


def proven_interval_text(measure: Measure, served: PeriodRisk) -> str:
    """Both ends are proven, so both are rounded outward."""
    low, high = stated_interval(measure, served)
    return f"{percent(low, ROUND_FLOOR)} to {percent(high, ROUND_CEILING)}"


def _figures(measure: Measure, served: PeriodRisk) -> str:
    by_weight = "" if measure.max_weight is None else ", by weight,"
    interval = proven_interval_text(measure, served)
    text = (
        f"the {measure_name(measure)} served{by_weight} was {interval}, "
        f"with {exact_percent(measure.confidence)} confidence."
    )
    if served.risk is not None:
        text += f" The estimate is {stated_percent(measure, served.risk)}."
    return text


def findings(section: Section, end: float) -> Iterator[str]:
    measure = section.measure
    served = section.served
    if served is None:
        yield "The record has no event of this period at a known threshold."
    else:
        events = f"{counted(served.events, 'event')} from {dates_text(served.start, served.end)}"
        yield f"Over {events}, {_figures(measure, served)}"
        if served.flagged_share is not None:
            yield f"{percent(served.flagged_share)} of these events were flagged."
        yield from _labels(section)
    yield from _not_covered(section)
    if section.recorded_until < end - _USUAL_LAG_SECONDS:
        yield (
            f"The record ends at {time_text(section.recorded_until)}. If the service has been down "
            "since then, it has yet to count the later events."
        )


def _labels(section: Section) -> Iterator[str]:
    text = f"The figures rest on {counted(section.paid_labels, 'paid label')}"
    if section.reviewed_labels:
        text += f" and {counted(section.reviewed_labels, 'label')} from reviews"
    yield f"{text}."
    if section.missing_labels:
        yield (
            f"No label came for {counted(section.missing_labels, 'request')}. Each end of the "
            "interval counts them at their worst."
        )
    if section.settled_until is not None:
        yield (
            f"The period is settled up to {time_text(section.settled_until)}. The interval counts "
            f"{counted(section.open_requests, 'request')} with no final label yet at their worst, "
            "and narrows as they close."
        )
    if section.settled is not None:
        text = (
            f"Over the {counted(section.settled.events, 'event')} read before the oldest open "
            f"request, {_figures(section.measure, section.settled)}"
        )
        verdict = verdict_on(section.settled, section.measure)
        if verdict != "neither":
            text += f" For these events the target {_VERDICTS[verdict]}."
        yield text


def _not_covered(section: Section) -> Iterator[str]:
    if section.measure.excludes_unanswered:
        yield (
            "The figures cover only the events that get an answer. They leave out "
            f"{counted(section.excluded, 'request')}, and the events like them."
        )
    for cause, count in section.uncovered_events.items():
        yield f"The figures leave out {counted(count, 'event')} {_CAUSES[cause]}."
    if section.served and section.coverage < LEAST_COVERAGE:
        yield (
            f"They cover only {percent(section.coverage, ROUND_FLOOR)} of the period's events, "
            "which is too few for a verdict."
        )
    for start, end in section.gaps:
        when = f"before {time_text(end)}" if start is None else f"from {dates_text(start, end)}"
        yield f"The record may lack events that were read {when}, so there is no verdict."


def as_text(sections: list[Section], start: float, end: float) -> str:
    lines = [f"Report for {dates_text(start, end)}"]
    if not sections:
        lines += ["", "The record has no events in this period."]
    for section in sections:
        lines += ["", f"{subject(section)}: {headline(section)}"]
        lines += [f"  {finding}" for finding in findings(section, end)]
        if section.changes:
            lines.append(f"  {counted(len(section.changes), 'change')} of threshold:")
        for change in section.changes:
            move = move_text(change.previous, change.threshold)
            lines.append(f"    {time_text(change.time)}  {move}: {printable(change.reason)}")
    return "\n".join(lines)
