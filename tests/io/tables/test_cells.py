from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rcps_ops.io.tables import Table, TableError, cells


def numbers(*columns, delimiter=","):
    header = [f"c{at}" for at in range(len(columns))]
    table = Table(Path("f"), header, list(columns), range(2, 2 + len(columns[0])), delimiter)
    return cells.numbers(table, 0).tolist()


@pytest.mark.parametrize(
    ("texts", "values"),
    [
        (["0,5", "1,000", "1,5E-03"], [0.5, 1, 0.0015]),
        (["1.234", "2.345,5"], [1234, 2345.5]),
        (["1,234", "2,345.5"], [1234, 2345.5]),
        (["1.234", "2.345"], [1.234, 2.345]),
        (["−0.5", "1\u00a0234.5", "1'234.5", ".5", "+2"], [-0.5, 1234.5, 1234.5, 0.5, 2]),
        (["12.3%", "7 %"], [0.123, 0.07]),
        (["0.5", "0,25"], [0.5, 0.25]),
    ],
)
def test_numbers_in_any_locale(texts, values):
    assert numbers(texts) == values


def test_other_columns_settle_the_decimal_mark():
    assert numbers(["1.234"], ["0,5"], delimiter=";") == [1234]
    assert numbers(["1.234"], ["0.5"], delimiter=";") == [1.234]


@pytest.mark.parametrize(
    ("texts", "delimiter", "message"),
    [
        (["5", "1,234"], ",", "row 3, column 'c0': '1,234' could be 1234 or 1.234"),
        (["1.234"], ";", "could be"),
        (["0.5", "0,5", "1.234"], "\t", "row 4.*could be"),
        (["1", ""], ",", "row 3.*missing"),
        (["NaN"], ",", "missing"),
        (["1,2,3"], ",", "not a number"),
        (["1_0"], ",", "not a number"),
    ],
)
def test_an_unclear_number_is_refused(texts, delimiter, message):
    with pytest.raises(TableError, match=message):
        numbers(texts, delimiter=delimiter)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), max_size=5))
def test_a_decimal_comma_loses_no_digit(values):
    values = [0.5, *values]
    assert numbers([repr(value).replace(".", ",") for value in values], delimiter=";") == values


@pytest.mark.parametrize(
    "text", ["[0.5, 1]", "[0.5 1. ]", "(0.5, 1)", "{0.5,1}", "[np.float64(0.5), np.int64(1)]"]
)
def test_lists_as_programs_print_them(text):
    assert cells.nested(text) == [0.5, 1]


@pytest.mark.parametrize("text", ["[0.1 0.2 ... 0.3]", "[0.1, 0.2", "[print(1)]", "0.5"])
def test_a_broken_list_is_refused(text):
    with pytest.raises(ValueError, match="list or"):
        cells.nested(text)


def test_a_percentage_neither_rounds_nor_overflows():
    assert numbers(["-.7%", "1.1e2%", "1e9999999%", "1e-9999999%"]) == [-0.007, 1.1, 1e999, 0]
