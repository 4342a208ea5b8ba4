import gzip
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rcps_ops.io.tables import TableError, read_table

CLEAN = "id,name\n1,café\n2,a b\n"


@pytest.fixture
def read(tmp_path):
    def read(content, expected=("id", "name")):
        path = tmp_path / "file.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, expected)

    return read


SAVED = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    **{repr(mark): CLEAN.replace(",", mark) for mark in (";", "\t", "|", " , ")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Names, by day; draft\n\n" + CLEAN,
    "padded title": "Export,\n,\n" + CLEAN,
    "empty rows": "\nid,name\n,\n1,café\n \n2,a b\n\n,\n",
    "headers": CLEAN.replace("id,name", " ID ,Name:"),
    "index": ",id,name\n0,1,café\n1,2,a b\n",
    "joined files": "id,name\n1,café\n\ufeffid,name\n2,a b\n",
    "quoted and spaced": '"id" , "name" \n"1" , "café"\n"2" , "a b" \n',
    "trailing delimiters": "id,name\n1,café,\n2,a b,,\n",
    "json lines": '\ufeff{"id": "1", "name": "café"}\r\n\r\n{"Name2": 0, "name": "a b", "id": "2"}',
    "json list": json.dumps([{"id": "1", "name": "café"}, {"id": "2", "name": "a b"}], indent=1),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_however_it_is_saved_the_cells_are_the_same(read, content):
    table = read(content)
    assert table.columns[table.find("id")] == ["1", "2"]
    assert table.columns[table.find("name")] == ["café", "a b"]


def test_rows_are_numbered_as_a_spreadsheet_shows_them(read):
    table = read('Title\n\nid,name\n007,"two\nlines, ""quoted"" , here"\n\n=1+1\n')
    assert list(table.rows()) == [(4, ("007", 'two\nlines, "quoted" , here')), (6, ("=1+1", ""))]
    assert table.notes == ["row 1 stands above the header, and is not read as data"]


def test_json_rows_are_numbered_by_line(read):
    assert read('{"id": 1}\n\n{"id": 2}\n').row_numbers == [1, 3]


def test_a_guessed_code_page_is_noted(read):
    assert "Windows-1252" in read(CLEAN.encode("cp1252")).notes[0]


def test_a_header_is_found_without_expected_names(read):
    assert read("A title\na;b\n1,5;2\n3;4\n", ()).header == ["a", "b"]


def test_one_column_with_decimal_commas_is_not_split(read):
    assert read("id\n0,5\n0,25\n").columns == [["0,5", "0,25"]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("id,name\n1,a\n0,5,b\n", "row 3: there are 3 cells"),
        ('id,name\n1,a\n2,"open\n3,c\n', "row 3: a quote is not closed"),
        ('{"id": 1}\n{"id": \n', "row 2: this is not valid JSON"),
        ('{"id": 1}\n[2]\n', "row 2: expected a JSON object"),
        ('# note\n{"id": 1, "name": 2}\n', "row 1: this is not valid JSON"),
        (CLEAN + "3,padded\0\n", "line 4: a zero byte"),
        (b"PAR1 cut short", "Parquet file is damaged"),
        (b"PK\x03\x04 cut short", "npz file is damaged"),
        (b"\xd0\xcf\x11\xe0\0\0\0\0", "Save it as CSV"),
        (CLEAN.encode("utf-16")[:-1], "damaged"),
        (gzip.compress(CLEAN.encode())[:-9], "cannot read"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(TableError, match=message):
        read(content)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(TableError, match=r"absent\.csv: No such file"):
        read_table(tmp_path / "absent.csv")


def test_two_columns_of_one_name_are_refused(read):
    with pytest.raises(TableError, match="2 columns are named 'id'"):
        read("id,ID\n1,2\n").find("id")


def test_parquet_keeps_lists_maps_and_nulls(tmp_path):
    maps = pa.array([[("a", 0.5)], None], pa.map_(pa.string(), pa.float64()))
    pq.write_table(pa.table({"n": [1, None], "list": [[1], []], "map": maps}), tmp_path / "f")
    assert read_table(tmp_path / "f").columns == [[1, None], [[1], []], [{"a": 0.5}, None]]


@pytest.mark.parametrize(
    ("name", "message"),
    [(np.array([{}, {}]), "neither plain numbers nor text"), (np.zeros(3), "'name' has 3")],
)
def test_npz_refuses_pickles_and_uneven_arrays(tmp_path, name, message):
    np.savez(tmp_path / "f.npz", id=np.zeros(2), name=name)
    with pytest.raises(TableError, match=message):
        read_table(tmp_path / "f.npz", ["id", "name"])


@pytest.mark.parametrize("orient", ["columns", "index", "records", "split", "table", "list"])
def test_json_in_every_form_that_pandas_writes(read, orient):
    frame = pd.DataFrame({"id": [1, 2], "name": ["café", "a b"]}, index=[10, 9])
    text = json.dumps(frame.to_dict("list")) if orient == "list" else frame.to_json(orient=orient)
    table = read(text)
    assert [table.columns[table.find(name)] for name in frame] == [[1, 2], ["café", "a b"]]


def test_json_columns_are_paired_by_their_index(read):
    table = read('{"id": {"0": 1, "1": 2}, "name": {"1": "b", "2": "c"}}')
    assert table.columns == [[1, 2, None], [None, "b", "c"]]


def test_one_stray_byte_does_not_garble_the_rest_of_utf_8(tmp_path):
    (tmp_path / "f").write_bytes("city\nKöln\nMálaga\nŁódź\n".encode() + b"Gen\xe8ve\n")
    assert read_table(tmp_path / "f").columns == [["Köln", "Málaga", "Łódź", "Genève"]]
