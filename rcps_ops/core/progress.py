"""What a calibrator tells of its thresholds."""

from dataclasses import dataclass, field
from typing import Any, Literal

from rcps_ops._util.arrays import Floats, Ints
from rcps_ops.core.heuristics.answer_bias import AnswerBias
from rcps_ops.core.settings import Status


@dataclass(frozen=True)
class Requests:
    """The events of a batch whose labels are wanted, as `Calibrator.observe` gives them.

    Attributes:
        rows: Their positions in the batch, rising.
        ids: Their ids, to be given to `Calibrator.settle` with the labels.
        probabilities: The chance with which each was picked.

    Examples:
        >>> from rcps_ops import Calibrator, make_risk
        >>> calibrator = Calibrator(make_risk("false_positive", 0.1), policy="all")
        >>> calibrator.observe([0.2, 0.9], ids=["a", "b"]).ids
        ['a', 'b']
    """

    rows: Ints
    ids: list[Any]
    probabilities: Floats


@dataclass(frozen=True)
class ServedFigures:
    """The risk that one generation served. `Progress` explains the attributes."""

    served_risk: float | None
    risk_bound: float | None
    settled_risk_bound: float | None
    settled_events: int
    settled_until: float | None
    covered_events: int
    counted_since: float | None
    uncovered_events: dict[str, int] = field(hash=False)
    events_beyond_grid: int


@dataclass(frozen=True)
class Progress:
    """How the calibration of one threshold stands.

    `duplicates`, `skipped` and `drift_alarms` count over all generations, and the other counts
    over the current one. Estimates are for display: only the allowance and the bounds are proven.

    Attributes:
        events: Events counted.
        requests: Labels asked for. Reviewed events are not among them.
        labels: Labels received, those of reviewed events too.
        pending: Requests that wait for their answer.
        missing: Requests that timed out, or that the annotator gave up.
        estimated_risk: The risk of the threshold served now, estimated on recent events.
        missing_cost: Roughly, the risk that is charged for the missing labels.
        converged: In certify, whether more labels would hardly move the threshold at present.
        duplicates: Events ignored for a repeated id.
        skipped: Events that came while sampling was paused. No guarantee covers them.
        drift_alarms: Alarms raised.
        estimated_risk_interval: An approximate 95% interval around `estimated_risk`.
        excluded: Those of `missing` that the setting `missing_labels` leaves out of the risk.
        warm_start_labels: Rows taken from a warm start.
        safe_side_share: For flags and abstention, the share of recent events that get the safe
            end's decision. The lower it is, the less the threshold costs. With `max_weight`, it is
            their share of the weight.
        safe_side_share_at_target: The same at the threshold whose estimated risk is the target.
        is_dependent: In certify, whether the scores plainly are not independent draws.
        differs_from_warm_start: Whether live scores plainly differ from the warm start's.
        served_risk: An estimate of the risk served so far, with every event counted alike.
        risk_bound: An upper bound on that risk, which holds at all times. It counts each open
            request as an error.
        allowance: In track, A. From a fixed start, the errors beyond the target number at most
            A / `label_weight`, as long as that weight stays the same.
        allowance_used: In track, the debt as a share of its cap. At 1, the safe end is served.
        settled_risk_bound: The bound for the events before the oldest open request.
        settled_events: How many events that is.
        settled_until: In the service, the Unix time up to which they reach.
        covered_events: The events that `served_risk` and `risk_bound` count.
        counted_since: In the service, the Unix time of the earliest of them.
        uncovered_events: The events that they do not count, by cause: `skipped`,
            `unknown_threshold` (older than the first published one, and stating none) or
            `before_upgrade`.
        events_beyond_grid: Events that a custom risk was served for with a threshold beyond its
            grid. Their loss is unknown, so they count as errors.
        before_alarm: The same figures for the generation that a drift alarm ended, if one did.
        answer_bias: `one_side` if the answers come mostly from one side of the threshold, and
            `one_class` if they are all of one class while other requests go unanswered.
        label_weight: In track, the share of a label that is now budgeted for each event.
        denominator_share: The estimated share of events that the risk's denominator counts.
        reviewed: Reviewed events whose free label is used.
        provisional: Labels that a correction may still replace.
        contradictions: Labels that differed from a final one, over all thresholds and generations.
        is_in_doubt: Whether this generation's contradictions could move the risk by a tenth of
            the target. A segment's threshold is in doubt when the one over all events is.
        cut_weight_share: With `max_weight`, the share of all weight that lay above it.
        held_by: `pin` or `limit`, while one of them holds the threshold where nothing is promised.
        pin_reason: The reason given for the pin.
        pinned_until: When the pin ends, if it has an end.
        own_threshold: While the threshold is held, the one that would be served otherwise.
        allowance_since_event: In track, the number of the event from which the allowance holds.
            It is 0 unless a pin, a limit or a new target has made the promise start anew.
        grid_problem: Why the candidate thresholds cannot tell the scores apart:
            they lie `beyond` the grid, are `packed` between two of its points, or are
            `out_of_reach` of the tests of a precision. `score_range` mends each.
        ranking_problem: For a binary risk, `backwards` or `chance` if the labels show that the
            scores rank the classes the wrong way round, or no better than chance.
        flagged_share: For a binary risk, the share of recent events that the threshold flags.
            Each event counts alike, also with `max_weight`, as it does for `max_flagged_share`.
        flagged_share_at_target: The same at the threshold whose estimated risk is the target.

    Examples:
        >>> from rcps_ops import Calibrator, make_risk
        >>> calibrator = Calibrator(make_risk("false_positive", 0.1), policy="all")
        >>> _ = calibrator.observe([0.2, 0.9])
        >>> calibrator.progress.events, calibrator.progress.pending
        (2, 2)
    """

    events: int
    requests: int
    labels: int
    pending: int
    missing: int
    estimated_risk: float | None
    missing_cost: float
    converged: bool
    duplicates: int
    skipped: int
    drift_alarms: int
    estimated_risk_interval: tuple[float, float] | None = None
    excluded: int = 0
    warm_start_labels: int = 0
    safe_side_share: float | None = None
    safe_side_share_at_target: float | None = None
    is_dependent: bool = False
    differs_from_warm_start: bool = False
    served_risk: float | None = None
    risk_bound: float | None = None
    allowance: float | None = None
    allowance_used: float | None = None
    settled_risk_bound: float | None = None
    settled_events: int = 0
    settled_until: float | None = None
    covered_events: int = 0
    counted_since: float | None = None
    uncovered_events: dict[str, int] = field(default_factory=dict, hash=False)
    events_beyond_grid: int = 0
    before_alarm: ServedFigures | None = None
    answer_bias: AnswerBias | None = None
    label_weight: float | None = None
    denominator_share: float | None = None
    reviewed: int = 0
    provisional: int = 0
    contradictions: int = 0
    is_in_doubt: bool = False
    cut_weight_share: float | None = None
    held_by: Literal["pin", "limit"] | None = None
    pin_reason: str | None = None
    pinned_until: float | None = None
    own_threshold: float | None = None
    allowance_since_event: int = 0
    grid_problem: Literal["beyond", "packed", "out_of_reach"] | None = None
    ranking_problem: Literal["backwards", "chance"] | None = None
    flagged_share: float | None = None
    flagged_share_at_target: float | None = None


@dataclass(frozen=True)
class ThresholdState:
    """One of a calibrator's thresholds at one moment, as `Calibrator.get` gives it.

    Attributes:
        name: Which named threshold this is. None for the model's own.
        segment: The segment that it is for. None for all events.
        threshold: In the units of the model's scores.
        rule: How to use the threshold, such as `score > threshold`.
        status: `warming_up`, `certified`, `drifted` or `tracking`.
        generation: Rises whenever calibration starts afresh.
        progress: Its counts and estimates.

    Examples:
        >>> from rcps_ops import Calibrator, make_risk
        >>> calibrator = Calibrator(make_risk("false_positive", 0.1), segments=["de"])
        >>> calibrator.get(segment="de").status
        'warming_up'
    """

    name: str | None
    segment: str | None
    threshold: float
    rule: str
    status: Status
    generation: int
    progress: Progress
