"""Merged cells, rows of sums, dates, and whole numbers that were saved as floats."""

from datetime import UTC, datetime

import openpyxl
import pytest

from rcps_ops import make_risk
from rcps_ops.config.models import ModelConfig
from rcps_ops.config.sections import Limits
from rcps_ops.dataflow.processor.model_processor import ModelProcessor
from rcps_ops.dataflow.warm_start import WarmStarts
from rcps_ops.io.datasets.layout import Layout
from rcps_ops.io.datasets.loading import load_dataset
from rcps_ops.io.tables import TableError


def read(path, risk="false_positive", **layout):
    return load_dataset(path, make_risk(risk, 0.1), Layout(**layout), need_labels=True)[0]


@pytest.mark.parametrize(
    ("header", "merged"),
    [
        ([["Title"], ["segment", "score", "label"]], ["A1:C1"]),
        ([["segment", "Model"], [None, "score", "label"]], ["A1:A2", "B1:C1"]),
        ([["About", "score", "label"], ["segment"]], ["B1:B2", "C1:C2"]),
    ],
)
def test_a_merged_cell_holds_for_all_its_rows(tmp_path, header, merged):
    book = openpyxl.Workbook()
    for row in [*header, ["north", 0.1, 0], [None, 0.2, 1], [None, 0.4, 1], ["south", 0.9, 0]]:
        book.active.append(row)
    for cells in [*merged, "A3:A4"]:
        book.active.merge_cells(cells)
    book.save(tmp_path / "f.xlsx")
    data = read(tmp_path / "f.xlsx", segment="segment")
    assert data.segments == ["north", "north", None, "south"]
    assert data.items.tolist() == [0.1, 0.2, 0.4, 0.9]


@pytest.mark.parametrize(
    ("rows", "refused"),
    [
        ("10,11 20,18 30,33 60,62", 5),
        ("60,62 10,11 20,18 30,33", 2),
        ("10.3,11.1 20.3,18.1 30.3,33.1 61.0,62.4", 5),
        ("10,11 20,18 30,33 60,70", None),
        ("0,0 0,0 0,0 0,0", None),
        ("5,5 0,0 0,0 5,5", None),
    ],
)
def test_a_row_of_sums_is_refused(tmp_path, rows, refused):
    (tmp_path / "f").write_text("\n".join(["prediction,label", *rows.split()]))
    if refused:
        with pytest.raises(TableError, match=f"row {refused}: .*totals"):
            read(tmp_path / "f", "interval_miscoverage")
    else:
        assert len(read(tmp_path / "f", "interval_miscoverage").labels) == 4


def times(tmp_path, *dates):
    (tmp_path / "f").write_text("score,label,t\n" + "".join(f'0.5,1,"{d}"\n' for d in dates))
    return read(tmp_path / "f", time="t").times.tolist()


@pytest.mark.parametrize(
    "form",
    [
        *("2025-03-{:02} 0:00:00", "2025/3/{}", "2025.03.{:02}", "3/{}/25", "{}/3/25 12:00 AM"),
        *("{}-03-2025", "{}.3.25", "{}. 3. 2025", "{}-Mar-25", "{} March 2025", "March {}, 2025"),
        *("Mar {} 2025 01:00:00 GMT+0100", "2025-03-{:02} 00:00:00 UTC", "0:00 {}/3/2025"),
    ],
)
def test_ordinary_dates_are_read(tmp_path, form):
    expected = [datetime(2025, 3, day, tzinfo=UTC).timestamp() for day in (2, 14)]
    assert times(tmp_path, form.format(2), form.format(14)) == expected


@pytest.mark.parametrize(
    "dates",
    [["1/2/25"], ["13/1/2025", "1/13/2025"], ["9:30"], ["3 March"], ["2025-03-02 9:00 CST"]],
)
def test_unclear_dates_are_refused(tmp_path, dates):
    with pytest.raises(TableError, match=r"row 2.*ISO 8601"):
        times(tmp_path, *dates)


@pytest.mark.parametrize(
    ("segments", "last", "started", "warning"),
    [
        (["1", "2"], "", {"1", "2"}, None),
        (["1.0", "2.0"], "", {"1.0", "2.0"}, None),
        (["1", "3"], "", {"1"}, "no row has the segments ['3']"),
        (True, "", {"1", "2"}, "'1.0' is read as '1'"),
        (True, "2.5", {"1.0", "2.0", "2.5"}, "'1.0' is read as '1.0'"),
    ],
)
def test_a_warm_start_finds_its_segments(tmp_path, segments, last, started, warning):
    (tmp_path / "f").write_text(f"score,label,segment\n0.2,0,1.0\n0.4,0,2.0\n0.3,0,{last}\n")
    model = ModelConfig(
        risk="false_positive", target_risk=0.1, segments=segments, warm_start=tmp_path / "f"
    )
    warm_starts = WarmStarts({"m": model})
    group = ModelProcessor("m", model, Limits()).group
    warm_starts.apply("m", model, group)
    with_rows = {each.key.segment for each in group if each.current.counts.warm_start_labels}
    assert with_rows == {None, *started}
    assert [warning in text for text in warm_starts.warnings] == ([True] if warning else [])
