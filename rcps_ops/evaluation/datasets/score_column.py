"""Find the one column that holds a model's score, and never take a predicted class for it."""

import re

import numpy as np

from rcps_ops._util.arrays import Bools, Floats
from rcps_ops.io.tables import Table, TableError, cells, plain_name
from rcps_ops.io.tables.table import listed

_PREDICTIONS = ("prediction", "predictions")
SCORE_NAMES = (
    *("score", "scores", "probability", "probabilities"),
    *("proba", "probas", "prob", "probs", "y_score", "y_prob", "y_proba", "y_pred_proba"),
    *("pred_prob", "pred_proba", "predict_proba", "predicted_probability"),
    *_PREDICTIONS,
)
"""In order of preference. Beside a probability, `prediction` is usually the predicted class."""
_PREDICTED_CLASS = (*_PREDICTIONS, "predicted", "pred", "y_pred", "predicted_label")
_SCORE_WORD = re.compile(r"prob|score|logit|(^|_)p(_|\d|$)")


def _predicted_classes(table: Table, column: int) -> Bools | None:
    """The column as booleans, if it holds nothing but yes and no."""

    def read(value: object) -> bool:
        if (answer := cells.yes_or_no(value)) is None:
            raise ValueError
        return answer

    try:
        return np.array(cells.each(table, column, read))
    except TableError:
        return None


def is_predicted_class(table: Table, column: int) -> bool:
    return cells.is_text(table, column) or _predicted_classes(table, column) is not None


def _rises_with(scores: Floats, predicted: Bools) -> bool:
    """Whether the predictions are these scores, cut at some threshold."""
    return bool(scores[~predicted].max(initial=-np.inf) <= scores[predicted].min(initial=np.inf))


def score_beside(table: Table, column: int, label: int | None, *, logits: bool) -> int:
    """The column of scores in a table whose usual `column` holds a predicted class.

    That column stays the choice only if no other could hold a score.
    """
    candidates: dict[int, Floats | None] = {}  # Values are kept where the name suggests a score.
    for other in range(len(table.header)):
        if other in (column, label) or cells.is_text(table, other):
            continue
        is_named = _SCORE_WORD.search(plain_name(table.header[other]))
        if cells.is_nested(table.columns[other][0]):
            if is_named:
                candidates[other] = None
            continue
        try:
            values = cells.numbers(table, other)
        except TableError:
            if is_named:
                raise
            continue
        in_range = logits or (values.min() >= 0 and values.max() <= 1)
        if (in_range and (values != np.floor(values)).any()) or (is_named and values.max() > 1):
            candidates[other] = values if is_named else None
    if not candidates:
        if not cells.is_text(table, column):
            table.notes.append(f"the scores in {table.header[column]!r} are all 0 or 1")
        return column
    for name in SCORE_NAMES:
        if (usual := table.find(name)) in candidates:
            return usual
    # A name such as `prob_ham` may be that of the negative class, so the predictions must agree.
    predicted = _predicted_classes(table, column)
    if predicted is not None and predicted.any() and not predicted.all():
        agreeing = [
            other
            for other, values in candidates.items()
            if values is not None and _rises_with(values, predicted)
        ]
        if len(agreeing) == 1:
            return agreeing[0]
    raise table.error(
        f"the column {table.header[column]!r} holds a predicted class, and the score may be in "
        f"{listed([table.header[other] for other in candidates])}. Name it with --score-column"
    )


def refuse_confidence(table: Table, column: int, scores: Floats) -> None:
    """Some libraries save the probability of whichever class they predicted."""
    if scores.min() < 0.5 or scores.max() > 1:
        return
    other = table.find(*_PREDICTED_CLASS)
    predicted = None if other in (None, column) else _predicted_classes(table, other or 0)
    if predicted is not None and not _rises_with(scores, predicted):
        raise table.error(
            f"the column {table.header[column]!r} looks like the confidence in the predicted "
            "class. Save the probability of the positive class or, if this is that probability, "
            "name it with --score-column"
        )
