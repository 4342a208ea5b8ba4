"""What a cell means: a number in any locale, yes or no, or a list or object written as text."""

import ast
import json
import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.io.tables.table import Table

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "\\n", "-", "?"}
# A spreadsheet saves TRUE and FALSE in its own language.
_YES = {"true", "t", "yes", "y", "positive", "wahr", "vrai", "verdadero", "vero", "verdadeiro"}
_NO = {"false", "f", "no", "n", "negative", "falsch", "faux", "falso"}
_WITH_MARK = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+)"
        rf"([{mark}]\d*)?([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_TYPOGRAPHY = str.maketrans("−–\u2019", "--'")


def plain_value(cell: Any) -> Any:
    """A cell as a Python value, with text trimmed."""
    if isinstance(cell, np.generic):
        cell = cell.item()
    if isinstance(cell, Decimal):
        return float(cell)
    return cell.strip() if isinstance(cell, str) else cell


def is_missing(value: Any) -> bool:
    if isinstance(value, str):
        return value.casefold() in _MISSING
    return value is None or (isinstance(value, float) and value != value)


def yes_or_no(value: Any) -> bool | None:
    """
    >>> yes_or_no("1,0"), yes_or_no("FALSE"), yes_or_no("spam")
    (True, False, None)
    """
    if not isinstance(value, str):
        return bool(value) if isinstance(value, Real) and value in (0, 1) else None
    if re.fullmatch(r"[01]([.,]0+)?(e\+00)?", value, re.IGNORECASE):
        return value[0] == "1"
    return True if value.casefold() in _YES else False if value.casefold() in _NO else None


def _readings(text: str) -> dict[str, float]:
    """The number that a text spells with each decimal mark that fits it."""
    text = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).strip()
    digits, readings = text.removesuffix("%").rstrip(), {}
    for mark, pattern in _WITH_MARK.items():
        if pattern.fullmatch(digits):
            number = Decimal(re.sub(rf"[^\deE+\-{mark}]", "", digits).replace(mark, "."))
            readings[mark] = float(number if digits == text else number / 100)
    return readings


def _proven_marks(cells: Iterable[Any]) -> set[str]:
    marks: set[str] = set()
    for cell in cells:
        may_tell = isinstance(cell, str) and any(m in cell for m in ".," if m not in marks)
        if may_tell and len(readings := _readings(cell)) == 1:
            marks.update(readings)
    return marks


def _decimal_mark(table: Table, column: int) -> str | None:
    """The mark that settles a cell such as 1.234: its column's, or else the file's."""
    marks = _proven_marks(table.columns[column])
    if not marks and table.delimiter:
        marks = _proven_marks(cell for cells in table.columns for cell in cells)
    if marks:
        return marks.pop() if len(marks) == 1 else None
    has_commas = any(isinstance(cell, str) and "," in cell for cell in table.columns[column])
    return None if has_commas or table.delimiter == ";" else "."


def each(table: Table, column: int, read: Callable[[Any], Any]) -> list[Any]:
    """Apply `read` to a column's values. Its `ValueError` becomes an error with the place."""
    values = []
    for row, cell in enumerate(table.columns[column]):
        try:
            values.append(read(plain_value(cell)))
        except ValueError as error:
            raise table.error(str(error), row, column) from None
    return values


def numbers(table: Table, column: int) -> Floats:
    cells = table.columns[column]
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "fiu" and cells.size == len(cells):
        return cells.astype(np.float64).ravel()
    mark = _decimal_mark(table, column)

    def read(value: Any) -> float:
        if is_missing(value):
            raise ValueError(f"the number is missing ({value!r}): fill it in, or remove the row")
        if isinstance(value, Real) or (isinstance(value, str) and mark == "." and "_" not in value):
            with suppress(ValueError, OverflowError):
                return float(value)
        readings = _readings(value) if isinstance(value, str) else {}
        if len(set(readings.values())) == 1:
            return readings.popitem()[1]
        if not readings:
            raise ValueError(f"{str(value)[:60]!r} is not a number")
        if mark is None:
            raise ValueError(
                f"{value!r} could be {readings['.']:g} or {readings[',']:g}: "
                "save numbers with a decimal point and no thousands separator"
            )
        return readings[mark]

    return np.array(each(table, column, read), np.float64)


def is_nested(cell: Any) -> bool:
    """Whether a cell holds several values."""
    if isinstance(cell, str):
        return cell.lstrip().startswith(("[", "{", "("))
    return isinstance(cell, list | dict | np.ndarray)


def nested(value: Any) -> Any:
    """A list or an object, which text may spell as JSON, Python, numpy or PostgreSQL does.

    >>> nested("{'cat': 0.9}"), nested("[0.25 0.75]"), nested("['a b' 'c']"), nested("{1,2}")
    ({'cat': 0.9}, [0.25, 0.75], ['a b', 'c'], [1, 2])
    """
    if not is_nested(value):
        raise ValueError(f"expected a list or an object, not {str(value)[:60]!r}")
    if not isinstance(value, str):
        return value
    with suppress(ValueError, RecursionError):
        return json.loads(value)
    text = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", value)
    if text[0] == "{" and ":" not in text:  # a Python set would lose order and repeats
        text = f"[{text[1:-1]}]"
    if "," not in text and text[0] == "[":
        text = re.sub(r"""('[^']*'|"[^"]*"|[^\s\[\]]+|\])\s+""", r"\1, ", text)
    with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        parsed = ast.literal_eval(text)
        if isinstance(parsed, list | tuple | dict) and "..." not in text:
            return list(parsed) if isinstance(parsed, tuple) else parsed
    raise ValueError(f"{value[:60]!r} is not a whole list or object: write it as JSON")
