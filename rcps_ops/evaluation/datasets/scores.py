"""Find a model's outputs among a table's columns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Items
from rcps_ops.core.risks import rules
from rcps_ops.io.tables import Table, TableError, cells, plain_name
from rcps_ops.io.tables.table import listed

# `prediction` comes last: beside a probability, it is the predicted class.
SCORE_NAMES = ("score", "scores", "probability", "probabilities", "prediction", "predictions")
_SCORE_PREFIX = r"scores?|probability|probabilities|proba|probs?|logits?|p"


@dataclass(frozen=True)
class Outputs:
    items: Items
    classes: list[str] | None = None

    @property
    def is_one_number(self) -> bool:
        return isinstance(self.items, np.ndarray) and self.items.ndim == 1


def select(table: Table, choice: str, option: str) -> dict[str, int]:
    """The columns that a name, a list `a,b` or a pattern `p_*` gives, by class name."""
    if (whole := None if "*" in choice else table.find(choice)) is not None:
        return {table.header[whole]: whole}
    chosen: dict[str, int] = {}
    for part in (part.strip() for part in choice.split(",")):
        if "*" in part:
            before, after = part.index("*"), len(part) - part.rindex("*") - 1
            found = {
                title[before : len(title) - after]: at
                for at, title in enumerate(table.header)
                if fnmatchcase(title.lower(), part.lower().replace("[", "[[]"))
            }
        else:
            at = table.find(part)
            found = {} if at is None else {_without(_SCORE_PREFIX, table.header[at]) or part: at}
        if not found:
            raise table.lacks(f"column {part!r}", f"Check {option}.")
        chosen |= found
    return chosen


def _without(prefix: str, title: str) -> str | None:
    """The class in a title such as `score_cat`, `p3` or `P(cat)`."""
    pattern = rf"(?:{prefix})(?:\s*[(\[](.+)[)\]]|[\s_.:-]+(.+)|(\d+))"
    match = re.fullmatch(pattern, title.strip(), re.IGNORECASE)
    return match[match.lastindex or 0] if match else None


def family(table: Table, prefix: str) -> dict[str, int]:
    """The columns that share a prefix, by the rest of their names."""
    found: dict[str, int] = {}
    for at, title in enumerate(table.header):
        if (name := _without(prefix, title)) and found.setdefault(name, at) != at:
            raise table.error(
                f"the columns {table.header[found[name]]!r} and {title!r} are both for the class "
                f"{name!r}. Name the ones to use, with an option such as --score-columns"
            )
    return found


def stack(table: Table, columns: Sequence[int]) -> Floats:
    return np.column_stack([cells.numbers(table, column) for column in columns])


def read_column(table: Table, column: int) -> Items:
    """A column of numbers, of lists of numbers, or of numbers by class."""
    stored = table.columns[column]
    if isinstance(stored, np.ndarray) and stored.size > len(stored):
        if stored.dtype.kind not in "fiu":
            raise table.error("expected numbers", column=column)
        return stored.astype(np.float64).reshape(len(stored), -1)
    if (isinstance(stored, np.ndarray) and stored.ndim > 1) or not cells.is_nested(stored[0]):
        return cells.numbers(table, column)
    items = cells.each(table, column, _read_scores)
    is_dense = all(isinstance(item, np.ndarray) and len(item) == len(items[0]) for item in items)
    return np.array(items) if is_dense else items


def _read_scores(value: Any) -> Any:
    scores = cells.nested(value)
    try:
        if isinstance(scores, Mapping):  # a Parquet struct has null for a class beyond the top k
            return {str(name): float(score) for name, score in scores.items() if score is not None}
        return np.array(scores, np.float64).ravel()
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{str(value)[:60]!r} holds something other than numbers") from None


def _bare_classes(table: Table, label: int | None) -> dict[str, int]:
    """Columns named just for their class: all named by labels, or else summing to 1."""
    named = set()
    if label is not None:
        named = {
            plain_name(name)
            for cell in table.columns[label]
            for name in re.split(r"""[,;|'"]""", str(cell))
        } - {""}
    values = {}
    for at, title in enumerate(table.header):
        if at != label:
            try:
                numbers = cells.numbers(table, at)
            except TableError:
                if plain_name(title) in named:
                    raise
                continue
            if plain_name(title) in named or (numbers % 1).any():
                values[at] = numbers
    labelled = [at for at in values if plain_name(table.header[at]) in named]
    for columns in (list(values), labelled):
        if len(columns) > 1:
            total = np.median(sum(values[at] for at in columns))
            if len(labelled) == len(values) or abs(total - 1) < 0.03:
                return {table.header[at]: at for at in columns}
    return {}


def find_scores(
    table: Table, choice: str | None, label: int | None, classes: list[str] | None, *, many: bool
) -> Outputs:
    """`many` says that a score for each class is expected, rather than one in all."""
    if choice is not None:
        chosen = select(table, choice, "--score-columns")
    else:
        at = table.find(*(("scores", *SCORE_NAMES) if many else SCORE_NAMES))
        chosen = {} if at is None else {"": at}
        # Beside one column a class, `prediction` or `score` is that of the top class.
        if at is None or (many and not cells.is_nested(table.columns[at][0])):
            per_class = family(table, _SCORE_PREFIX)
            if len(per_class) < 2 and classes and all(table.find(c) is not None for c in classes):
                per_class = {name: table.find(name) or 0 for name in classes}
            if len(per_class) < 2 and many:
                per_class = _bare_classes(table, label)
            if len(per_class) > 1:
                chosen = per_class
        titles = [table.header[at] for at in chosen.values()]
        if titles and plain_name(titles[0]) not in ("score", "scores"):
            table.notes.append(f"the scores are read from {listed(titles)}")
    if not chosen:
        raise table.lacks("column of scores", "Name it, or one a class, with --score-columns.")
    if len(chosen) == 1:
        stored = table.arrays.get("class_names", table.arrays.get("classes"))
        if classes is None and stored is not None:
            classes = [str(name) for name in stored.ravel()]
        return Outputs(read_column(table, *chosen.values()), classes)
    if classes is None or {*map(plain_name, classes)} != {*map(plain_name, chosen)}:
        return Outputs(stack(table, list(chosen.values())), classes or list(chosen))
    by_name = {plain_name(name): at for name, at in chosen.items()}
    return Outputs(stack(table, [by_name[plain_name(name)] for name in classes]), classes)


def one_column(table: Table, choice: str | None, option: str, *defaults: str) -> int | None:
    """The column that the user named, which must exist, or else one with a usual name."""
    if choice is None:
        return table.find(*defaults)
    if (at := table.find(choice)) is None:
        raise table.lacks(f"column {choice!r}", f"Check {option}.")
    return at


def find_predictions(
    table: Table, choice: str | None, scale: str | None, lower: str | None, upper: str | None
) -> Floats:
    """Point predictions, alone or each with its scale."""
    scale_at = one_column(table, scale, "--scale-column", "scale")
    bounds = [
        one_column(table, name, f"--{usual}-column", *(() if scale else [usual]))
        for name, usual in ((lower, "lower"), (upper, "upper"))
    ]
    if found := [at for at in bounds if at is not None]:
        if len(found) == 1:
            raise table.error("lower and upper go together, but only one of them is there")
        if table.find("scale", *SCORE_NAMES) is not None:
            table.notes.append("lower and upper take the place of the prediction and its scale")
        return np.column_stack(rules.centre_and_scale(*stack(table, found).T))
    at = one_column(table, choice, "--score-column", "prediction", "predictions", *SCORE_NAMES)
    if at is None:
        raise table.lacks("column of predictions", "Name it with --score-column.")
    return cells.numbers(table, at) if scale_at is None else stack(table, [at, scale_at])
