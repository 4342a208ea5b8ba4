"""Bring a calibrator's snapshot from an earlier format to the present one."""

from typing import Any

import numpy as np

from rcps_ops.errors import StateError

FORMAT = 3
"""Of a calibrator's snapshot, and of the service's state, which holds such snapshots."""

_RECORD_FIELDS_OF_FORMAT_1 = {
    "edge": "breakpoint",
    "prediction": "r_hat",
    "probability": "q",
    "window": "window_start",
    "inner_scale": "s_in_window",
    "outer_scale": "s_below_window",
    "focus": "target_index",
    "estimate": "model_r_hat",
    "served": "served_index",
}


def migrate(state: dict[str, Any]) -> dict[str, Any]:
    """The same state in the present format. `state` itself is not changed."""
    found = state.get("format") if isinstance(state, dict) else None
    if not isinstance(found, int) or not 1 <= found <= FORMAT:
        raise StateError(
            f"this snapshot has format {found!r}, and this release reads up to format {FORMAT}: "
            "upgrade rcps-ops"
        )
    for step in (_from_format_1, _from_format_2)[found - 1 :]:
        state = step(state)
    return state


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had one threshold, in the mode certify."""
    received, duplicates, skipped, alarms = state["totals"]
    old = state["current"]
    pending = state["current"]["pending"]
    records = {
        _RECORD_FIELDS_OF_FORMAT_1.get(name, name): column
        for name, column in pending["tickets"].items()
    }
    count = len(pending["items"])
    records["served_neighbour"] = records["served_index"]
    records["w"] = np.zeros(count)
    # The estimate of the recent risk starts empty, so these events have no weight in it.
    records["log_curve_weight"] = np.full(count, -np.inf)
    current = {
        "counts": [*old["counts"], 0, old["ledger"]["events"], 0],
        "sampler": old["sampler"],
        "pending": {"records": records, "items": pending["items"], "features": pending["features"]},
        "overdue": {},
        "curve": None,
        "outcomes": [old["gauge"][0], *old["gauge"][2:]],  # without the risk's numerator
        "frontiers": [old["certified"]],
        "converged": old["converged"],
        "has_fixed_sample_test": False,
        "total_scale": old["total_scale"],
        "sums": old["ledger"],
        "detector": old["detector"],
    }
    controller = {
        "key": [None, None],
        "fingerprint": [*state["fingerprint"], "certify", "error"],
        "generation": state["generation"],
        "drifted": state["drifted"],
        "totals": [skipped, alarms],
        "used_samples": [],
        "current": current,
    }
    return {
        "format": 2,
        "totals": [received, duplicates],
        "seen": state["seen"],
        "monitor": None,
        "allocator": None,
        "controllers": [controller],
    }


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """Format 2 kept no unweighted account of the risk served, so that account starts now."""
    controllers = [
        controller
        | {
            "before_alarm": None,
            "restraint": None,
            "current": _generation_from_format_2(controller),
        }
        for controller in state["controllers"]
    ]
    added = {"settlement": None, "total_weight": 0.0, "cut_weight": 0.0}
    return state | added | {"format": 3, "controllers": controllers}


def _generation_from_format_2(controller: dict[str, Any]) -> dict[str, Any]:
    current = dict(controller["current"])
    names = ("requests", "labels", "missing", "excluded", "events", "warm_start_labels")
    counts = dict(zip(names, current["counts"], strict=True))
    current["counts"] = counts | {"before_upgrade": counts["events"]}
    for name in ("pending", "overdue"):
        current[name] = _requests_from_format_2(current[name])
    unweighted = {
        "recent_by_cost": None,
        "sums": np.zeros(3),
        "typical_weight": 1.0,
        "q_factor": 1.0,
    }
    current["sampler"] = current["sampler"] | unweighted
    if "detector" in current:
        detector = dict(current["detector"])
        group_starts = 16 * np.arange(len(detector["growth"]))
        detector["first_ordinals"] = detector.pop("first_ordinal") + group_starts
        current["detector"] = detector
    if "account" in current:
        account = current["account"]
        current["label_weight"] = 0.0
        current["allowance_since_event"] = 0
        current["account"] = {
            "b": account["b"],
            "first_ordinal": 0,
            "debt": dict(
                zip(("total", "ordinals", "upsides", "lows"), account["debt"], strict=True)
            ),
            "estimated_totals": np.array(account["totals"][2:], np.float64),
        }
    return current


def _requests_from_format_2(requests: dict[str, Any]) -> dict[str, Any]:
    if not requests:
        return {}
    records = {name: column for name, column in requests["records"].items() if name != "budget"}
    # The new fields that are left out take their defaults. So these events are not covered.
    records["actual_index"] = records["served_index"]
    records["actual_neighbour"] = records["served_neighbour"]
    return requests | {"records": records}
