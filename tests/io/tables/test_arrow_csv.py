"""The reader of large files gives the plain reader's table, or leaves the file to it."""

import random
import sys

import pytest

from rcps_ops.io.tables import TableError, cells, delimited, read_table
from rcps_ops.io.tables.arrow_csv import ArrowText

NAMES = ["score", "label"]
ODD_CELLS = [
    *("", " ", " 7 ", "\t7", "\u00a07", "é", "a b", '5" disk', "score", "label", "\ufeffscore"),
    *('"a,b;c"', '"two\nlines"', '"a ""b"""', '"0.5" ', ' "0.5"', '"open', '""', "\0", "\x1a"),
    *("1,234", "1.234", "0,5", "0.5", ".5", "+1", "007", "1e-05", "1E3", "1e999", "12%", "1_0"),
    *("nan", "inf", "true", "null", "[1]", "-0", "1 2", "123456789012345678901234567890"),
]


def read(path, monkeypatch, large):
    """The table or the error, if texts of over `large` characters go to pyarrow."""
    monkeypatch.setattr(delimited, "_LARGE", large)
    try:
        return read_table(path, NAMES)
    except TableError as error:
        return str(error)


def contents(table):
    if isinstance(table, str):
        return table

    def numbers(column):
        try:
            return [str(value + 0) for value in cells.numbers(table, column)]
        except TableError as error:
            return str(error)

    columns = [(list(each), numbers(index)) for index, each in enumerate(table.columns)]
    return table.header, list(table.row_numbers), table.delimiter, table.notes, columns


def random_csv(rng):
    delimiter, header = rng.choice(",;\t|"), [*NAMES, "note"][: rng.randint(1, 3)]
    mark = "." if delimiter == "," else rng.choice(".,")
    rows = [
        [repr(rng.random()).replace(".", mark), str(rng.randint(0, 1)), "text"][: len(header)]
        for _ in range(20)
    ]
    for _ in range(rng.randint(0, 2)):
        rng.choice(rows)[rng.randrange(len(header))] = rng.choice(ODD_CELLS)
    for _ in range(rng.randint(0, 2)):
        odd = [[], [""] * len(header), header, ["1"], ["1"] * 4, ["1"] * len(header) + [""]]
        rows.insert(rng.randint(0, len(rows)), rng.choice(odd))
    lines = rng.choice([[], [], ["A title", ""]]) + list(map(delimiter.join, [header, *rows]))
    end = rng.choice(["\n", "\r\n", "\r"])
    return rng.choice(["", "\ufeff"]) + end.join(lines) + rng.choice(["", end])


def test_any_file_reads_as_with_the_plain_reader(tmp_path, monkeypatch):
    rng = random.Random(0)
    path = tmp_path / "file"
    by_arrow = 0
    for _ in range(600):
        path.write_bytes(random_csv(rng).encode())
        table = read(path, monkeypatch, 0)
        assert contents(table) == contents(read(path, monkeypatch, 10**9)), path.read_bytes()
        by_arrow += not isinstance(table, str) and isinstance(table.columns[0], ArrowText)
    assert by_arrow > 100


@pytest.mark.parametrize("has_arrow", [True, False])
def test_an_ordinary_large_file_needs_no_pyarrow_but_uses_it(tmp_path, monkeypatch, has_arrow):
    if not has_arrow:
        monkeypatch.setitem(sys.modules, "pyarrow", None)
    (tmp_path / "file").write_bytes(b"score,label\n" + b'0.25,"a"\n' * 50 + b"\n0.5,b\n")
    table = read(tmp_path / "file", monkeypatch, 0)
    assert isinstance(table.columns[0], ArrowText) == has_arrow
    assert cells.numbers(table, 0).tolist() == [0.25] * 50 + [0.5]
    assert (table.columns[1][0], table.columns[1][-1], table.row_numbers[-1]) == ("a", "b", 53)
