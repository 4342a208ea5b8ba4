"""The figures of the risk that a generation has served."""

from rcps_ops.core.progress import ServedFigures
from rcps_ops.core.proof.control.generation import Generation

_CAUSES = ("skipped", "unknown_threshold", "before_upgrade")
_DOUBT_SHARE = 0.1  # of the target


def served_figures(generation: Generation) -> ServedFigures:
    served = generation.served_risk
    bound, settled_bound = served.bounds()
    uncovered = {cause: getattr(generation.counts, cause) for cause in _CAUSES}
    return ServedFigures(
        served_risk=served.estimate(),
        risk_bound=bound,
        settled_risk_bound=settled_bound,
        settled_events=served.settled_events,
        settled_until=served.settled_until,
        covered_events=served.events,
        counted_since=served.first_time,
        uncovered_events={cause: count for cause, count in uncovered.items() if count},
        events_beyond_grid=generation.counts.beyond_grid,
    )


def is_in_doubt(generation: Generation) -> bool:
    """Whether the contradicted labels could move the risk by a tenth of the target."""
    counts = generation.counts
    if not counts.contradicted_weight:
        return False
    weight = counts.events * generation.sampler.typical_weight
    denominator = weight * generation.denominator_share
    return counts.contradicted_weight > _DOUBT_SHARE * generation.risk.target * denominator
