"""Whatever a file holds, it gives data or a clear error, in bounded memory."""

import gzip
import io
import json
import zipfile
from contextlib import suppress
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest

from rcps_ops import make_risk
from rcps_ops.errors import RcpsOpsError
from rcps_ops.io.datasets.layout import Layout
from rcps_ops.io.datasets.loading import load_dataset
from tests.fuzz.harness import ROUNDS, damaged, run_capped

SHARED = {"segment": ["a", "b", "a"], "time": ["1/13/25", "1/14/25 9:30", "2025-01-15"]}
COLUMNS = {
    "false_positive": {"score": [0.25, 0.5, 0.75], "label": [0, 1, 1]},
    "miscoverage": {"scores": [[0.25, 0.75]] * 3, "label": [0, 1, 1]},
    "missed_labels": {"scores": [{"a": 0.5, "b": 0.5}] * 3, "labels": [["a"], ["b"], ["a", "b"]]},
    "interval_miscoverage": {"prediction": [1.5, 2.0, 9.0], "label": [1.0, 2.5, 8.0]},
}
RISKS = {name: make_risk(name, 0.1) for name in COLUMNS}


def load(content, risk="false_positive"):
    with TemporaryDirectory() as directory:
        path = Path(directory, "file")
        path.write_bytes(content)
        return load_dataset(path, RISKS[risk], Layout(finds_time=True), need_labels=True)[0]


def saved(save):
    file = io.BytesIO()
    save(file)
    return file.getvalue()


def workbook(rows, stray=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if stray:
        book.active[stray] = "x"
    book.active.merge_cells("C2:C3")
    return saved(book.save)


def samples(columns):
    """The same table in each format that can hold it."""
    rows = list(zip(*columns.values(), strict=True))
    texts = [list(columns), *([str(cell) for cell in row] for row in rows)]
    delimited = "\n".join(map(";".join, texts))
    yield from (delimited.encode(), delimited.encode("utf-16"))
    yield gzip.compress(delimited.encode(), mtime=0)
    yield "\n".join(json.dumps(dict(zip(columns, row, strict=True))) for row in rows).encode()
    yield json.dumps(columns).encode()
    yield workbook(texts)
    yield saved(lambda file: pyarrow.parquet.write_table(pyarrow.table(columns), file))
    if "labels" not in columns:
        yield saved(lambda file: np.savez(file, **columns))


def damaged_inside(random, content):
    """A sound zip archive with one damaged member, which its checksum would otherwise catch."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(file, "w") as new:
        names = old.namelist()
        chosen = random.choice([name for name in names if name.endswith((".npy", "sheet1.xml"))])
        for name in names:
            new.writestr(
                name, damaged(random, old.read(name)) if name == chosen else old.read(name)
            )
    return file.getvalue()


def fuzz_files():
    for risk, columns in COLUMNS.items():
        for sample in samples(columns | SHARED):
            assert len(load(sample, risk).labels) == 3
            is_zip = sample.startswith(b"PK")
            for seed in range(ROUNDS * (6 if is_zip else 30)):
                random = Random(f"{risk} {seed}")
                damage = damaged_inside if is_zip and seed % 3 else damaged
                with suppress(RcpsOpsError):
                    load(damage(random, sample), risk)


def try_scattered_cells():
    rows = [["score", "label"], *[[0.5, 1]] * 4000]
    for stray in ("XFD1", "XFD9"):
        assert len(load(workbook(rows, stray)).labels) == 4000
    assert len(load(b"score,label" + b"," * 16_000 + b"x\n" + b"0.5,1\n" * 9000).labels) == 9000
    lines = [json.dumps({"score": 0.5, "label": 1, f"key{row}": 1}) for row in range(12_000)]
    with pytest.raises(RcpsOpsError, match="cells are filled"):
        load("\n".join(lines).encode())


def test_damaged_and_scattered_files_give_data_or_a_clear_error():
    run_capped(fuzz_files, try_scattered_cells)
