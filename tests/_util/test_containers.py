import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

from rcps_ops._util.containers import as_items, as_plain
from rcps_ops.errors import ArgumentTypeError
from tests.support.needs import needs_torch

torch = needs_torch()

LARGE = 2**60 + 1  # A float cannot hold it.


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (pd.Series([5, 6], index=[1, 0]), [5, 6]),
        (pd.Series([LARGE, None], dtype="Int64"), [LARGE, None]),
        (pd.Series([LARGE, None], dtype="Int64").array, [LARGE, None]),
        (pd.Series([1.5, np.nan]), [1.5, None]),
        (pd.Series(["a", None], dtype="category"), ["a", None]),
        (pd.Series([True, None], dtype="boolean"), [True, None]),
        (pd.Index(["a", "b"]), ["a", "b"]),
        (pd.DataFrame({"a": [1, 2], "b": ["x", None]}, index=[1, 0]), [[1, "x"], [2, None]]),
        (pl.Series([LARGE, None]), [LARGE, None]),
        (pl.Series([[1], [2, 3]]), [[1], [2, 3]]),
        (pl.Series([{"a": 0.5, "b": 0.25}]), [{"a": 0.5, "b": 0.25}]),
        (pl.DataFrame({"a": [1, None], "b": [3, 4]}), [[1, 3], [None, 4]]),
        (np.ma.array([1, 2], mask=[False, True]), [1, None]),
        (scipy.sparse.csr_array([[0, 1], [1, 0]]), [[0, 1], [1, 0]]),
        (torch.tensor([0.5], requires_grad=True).bfloat16(), [0.5]),
        ([torch.tensor(3), pd.NA, np.int8(4)], [3, None, 4]),
        (range(2), [0, 1]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_batch_is_taken_by_position_and_what_is_missing_is_none(values, expected):
    items = as_items(values)
    assert type(items) in (list, np.ndarray)
    assert repr(items if isinstance(items, list) else items.tolist()) == repr(expected)


@pytest.mark.parametrize("values", [0.5, "ab", {"a": 1}, None, np.array(1), torch.tensor(1)])
def test_one_value_is_no_batch(values):
    with pytest.raises(ArgumentTypeError, match="in a list"):
        as_items(values)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (torch.tensor(0.5, requires_grad=True), 0.5),
        ({np.int64(1): torch.tensor(0.5)}, {1: 0.5}),
        ((np.float32(0.5), np.array([1])), [0.5, [1]]),
        (pd.DataFrame({"cat": [0.75], "dog": [0.25]}), {"cat": 0.75, "dog": 0.25}),
        (pd.DataFrame([[0.75, 0.25]]), [0.75, 0.25]),
    ],
)
def test_one_events_value_becomes_plain_python(value, expected):
    assert repr(as_plain(value)) == repr(expected)


@pytest.mark.slow
def test_no_library_of_containers_is_imported():
    program = """
import sys
from rcps_ops import Calibrator, make_risk
calibrator = Calibrator(make_risk("recall", at_least=0.9), policy="all")
calibrator.settle(calibrator.observe(range(2)).ids, iter([0, 1]))
assert not {"pandas", "polars", "pyarrow", "torch"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=90)
