"""Find the columns that hold one class's score each, and tell them from summaries of those."""

import re
from itertools import takewhile

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.inputs.classes import is_integer
from rcps_ops.io.datasets.class_names import ClassNames, spelling_key
from rcps_ops.io.datasets.columns import SCORE_PREFIX, ByClass, stack, with_prefix
from rcps_ops.io.tables import Table, TableError, cells
from rcps_ops.io.tables.table import quoted

_SUMMARY = re.compile(
    r"(max(imum)?|min(imum)?|sum|total|mean|avg|average|std|top|best|highest|second|margin|gap"
    r"|entropy|conf(idence)?|pred(icted|iction)?|argmax|true|actual|correct|label|class|value)"
    r"(_?(class|label|prob|score)|_?\d)?"
)
_ROUNDING = 0.03
"""Probabilities that were saved with two decimals can miss a sum of 1 by about this much."""


def find_class_columns(
    table: Table, label: int | None, classes: list[str] | None, *, bare: bool
) -> ByClass:
    """Columns such as `prob_cat`, or plain `cat` if it is declared or `bare` allows a search."""
    found = with_prefix(table, SCORE_PREFIX)
    titles = ClassNames(table.header)
    declared = {name: titles.positions.get(titles.find(name) or "") for name in classes or ()}
    if len(found) < 2 and declared and None not in declared.values():
        return {name: column for name, column in declared.items() if column is not None}
    if len(found) < 2 and bare:
        found = _bare_columns(table, label)
    return without_summaries(table, found, label, classes)


def labelled_names(table: Table, label: int | None) -> set[str]:
    """The spelling keys of the classes that the labels name."""
    if label is None:
        return set()
    texts = set(map(str, table.columns[label]))
    parts = {part for text in texts for part in re.split(r"""[,;|'"\[\]{}]""", text)}
    return set(map(spelling_key, texts | parts)) - {""}


def _shared_start(texts: list[str]) -> str:
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
    return "".join(letters[0] for letters in shared)


def named_as_labelled(
    table: Table, found: ByClass, label: int | None, classes: list[str] | None
) -> ByClass:
    """Drop what all titles share, as in `class_10` or `cat_prob`, if the rest names the classes.

    Otherwise the label 2 would be taken for the third column, even if that is `class_10`.
    """
    names = list(found)
    before = re.sub(r"(?<=[\W_])[^\W_]*$|-?\d*$", "", _shared_start(names), count=1)
    after = re.sub(r"^[^\W_]*", "", _shared_start([name[::-1] for name in names])[::-1])
    bare = [name.removeprefix(before).removesuffix(after) for name in names]
    # Labels in one column a class are matched with the scores by their titles.
    if bare == names or (label is not None and table.header[label].endswith(tuple(names))):
        return found
    named = set(map(spelling_key, classes)) if classes else labelled_names(table, label)
    keys = set(map(spelling_key, bare))
    is_clear = len(keys) == len(names) and named.isdisjoint(map(spelling_key, names))
    if is_clear and named & keys and not any(map(is_integer, named - keys)):
        return dict(zip(bare, found.values(), strict=True))
    return found


def _distance_from_1(totals: Floats) -> float:
    """How far nearly all of the rows' totals lie from 1."""
    return float(np.quantile(np.abs(np.nan_to_num(totals) - 1), 0.95))


def _bare_columns(table: Table, label: int | None) -> ByClass:
    """Columns named just for their class: all named by labels, or else summing to 1."""
    named = labelled_names(table, label)
    values = {}
    for column, title in enumerate(table.header):
        if column != label:
            try:
                numbers = cells.numbers(table, column)
            except TableError:
                if spelling_key(title) in named:
                    raise
                continue
            if spelling_key(title) in named or (numbers != np.floor(numbers)).any():
                values[column] = numbers
    labelled = [column for column in values if spelling_key(table.header[column]) in named]
    for columns in (list(values), labelled):
        if len(columns) > 1:
            total = np.median(sum(values[column] for column in columns))
            if len(labelled) == len(values) or abs(total - 1) < _ROUNDING:
                return {table.header[column]: column for column in columns}
    return {}


def without_summaries(
    table: Table, found: ByClass, label: int | None, classes: list[str] | None
) -> ByClass:
    """Leave out columns such as `prob_max`. A declared or labelled class is never left out."""
    if len(found) < 3:
        return found
    named = labelled_names(table, label) | set(map(spelling_key, classes or ()))
    extra = _summaries(table, found, [name for name in found if spelling_key(name) not in named])
    if extra:
        titles = quoted([table.header[found[name]] for name in extra])
        table.notes.append(f"not read as a class: {titles}. To choose, use --score-columns")
    return {name: column for name, column in found.items() if name not in extra}


def _summaries(table: Table, found: ByClass, unlabelled: list[str]) -> list[str]:
    """Those of the `unlabelled` columns that are no class, by their names or by their values."""
    if not unlabelled:
        return []
    by_name = [name for name in unlabelled if _SUMMARY.fullmatch(spelling_key(name))]
    rest = [name for name in found if name not in by_name]
    if len(rest) < 2:
        by_name = []
        rest = list(found)
    scores = stack(table, [found[name] for name in rest])
    totals = scores.sum(axis=1)
    # A class may be called "top" or "true", and then the probabilities need it to sum to 1.
    for name in list(by_name):
        if not cells.is_text(table, found[name]):
            with_it = totals + cells.numbers(table, found[name])
            if _distance_from_1(with_it) < min(_ROUNDING, _distance_from_1(totals)):
                by_name.remove(name)
                totals = with_it
    if len(rest) < 3 or _distance_from_1(totals) < _ROUNDING:
        return by_name
    suspects = {name: scores[:, rest.index(name)] for name in unlabelled if name in rest}
    second_highest = np.partition(scores, -2, axis=1)[:, -2]
    by_value = [
        name
        for name, values in suspects.items()
        if _distance_from_1(totals - values) < _ROUNDING
        or ((values == second_highest) & (values == scores.max(axis=1))).all()
    ]
    if len(by_value) == 1:
        others = {name: found[name] for name in rest if name not in by_value}
        more = _summaries(table, others, [name for name in suspects if name in others])
        return by_name + by_value + more
    if by_value or _distance_from_1(totals - sum(suspects.values())) < _ROUNDING:
        titles = quoted([table.header[found[name]] for name in by_value or suspects])
        raise table.error(
            f"some of the columns {titles} are not classes, as the scores sum to 1 without them. "
            "List the classes' columns with --score-columns"
        )
    return by_name
