"""The lasting faults that a calibrator warns of."""

from itertools import takewhile

from rcps_ops.core.heuristics.answer_bias import explain
from rcps_ops.core.proof.control.controller import RiskController
from rcps_ops.core.proof.control.figures import is_in_doubt
from rcps_ops.core.proof.control.group import ControllerGroup
from rcps_ops.core.reporting import score_problems


class FaultWatch:
    """Tells of each fault once, and again only if it has gone and come back."""

    def __init__(self) -> None:
        self._present: dict[str, str] = {}
        self._of_scores: dict[str, str] = {}
        self._stage: list[tuple[int, ...]] = []

    def new_faults(self, group: ControllerGroup) -> list[str]:
        """The messages for the faults that have appeared since the last call."""
        overall = list(takewhile(lambda each: each.key.segment is None, group))
        stage = list(map(_stage_of, overall))
        if stage != self._stage:
            self._stage = stage
            self._of_scores = _score_faults(overall)
        known = self._present
        self._present = _stream_faults(group) | self._of_scores
        return [message for name, message in self._present.items() if name not in known]


def _stage_of(controller: RiskController) -> tuple[int, ...]:
    """A coarse measure of progress. The slow checks of scores run only when it changes."""
    counts = controller.current.counts
    step = 100 if counts.labels < 1000 else 1000
    return (
        controller.generation,
        counts.warm_start_labels,
        counts.labels - counts.labels % step,
        int(counts.events).bit_length(),
    )


def _score_faults(controllers: list[RiskController]) -> dict[str, str]:
    faults: dict[str, str] = {}
    for controller in controllers:
        for find in (score_problems.grid_problem, score_problems.ranking_problem):
            problem = find(controller.current)
            if problem:
                faults[problem] = score_problems.explain(problem, controller.risk)
    return faults


def _stream_faults(group: ControllerGroup) -> dict[str, str]:
    faults = {}
    if group.monitor.differs_from_sample:
        faults["differs_from_warm_start"] = (
            "these scores plainly differ from the warm start's, so its evidence may not hold"
        )
    bias = group.answer_bias
    if bias:
        faults[bias] = f"the threshold has stopped relaxing. {explain(bias)}"
    if group.settlement.contradictions and any(is_in_doubt(each.current) for each in group):
        faults["in_doubt"] = (
            "so many final labels have been contradicted that the bounds are in doubt: "
            "set corrections=True, with deadlines that leave time for them, and reset"
        )
    return faults
