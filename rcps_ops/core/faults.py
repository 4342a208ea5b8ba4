"""The lasting faults that a calibrator warns of."""

from rcps_ops.core.answer_bias import explain
from rcps_ops.core.figures import is_in_doubt
from rcps_ops.core.group import ControllerGroup


def find_faults(group: ControllerGroup) -> dict[str, str]:
    """A message for each fault that is present now, by a name that stays while the fault does."""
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
