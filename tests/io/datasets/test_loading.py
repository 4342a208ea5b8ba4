import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rcps_ops.core.risks import make_risk
from rcps_ops.io.datasets import load_labelled
from rcps_ops.io.datasets.layout import Layout
from rcps_ops.io.datasets.loading import load_dataset
from rcps_ops.io.tables import TableError
from tests.io.datasets.files import CLASSES, MASKS, SCORES, SETS, A, B, C


@pytest.mark.parametrize(
    ("content", "layout"),
    [
        (",Score,LABEL\n0,0.9,1.0\n1,0.25,0.0\n", {}),
        ("Run 7\nscores;labels\n0,9;WAHR\n0,25;FALSCH\n", {}),
        ("prediction,probability,label\n1,0.9,1\n0,0.25,0\n", {}),
        ("# score,label\n9.0e-01,1.000e+00\n2.5e-01,0.000e+00\n", {}),
        ("prediction\tlabel\n90%\tYes\n25%\tno\n", {}),
        ('{"score": 0.9, "label": true}\n{"score": "0.25", "label": 0}', {}),
        ("score,label\n0.9,Spam\n0.25,ham\n", {"positive": "spam"}),
        ("score,label\n0.9,1\n0.25,-1\n", {"positive": "1"}),
        ("score,P Fraud,y\n7,0.9,1\n7,0.25,0\n", {"scores": "p_fraud", "label": "Y"}),
        ({"scores": [[0.9], [0.25]], "labels": [[True], [False]]}, {}),
        (pa.table({"score": [0.9, 0.25], "label": [True, False]}), {}),
    ],
)
def test_binary(load, content, layout):
    assert load("false_positive", content, **layout) == ([0.9, 0.25], [1, 0])


@pytest.mark.parametrize(
    ("content", "layout"),
    [
        (f'scores,label\n"[{A}]",1.0\n"[{B}]",0\n"[{C}]",1\n', {}),
        (f'scores,label\n"[{A}]",b\n"[{B}]",A\n"[{C}]",b\n', {"classes": ["a", "b", "c"]}),
        (f"p_a,p_b,p_c,prediction,label\n{A},a,b\n{B},a,a\n{C},c,b\n", {}),
        (f"p_a,p_b,p_c,label\n{A},1.000e+00\n{B},0.000e+00\n{C},1E+00\n", {}),
        (f"P(a),P(b),P(c),label\n{A},1\n{B},0\n{C},1\n", {}),
        (f"p1,p2,p3,label\n{A},2\n{B},1.0\n{C},2\n", {}),
        (f",Cat,Guinea Pig,Dog,label\n0,{A},guinea_pig\n1,{B},cat\n2,{C},Guinea Pig\n", {}),
        (f"out_a,out_b,out_c,label\n{A},b\n{B},a\n{C},b\n", {"scores": "OUT_*"}),
        (f"a,b,c,w,label\n{A},.5,b\n{B},.5,a\n{C},.5,b\n", {"classes": ["a", "b", "c"]}),
        ({"scores": SCORES, "labels": np.eye(3)[CLASSES]}, {}),
        ({"scores": SCORES, "labels": list("bab"), "class_names": list("abc")}, {}),
        (pa.table({"scores": SCORES, "label": CLASSES}), {}),
        (
            pa.table(
                {"scores": [dict(zip("abc", r, strict=True)) for r in SCORES], "label": [*"bab"]}
            ),
            {},
        ),
    ],
)
@pytest.mark.parametrize("risk", ["miscoverage", "selective_error"])
def test_classes(load, risk, content, layout):
    assert load(risk, content, **layout) == (SCORES, CLASSES)


def test_a_true_class_beyond_the_top_k_is_unlisted(load):
    content = "scores;label\n{'a': 0.9, 'b': 0.1};B\n{'b': 0.8};a\n{'b': 0.8};z\n"
    assert load("miscoverage", content)[1] == [1, -1, -1]
    assert "no row scores 'z'" in load.notes[0]


@pytest.mark.parametrize(
    "content",
    [
        f"p_a,p_b,p_c,labels\n{A},a|c\n{B},\n{C},b\n",
        f"a,b,c,labels\n{A},\"c, a\"\n{B},[]\n{C},['b']\n",
        f'scores,label\n"[{A}]","[0, 2]"\n"[{B}]",[]\n"[{C}]",[1]\n',
        f'scores,label\n"[{A}]",[1 0 1]\n"[{B}]",[0 0 0]\n"[{C}]",[0 1 0]\n',
        f"p_a,p_b,p_c,label_c,label_b,label_a\n{A},1,0,1\n{B},0,0,0\n{C},no,yes,no\n",
        {"scores": SCORES, "labels": MASKS},
        {"scores": np.reshape(SCORES, (3, 1, 3)), "labels": np.reshape(MASKS, (3, 1, 3)) > 0},
        pa.table({"scores": SCORES, "labels": SETS}),
    ],
)
def test_several_labels(load, content):
    assert load("missed_labels", content) == (SCORES, SETS)


@pytest.mark.parametrize(
    ("content", "layout", "item"),
    [
        ("prediction,label\n10,12.5\n", {}, [10, 1]),
        ("prediction,scale,label\n10,2,12.5\n", {}, [10, 2]),
        ("prediction,lower,upper,label\n9,8,12,12.5\n", {}, [10, 2]),
        ("q05;q95;label\n8;12;12,5\n", {"lower": "q05", "upper": "q95"}, [10, 2]),
        ("prediction,sd,lower,upper,label\n10,3,8,12,12.5\n", {"scale": "sd"}, [10, 3]),
    ],
)
def test_intervals(load, content, layout, item):
    assert load("interval_miscoverage", content, **layout) == ([item], [12.5])


def test_features_from_lists_and_columns(load):
    load("false_positive", 'score,label,v,age\n0.5,1,"[1,2]",30\n', features="v,age")
    assert load.features.tolist() == [[1, 2, 30]]


@pytest.mark.parametrize(
    ("risk", "content", "message"),
    [
        ("false_positive", "score,label\n", "no rows of data"),
        ("false_positive", "p,label\n0.5,1\n", "no column of scores.*'p', 'label'"),
        ("false_positive", "score,y\n0.5,1\n", "no column of labels"),
        ("false_positive", "score,label\n0.5,1\n\n0.5,\n", "row 4, column 'label'.*missing"),
        ("false_positive", "score,label\n0.5,spam\n", "row 2.*--positive"),
        ("false_positive", "score,label\n0.5,1\n2,1\n3,1\n", "row 3.*--logits.*1 more"),
        ("false_positive", "score,label\n0.5,1\n#REF!,1\n", "row 3.*not a number"),
        ("interval_miscoverage", "id,prediction,label\na,1,2\nTotal,1,2\n", "row 3.*totals"),
        ("false_positive", f"p0,p1,p2,label\n{A},1\n", "one score a row"),
        ("miscoverage", "score,label\n0.5,1\n", "a score for each class"),
        ("miscoverage", f"p1,p2,p3,label\n{A},0\n", "row 2.*'0' is none of the classes"),
        ("miscoverage", f"p_a,p_b,p_c,label\n{A},d\n", "row 2.*none of the classes"),
        ("miscoverage", f"a,b,c,other,label\n{A},0.5,a\n", "--score-columns"),
        ("miscoverage", f"scores;label\n[{A}];3\n", "row 2.*index from 0 to 2"),
        ("miscoverage", f"scores;label\n[{A}];cat\n", "row 2.*--classes"),
        ("miscoverage", f"scores;label\n[{A}];0\n[1,0];0\n[{A}];0\n", "row 3: there are 2 scores"),
        ("miscoverage", 'scores;label\n{"a": 1};0\n', "no label names a class"),
        ("missed_labels", f"p_a,p_b,p_c,label_a,label_b\n{A},1,0\n", "labels for 'c'"),
        ("missed_labels", f"scores;label\n[{A}];[0,0,1]\n[{A}];[0,1]\n", "row 3.*mask"),
        ("missed_labels", {"scores": SCORES, "labels": np.eye(3)[:, :2]}, "row 1.*mask"),
        ("interval_miscoverage", "lower,upper,label\n2,1,0\n", "row 2.*upper must exceed"),
        ("interval_miscoverage", "prediction,lower,label\n2,1,0\n", "go together"),
    ],
)
def test_an_unclear_file_is_refused_with_its_location(load, risk, content, message):
    with pytest.raises(TableError, match=message):
        load(risk, content)


def test_a_file_without_labels_serves_where_none_are_needed(tmp_path):
    (tmp_path / "f").write_text(f"a,b,c\n{A}\n{B}\n{C}\n")
    risk = make_risk("miscoverage", 0.1)
    data, _ = load_dataset(tmp_path / "f", risk, Layout(), need_labels=False)
    assert (data.items.tolist(), data.labels) == (SCORES, [])


def test_segments_are_text_or_none(tmp_path):
    risk, path = make_risk("false_positive", 0.1), tmp_path / "f"
    path.write_text("score,label,Segment,region\n0.5,1,007,NA\n0.5,0,,EU\n")
    assert load_labelled(path, risk).segments == ["007", None]
    data, _ = load_dataset(path, risk, Layout(segment="region"), need_labels=True)
    assert data.segments == ["NA", "EU"]
    with pytest.raises(TableError, match="no column 'country'"):
        load_dataset(path, risk, Layout(segment="country"), need_labels=True)
    pq.write_table(pa.table({"score": [0.5] * 2, "label": [1, 0], "segment": [7.0, None]}), path)
    assert load_labelled(path, risk).segments == ["7", None]


@pytest.mark.parametrize(
    "times",
    [
        ("60", "3600.0"),
        ("1/1/1970 12:01 AM", "1/1/1970 1:00 AM"),
        ("1970-01-01 00:01", "1970-01-01T02:00+01:00"),
    ],
)
def test_times_are_numbers_or_dates(tmp_path, times):
    (tmp_path / "f").write_text("score,label,t\n0.5,1,{}\n0.5,0,{}\n".format(*times))
    risk = make_risk("false_positive", 0.1)
    data, _ = load_dataset(tmp_path / "f", risk, Layout(time="t"), need_labels=True)
    assert data.times.tolist() == [60, 3600]


def test_a_date_with_two_readings_is_refused(load):
    with pytest.raises(TableError, match=r"row 2.*ISO 8601"):
        load("false_positive", "score,label,t\n0.5,1,01/02/2025\n", time="t")


@pytest.mark.parametrize("form", ["{}/02/1970", "2/{}/1970", "{}.02.1970", "1970/02/{}"])
def test_a_day_past_the_twelfth_settles_the_order_of_day_and_month(tmp_path, form):
    (tmp_path / "f").write_text(f"score,label,t\n0.5,1,{form.format(1)}\n0.5,0,{form.format(13)}")
    risk = make_risk("false_positive", 0.1)
    data, _ = load_dataset(tmp_path / "f", risk, Layout(time="t"), need_labels=True)
    assert (data.times / 86400).tolist() == [31, 43]
