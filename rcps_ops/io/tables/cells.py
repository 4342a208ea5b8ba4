"""What a cell means: a number in any locale, yes or no, or a list or object written as text."""

import ast
import json
import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.io.tables.arrow_csv import ArrowText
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
_SAMPLED_CELLS = 100
_TYPOGRAPHY = str.maketrans("−–\u2019", "--'")


def plain_value(cell: Any) -> Any:
    """A cell as a Python value, with text trimmed."""
    if isinstance(cell, np.generic):
        cell = cell.item()
    if isinstance(cell, Decimal):
        return float(cell)
    return cell.strip() if isinstance(cell, str) else cell


def folded(text: str) -> str:
    """Text without the differences of case and of Unicode form."""
    return unicodedata.normalize("NFKC", text).casefold()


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
    if value.casefold() in _YES:
        return True
    return False if value.casefold() in _NO else None


def _readings(text: str) -> dict[str, float]:
    """The number that a text spells with each decimal mark that fits it."""
    text = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).strip()
    digits = text.removesuffix("%").rstrip()
    readings = {}
    for mark, pattern in _WITH_MARK.items():
        if pattern.fullmatch(digits):
            number = re.sub(rf"[^\deE+\-{mark}]", "", digits).replace(mark, ".")
            readings[mark] = float(number if digits == text else _hundredth(number))
    return readings


def _hundredth(number: str) -> str:
    """Move the decimal point in the text, which neither rounds nor overflows."""
    sign, whole, fraction, exponent = re.findall(r"([+-]?)(\d*)\.?(\d*)(.*)", number)[0]
    whole = f"00{whole}"
    return f"{sign}{whole[:-2]}.{whole[-2:]}{fraction}{exponent}"


def is_number(value: Any) -> bool:
    return bool(_readings(value)) if isinstance(value, str) else isinstance(value, Real)


def is_text(table: Table, column: int) -> bool:
    """Whether a column starts with words, rather than with numbers, lists or empty cells."""
    values = map(plain_value, islice(table.columns[column], _SAMPLED_CELLS))
    filled = [value for value in values if not is_missing(value)]
    return bool(filled) and not any(is_number(value) or is_nested(value) for value in filled)


def _proven_marks(cells: Iterable[Any]) -> set[str]:
    marks: set[str] = set()
    for cell in cells:
        if not isinstance(cell, str):
            continue
        if ("." in cell and "." not in marks) or ("," in cell and "," not in marks):
            readings = _readings(cell)
            if len(readings) == 1:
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
    """Apply `read` to a column's values. Its `ValueError` becomes an error with the location."""
    stored = table.columns[column]
    with suppress(ValueError):  # The loop below finds the row of an error.
        if table.delimiter:
            return list(map(lru_cache(4096)(read), stored))
        if isinstance(stored, np.ndarray) and stored.ndim == 1 and stored.dtype.kind in "biuU":
            return list(map(lru_cache(4096)(lambda cell: read(plain_value(cell))), stored.tolist()))
    values = []
    for row, cell in enumerate(stored):
        try:
            values.append(read(plain_value(cell)))
        except ValueError as error:
            raise table.error(str(error), row, column) from None
    return values


def _plain_numbers(cells: ArrowText) -> Floats | None:
    """The numbers, or None unless all are plain and the first cells settle their decimal mark."""
    marks = set(filter(cells.has, ".,"))
    if len(marks) > 1 or marks != _proven_marks(cells[:_SAMPLED_CELLS]):
        return None
    return cells.numbers("," if "," in marks else ".")


def numbers(table: Table, column: int, *, booleans: bool = True) -> Floats:
    """A column's numbers. With `booleans`, a stored true or false counts as 1 or 0."""
    cells = table.columns[column]
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "fiu" and cells.size == len(cells):
        return cells.astype(np.float64).ravel()
    values = _plain_numbers(cells) if isinstance(cells, ArrowText) else None
    if values is not None:
        return values
    mark = _decimal_mark(table, column)
    if table.delimiter and mark == "." and "_" not in "".join(cells):
        with suppress(ValueError):  # `read` takes the other spellings, and names a faulty row.
            values = np.fromiter(map(float, cells), np.float64)
            if not np.isnan(values).any():
                return values

    def read(value: Any) -> float:
        if is_missing(value):
            raise ValueError(f"the number is missing ({value!r}): fill it in, or remove the row")
        if isinstance(value, bool) and not booleans:
            raise ValueError(f"{value} is not a number")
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
    if text[0] == "{" and ":" not in text:  # A Python set would lose order and repeats.
        text = f"[{text[1:-1]}]"
    if "," not in text and text[0] == "[":
        text = re.sub(r"""('[^']*'|"[^"]*"|[^\s\[\]]+|\])\s+""", r"\1, ", text)
    with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        parsed = ast.literal_eval(text)
        if isinstance(parsed, list | tuple | dict) and "..." not in text:
            return list(parsed) if isinstance(parsed, tuple) else parsed
    raise ValueError(f"{value[:60]!r} is not a whole list or object: write it as JSON")
