"""The formats that store typed values: JSON Lines, Parquet and `.npz`."""

import io
import json
import re
import sys
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path
from statistics import mode
from typing import Any

import numpy as np

from rcps_ops.errors import import_extra
from rcps_ops.io.tables.table import (
    Cells,
    Table,
    TableError,
    name_key,
    plain_name,
    refuse_scattered,
)

_PICKLED = (
    "holds neither plain numbers nor text. Python objects are never loaded, because they can run "
    "code. Save text as np.asarray(values).astype(str), and numbers with .astype(float)"
)
_SPACE = re.compile(r"[\s\ufeff]*")


def is_json(text: str) -> bool:
    return re.match(r"(?:\s|(?:#|//|```)[^,;\t\n]*\n)*+(\[\s*)?\{", text) is not None


def read_json(path: Path, text: str, expected: Collection[str], notes: list[str]) -> Table:
    """One object after another, one list of objects, or a whole data frame in one object."""
    decoder = json.JSONDecoder()
    records = []
    numbers = []
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    line = 1
    counted = 0
    start = _after_spaces(text, 0)
    while start < len(text):
        line += text.count("\n", counted, start)
        counted = start
        try:
            record, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            raise TableError(f"{path}, row {line}: this is not valid JSON ({error})") from None
        records.append(record)
        numbers.append(line)
        start = _after_spaces(text, end)
    rows = _rows_in(path, records[0], expected) if len(records) == 1 else None
    if rows is not None:
        records = rows
        numbers = list(range(1, len(rows) + 1))

    titles: dict[str, str] = {}
    for number, record in zip(numbers, records, strict=True):
        if not isinstance(record, dict):
            raise TableError(f"{path}, row {number}: expected a JSON object")
        titles.update(dict.fromkeys(record, ""))
    refuse_scattered(path, len(records), len(titles), sum(map(len, records)))
    columns: list[Cells] = [[record.get(title) for record in records] for title in titles]
    return Table(path, list(titles), columns, numbers, notes=notes)


def _after_spaces(text: str, start: int) -> int:
    return _SPACE.match(text, start).end()  # type: ignore[union-attr]


def _rows_in(path: Path, document: Any, expected: Collection[str]) -> list[Any] | None:
    """The rows of a list, or of a data frame in any form that pandas writes. None for one row."""
    if not isinstance(document, dict):
        return document if isinstance(document, list) else None
    parts = list(document.values())
    names = set(map(name_key, expected))
    has_column_names = not names.isdisjoint(map(name_key, document))
    is_one_list = len(parts) == 1 and isinstance(parts[0], list)
    if is_one_list and not has_column_names and set(map(type, parts[0])) == {dict}:
        return list(parts[0])  # rows under one key, such as "data"
    try:
        if isinstance(document.get("data"), list):
            if "schema" in document:
                return list(document["data"])
            if "columns" in document:
                if len(set(document["columns"])) < len(document["columns"]):
                    raise TableError(f"{path}: two columns have one name: rename one of them")
                return [
                    dict(zip(document["columns"], row, strict=True)) for row in document["data"]
                ]
        if parts and all(isinstance(part, list) for part in parts):
            return [dict(zip(document, row, strict=True)) for row in zip(*parts, strict=True)]
    except (TypeError, ValueError):
        raise TableError(f"{path}: the columns differ in length: save one object a row") from None
    if not parts or not all(isinstance(part, dict) for part in parts):
        return None
    if not has_column_names and not names.isdisjoint(map(name_key, parts[0])):
        return parts
    # Each column maps the frame's index to its values, and cells are paired by that index.
    index = dict.fromkeys(key for part in parts for key in part)
    refuse_scattered(path, len(index), len(parts), sum(map(len, parts)))
    return [{title: part.get(key) for title, part in document.items()} for key in index]


def read_parquet(path: Path, content: bytes) -> Table:
    arrow = import_extra("pyarrow", "parquet")
    parquet = import_extra("pyarrow.parquet", "parquet")

    def cells(column: Any) -> Any:
        kind = column.type
        if arrow.types.is_map(kind):
            return [None if pairs is None else dict(pairs) for pairs in column.to_pylist()]
        if arrow.types.is_temporal(kind):
            return column.to_numpy().astype(str)
        is_number = arrow.types.is_floating(kind) or arrow.types.is_integer(kind)
        return column.to_numpy() if is_number and not column.null_count else column.to_pylist()

    try:
        stored = parquet.ParquetFile(arrow.BufferReader(content)).read(use_threads=False)
        stored.validate(full=True)
        header = stored.column_names
        columns = [cells(column) for column in stored.columns]
    except MemoryError:
        raise
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise TableError(f"{path}: this Parquet file is damaged ({error})") from None
    return Table(path, header, columns, range(1, stored.num_rows + 1))


def _checked(array: Any) -> np.ndarray[Any, Any]:
    """Refuse a member of an archive that is no array or has invalid text. numpy lets both pass."""
    if not isinstance(array, np.ndarray):
        raise ValueError("it is no array")
    if array.dtype.kind == "U":
        codes = np.frombuffer(array.tobytes(), f"{array.dtype.byteorder}u4")
        if codes.max(initial=0) > sys.maxunicode:
            raise ValueError("its text is not Unicode")
    return array


def read_npz(path: Path, content: bytes, expected: Collection[str]) -> Table:
    """Arrays with one entry a row become columns. The others are kept apart."""
    arrays = {}
    unreadable = {}
    names = {plain_name(name) for name in expected}
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            if not all(name.endswith(".npy") for name in archive.zip.namelist()):
                raise TableError(
                    f"{path}: this is no .xlsx or .npz file. Unpack it, or save it as CSV"
                )
            for name in archive.files:
                try:
                    arrays[name] = _checked(archive[name])
                except MemoryError:
                    raise
                except Exception as error:  # numpy passes on whatever its parsers raise.
                    problem = _PICKLED if "pickle" in str(error) else f"is damaged ({error})"
                    reason = f"the array {name!r} {problem}"
                    if plain_name(name) in names:
                        raise TableError(f"{path}: {reason}") from None
                    unreadable[name] = reason
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        ValueError,
        NotImplementedError,
    ) as error:
        raise TableError(f"{path}: this .npz file is damaged ({error})") from None

    lengths = {name: len(array) for name, array in arrays.items() if array.ndim}
    wanted = {name: length for name, length in lengths.items() if plain_name(name) in names}
    if len(set(wanted.values())) > 1:
        sizes = ", ".join(f"{name!r} has {length:,}" for name, length in wanted.items())
        raise TableError(f"{path}: the arrays need one entry a row, but {sizes}")
    count = mode((wanted or lengths or {"": 0}).values())
    arrays = {
        name: np.char.decode(array, "utf-8", "replace") if array.dtype.kind == "S" else array
        for name, array in arrays.items()
    }
    header = [name for name, length in lengths.items() if length == count]
    columns: list[Cells] = [arrays[name] for name in header]
    notes = list(unreadable.values())
    return Table(path, header, columns, range(1, count + 1), None, notes, arrays, unreadable)
