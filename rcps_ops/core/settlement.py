"""Hand labels to the controllers that asked for them, and to no other: step 7 of the proof."""

from typing import Any, NamedTuple

import numpy as np

from rcps_ops._util.arrays import Bools, Ints, Items, Keys
from rcps_ops.core.controller import RiskController
from rcps_ops.core.pending import Pending
from rcps_ops.core.risks.base import StepFunctions
from rcps_ops.errors import InvalidRowsError


class _Answers(NamedTuple):
    """The answers to some of one controller's requests, checked and not yet applied."""

    controller: RiskController
    requests: Pending
    labelled: Ints
    raw_losses: StepFunctions | None
    given_up: Ints


def settle(controllers: list[RiskController], keys: Keys, labels: Items) -> tuple[Bools, Bools]:
    """Gives which labels were awaited, and which of those came after their deadline.

    If any awaited label is unusable, none is taken, and `InvalidRowsError` names the rows.
    """
    awaited, late = np.zeros((2, len(keys)), np.bool_)
    if not len(keys):
        return awaited, late
    if isinstance(labels, np.ndarray) and labels.ndim == 1:
        labels = labels.tolist()  # plain numbers are far quicker to check one by one
    is_given_up = np.fromiter((label is None for label in labels), np.bool_, len(keys))
    distinct, first_rows = np.unique(keys, return_index=True)
    checked: list[_Answers] = []
    reasons: dict[int, str] = {}
    for controller in controllers:
        current = controller.current
        for requests in filter(len, (current.pending, current.overdue)):
            indices, rows = requests.match(distinct, first_rows)
            if requests is current.overdue:
                indices, rows = indices[~is_given_up[rows]], rows[~is_given_up[rows]]
                late[rows] = True
            if not len(rows):
                continue
            awaited[rows] = True
            is_none = is_given_up[rows]
            labelled, label_rows = indices[~is_none], rows[~is_none].tolist()
            try:
                raw_losses = _read(
                    controller, requests, labelled, [labels[at] for at in label_rows]
                )
            except InvalidRowsError as error:
                reasons |= {label_rows[row]: reason for row, reason in error.reasons.items()}
                continue
            checked.append(_Answers(controller, requests, labelled, raw_losses, indices[is_none]))
    if reasons:
        raise InvalidRowsError(reasons)
    for controller, requests, labelled, raw_losses, given_up in checked:
        if raw_losses is not None:
            controller.current.label(requests, labelled, raw_losses)
        if len(given_up):
            controller.current.skip(given_up)
        requests.remove(np.concatenate([labelled, given_up]))
    for controller in dict.fromkeys(answers.controller for answers in checked):
        controller.review()
    return awaited, late


def _read(
    controller: RiskController, requests: Pending, indices: Ints, labels: list[Any]
) -> StepFunctions | None:
    if not labels:
        return None
    risk, items = controller.risk, [requests.items[index] for index in indices.tolist()]
    read = risk.read_labels(items, labels)
    return risk.raw_losses(risk.read(items), read)
