"""Find the one column that holds a model's score, and never take a predicted class for it."""

import re

import numpy as np

from rcps_ops._util.arrays import Bools, Floats
from rcps_ops.core.inputs.classes import is_integer
from rcps_ops.io.datasets.class_names import as_name
from rcps_ops.io.tables import Table, TableError, cells, plain_name
from rcps_ops.io.tables.table import quoted

_PREDICTIONS = ("prediction", "predictions")
SCORE_NAMES = (
    *("score", "scores", "probability", "probabilities"),
    *("proba", "probas", "prob", "probs", "y_score", "y_prob", "y_proba", "y_pred_proba"),
    *("pred_prob", "pred_proba", "predict_proba", "predicted_probability"),
    *_PREDICTIONS,
)
"""In order of preference. Beside a probability, `prediction` is usually the predicted class."""
_PREDICTED_CLASS = re.compile(r"pred|^(label|class)$")
_TRUTH = re.compile(r"true|truth|actual|gold|^(target|y)$")
_FEWEST_CONFIDENCES = 30  # Among fewer scores, none may be below 0.5 by chance.
_SCORE_WORD = re.compile(r"prob|score|logit|(^|_)p(_|\d|$)")


def _predicted_classes(table: Table, column: int) -> Bools | None:
    """The column as booleans, if it holds only yes and no, or two codes such as -1 and 1."""
    seen: set[str] = set()

    def read(value: object) -> int:
        answer = cells.yes_or_no(value)
        name = as_name(value)
        seen.add(name if answer is None else str(int(answer)))
        if len(seen) > 2 or (answer is None and not is_integer(name)):
            raise ValueError
        return int(name) if answer is None else answer

    try:
        codes = np.array(cells.each(table, column, read))
    except TableError:
        return None
    return np.asarray(codes == max(codes.max(), 1))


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
            both = " or ".join(f"{each:g}" for each in np.unique(cells.numbers(table, column)))
            table.notes.append(f"the scores in {table.header[column]!r} are all {both}")
        return column
    for name in SCORE_NAMES:
        usual = table.find(name)
        if usual in candidates:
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
        f"{quoted([table.header[other] for other in candidates])}. Name it with --score-column"
    )


def _is_cut_of(scores: Floats, sides: Bools) -> bool:
    return _rises_with(scores, sides) or _rises_with(scores, ~sides)


def refuse_confidence(table: Table, column: int, label: int | None, scores: Floats) -> None:
    """Some libraries save the probability of whichever class they predicted."""
    if scores.min() < 0.5 or scores.max() > 1:
        return
    for other, title in enumerate(table.header):
        if other in (column, label) or not _PREDICTED_CLASS.search(plain_name(title)):
            continue
        classes, codes = np.unique(list(map(str, table.columns[other])), return_inverse=True)
        is_yes = _predicted_classes(table, other)
        disagrees_with_yes = is_yes is not None and not _rises_with(scores, is_yes)
        mixes_two_classes = len(classes) == 2 and not _is_cut_of(scores, codes == 1)
        if disagrees_with_yes or mixes_two_classes:
            raise table.error(
                f"the column {table.header[column]!r} looks like the confidence in the predicted "
                "class. Save the probability of the positive class or, if this is that "
                "probability, name it with --score-column"
            )


def refuse_pipeline_output(table: Table, column: int, label: int, scores: Floats) -> None:
    """A text pipeline calls its predicted class `label`, and its confidence in it `score`."""
    titles = [plain_name(table.header[each]) for each in (label, column)]
    if titles != ["label", "score"] or scores.min() < 0.5 or scores.max() > 1:
        return
    classes, codes = np.unique(list(map(str, table.columns[label])), return_inverse=True)
    if len(classes) == 2 and len(scores) >= _FEWEST_CONFIDENCES and cells.is_text(table, label):
        # True labels beside a useful score would leave one class with clearly lower scores.
        tops = [np.quantile(scores[codes == code], 0.9) for code in (0, 1)]
        if min(tops) >= 0.9:
            raise table.error(
                "no score is below 0.5, and both classes score high, so 'label' looks like the "
                "predicted class and 'score' like the confidence in it. Save the probability of "
                "the positive class and the true label or, if these are that, pass --score-column"
            )


def refuse_second_truth(table: Table, column: int) -> None:
    """Beside a column such as `truth` with the same classes, `label` may be the model's own."""
    if plain_name(table.header[column]) != "label" or not cells.is_text(table, column):
        return
    for other, title in enumerate(table.header):
        if _TRUTH.search(plain_name(title)):
            labels, truths = (list(map(str, table.columns[each])) for each in (column, other))
            if labels != truths and set(labels) <= set(truths):
                raise _predicted_labels_error(table, column, title)


def _predicted_labels_error(table: Table, column: int, truth: str) -> TableError:
    return table.error(
        f"the column {table.header[column]!r} looks like the predicted class, and the "
        f"true one may be in {truth!r}. Name the true one with --label-column"
    )


def refuse_predicted_labels(table: Table, column: int, scores: Floats, labels: Bools) -> None:
    """Some libraries save their prediction as `label`, and then no threshold seems to err."""
    for other, title in enumerate(table.header):
        is_named_as_truth = other != column and _TRUTH.search(plain_name(title))
        if is_named_as_truth and _rises_with(scores, labels):
            truth = _predicted_classes(table, other)
            if truth is None:
                # Class names cannot be compared with yes and no, so they may differ.
                may_differ = cells.is_text(table, other)
            else:
                may_differ = bool((truth != labels).any())
            if may_differ:
                raise _predicted_labels_error(table, column, title)
