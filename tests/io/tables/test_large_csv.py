"""The reader of large files gives the plain reader's table, or leaves the file to it."""

import gzip
import random

import pytest

from rcps_ops.io.tables import TableError, cells, large_csv, read_table
from rcps_ops.io.tables.packed import PackedText

NAMES = ["score", "label"]
ODD_CELLS = [
    *("", " ", " 7 ", "\t7", "\u00a07", "é", "a b", '5" disk', "score", "label", "\ufeffscore"),
    *('"a,b;c"', '"two\nlines"', '"a ""b"""', '"0.5" ', ' "0.5"', '"open', '""', "\0", "\x1a"),
    *("1,234", "1.234", "0,5", "0.5", ".5", "+1", "007", "1e-05", "1E3", "1e999", "12%", "1_0"),
    *("nan", "inf", "true", "null", "[1]", "-0", "1 2", "123456789012345678901234567890"),
]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(large_csv, "_BLOCK_CHARACTERS", 60)


def contents(table):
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


def test_any_file_reads_as_with_the_plain_reader(tmp_path):
    rng, path, compared = random.Random(0), tmp_path / "file", 0
    for _ in range(400):
        path.write_bytes(random_csv(rng).encode())
        if (table := large_csv.read_large_csv(path, NAMES)) is not None:
            assert contents(table) == contents(read_table(path, NAMES)), path.read_bytes()
            compared += 1
    assert compared > 150


@pytest.mark.parametrize("save", [bytes, gzip.compress])
def test_an_ordinary_large_file_is_packed(tmp_path, monkeypatch, save):
    monkeypatch.setattr("rcps_ops.io.tables.files._LARGE", 10)
    (tmp_path / "file").write_bytes(save(b"score,label\n" + b'0.25,"a"\n' * 50 + b"\n0.5,b\n"))
    table = read_table(tmp_path / "file", NAMES)
    assert all(isinstance(column, PackedText) for column in table.columns)
    assert cells.numbers(table, 0).tolist() == [0.25] * 50 + [0.5]
    assert (table.columns[1][0], table.columns[1][-1], table.row_numbers[-1]) == ("a", "b", 53)


@pytest.mark.parametrize(
    "content", [b'{"score": 1}\n', b"sep=;\nscore\n1\n", "score\n1\n".encode("utf-16-le"), b"\xe9"]
)
def test_other_formats_are_left_to_their_readers(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    assert large_csv.read_large_csv(tmp_path / "file", NAMES) is None
