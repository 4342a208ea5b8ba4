"""A file that could be misread gives the values of its clean form, or an error."""

import json
from itertools import permutations

import numpy as np
import pytest

from rcps_ops import make_risk
from rcps_ops.io.datasets import load_labelled
from rcps_ops.io.tables import TableError
from tests.io.datasets.files import CLASSES, MASKS, SCORES, SETS, A, B, C

PAIRS = [[0.1, 0.9], [0.75, 0.25]]
PIXELS = np.linspace(0.1, 0.9, 12).reshape(2, 2, 3)
PIXEL_MASKS = np.array([[[1, 0, 0], [0, 0, 1]], [[0, 0, 0], [0, 0, 0]]])


@pytest.mark.parametrize(
    ("content", "layout"),
    [
        ("proba,prediction,label\n0.9,1,1\n0.25,0,0\n", {}),
        ("score,probability,label\n1,0.9,1\n0,0.25,0\n", {}),
        ("prediction,fraud_probability,weight,label\nTrue,0.9,.5,1\nFalse,0.25,.1,0\n", {}),
        ("prediction,prob_0,prob_1,label\n1,0.1,0.9,1\n0,0.75,0.25,0\n", {}),
        ("prediction,p_fraud,label\n1,0.9,1\n-1,0.25,0\n", {}),
        ("y_true,y_pred,y_score\n1,1,0.9\n0,0,0.25\n", {}),
        ("score,label,actual\n0.9,1,TRUE\n0.25,0,FALSE\n", {}),
        ('{"data": [{"score": 0.9, "label": 1}, {"score": 0.25, "label": 0}]}', {}),
        ("p1,p0,label\n0.9,0.1,1\n0.25,0.75,0\n", {}),
        ("p_yes,p_no,label\n0.9,0.1,yes\n0.25,0.75,no\n", {}),
        ("p_spam,p_ham,label\n0.9,0.1,Spam\n0.25,0.75,ham\n", {"positive": "spam"}),
        ("p_-1,p_1,label\n0.1,0.9,1\n0.75,0.25,-1\n", {"positive": "1"}),
        ('scores;label\n{"1": 0.9, "0": 0.1};1\n{"0": 0.75, "1": 0.25};0\n', {}),
        ({"scores": PAIRS, "labels": [1, 0]}, {}),
        ({"scores": PAIRS, "labels": [2, 1]}, {"classes": ["1", "2"]}),
        (
            {"scores": np.fliplr(PAIRS), "labels": ["spam", "ham"]},
            {"classes": ["spam", "ham"], "positive": "spam"},
        ),
        ("score,label\n0.9,1\n0.25,0\n", {"classes": ["1", "0"]}),
        ("score,label\n0.9,1\n0.25,0\n", {"classes": ["ham", "spam"]}),
    ],
)
def test_the_score_is_that_of_the_positive_class(load, content, layout):
    assert load("false_positive", content, **layout) == ([0.9, 0.25], [1, 0])


def test_predicted_classes_are_the_score_only_if_nothing_else_can_be(load):
    assert load("false_positive", "id,prediction,label\n7,1,1\n8,0,0\n")[0] == [1, 0]
    assert load.notes == ["the scores in 'prediction' are all 0 or 1"]


def test_a_positive_label_in_two_spellings_is_one_class(load):
    assert load("false_positive", "score,label\n.5,1\n.5,TRUE\n.5,0\n", positive="1")[1] == [
        1,
        1,
        0,
    ]


@pytest.mark.parametrize("title", ["prob_max", "prob_winner", "p_value", "score_top1"])
@pytest.mark.parametrize("layout", [{}, {"classes": ["a", "b", "c"]}])
@pytest.mark.parametrize("scale", [1, 0.5])
def test_a_summary_of_the_scores_is_no_class(load, title, layout, scale):
    scores = (scale * np.array(SCORES)).tolist()
    rows = [
        f"{max(row)},{str(row)[1:-1]},{label}" for row, label in zip(scores, "bab", strict=True)
    ]
    content = "\n".join([f"{title},prob_a,prob_b,prob_c,label", *rows])
    assert load("miscoverage", content, **layout) == (scores, CLASSES)
    assert repr(title) in load.notes[0]


@pytest.mark.parametrize(
    ("content", "layout"),
    [
        (f"a_prob,b_prob,c_prob,label\n{A},b\n{B},a\n{C},b\n", {}),
        (f"class_1,class_10,class_2,label\n{A},10\n{B},1\n{C},10\n", {}),
        (f"p_class_2,p_class_0,p_class_1,label\n{A},0\n{B},2\n{C},0\n", {}),
        (f"class_1,class_2,class_3,label\n{A},1\n{B},0\n{C},1\n", {}),
        (
            f"p_a,p_b,p_c,p_won,p_next,label\n{A},.7,.2,b\n{B},.33,.33,a\n{C},.6,.3,b\n",
            {"classes": [*"abc"]},
        ),
        (f"p_a,p_b,p_top,label\n{A},b\n{B},a\n{C},b\n", {}),
        (f"p_C,p_C#,p_C++,label\n{A},c#\n{B},c\n{C},C#\n", {}),
        (f"scores;label\n[{A}];[1]\n[{B}];[0]\n[{C}];[1]\n", {}),
        (f"scores;label\n[{A}];1\n[{B}];3.0\n[{C}];1\n", {"classes": ["3", "1", "2"]}),
        (
            {"scores": np.fliplr(SCORES), "labels": list("bab"), "class_names": list("cba")},
            {"classes": ["a", "b", "c"]},
        ),
    ],
)
def test_each_label_meets_its_own_score(load, content, layout):
    assert load("miscoverage", content, **layout) == (SCORES, CLASSES)


@pytest.mark.parametrize("as_json", [False, True])
@pytest.mark.parametrize("shape", [(2, 2, 3), (2, 6), (2, 1, 2, 3)])
@pytest.mark.parametrize("on", [True, 1, 1.0, np.uint8(255), 255.0])
def test_masks_of_every_type(load, on, shape, as_json):
    masks = PIXEL_MASKS.reshape(shape).astype(np.asarray(on).dtype) * on
    content = {"scores": PIXELS, "labels": masks}
    if as_json:
        rows = zip(PIXELS.tolist(), masks.tolist(), strict=True)
        content = "\n".join(json.dumps({"scores": s, "labels": m}) for s, m in rows)
    assert load("missed_labels", content) == (PIXELS.reshape(2, 6).tolist(), [[0, 5], []])


def test_numbered_columns_of_labels_go_by_their_numbers(load):
    content = {"scores": SCORES, **{f"label_{n}": np.array(MASKS)[:, n] for n in (2, 0, 1)}}
    assert load("missed_labels", content) == (SCORES, SETS)


@pytest.mark.parametrize(
    ("risk", "content", "layout", "message"),
    [
        ("false_positive", "prediction,out,label\n1,.9,1\n0,.2,0\n", {}, "may be in 'out'"),
        ("false_positive", "prediction,p_ham,label\n1,.1,1\n0,.8,0\n", {}, "may be in 'p_ham'"),
        ("false_positive", "prediction,score,label\n1,.6,1\n0,.8,0\n", {}, "the confidence in"),
        ("false_positive", "pred_class,score,label\na,.6,1\nb,.7,0\na,.8,1\n", {}, "confidence in"),
        ("false_positive", "label,score,y\n1,.6,1\n0,.8,0\n", {"label": "y"}, "the confidence in"),
        ("false_positive", "label,score,actual\n1,.9,0\n0,.2,0\n", {}, "may be in 'actual'"),
        ("false_positive", "p_spam,p_ham,label\n.9,.1,1\n", {}, "with --positive"),
        ("false_positive", {"scores": [[0.9, 0.8]], "labels": [1]}, {}, "positive class alone"),
        ("false_positive", {"scores": PAIRS, "labels": [*"ab"]}, {"positive": "a"}, "--classes"),
        ("false_positive", "score,label\n.5,b\n.5,c\n", {"classes": [*"ab"]}, "row 3.*neither"),
        ("false_positive", "score,label\n.5,a\n.5,b\n.5,1\n", {"positive": "a"}, "means yes"),
        ("false_positive", "score,label\n1,1\n", {"scores": "label"}, "both the scores and"),
        ("miscoverage", f"p_a,p_b,p_c,label\n{A},b\n", {"classes": [*"bcd"]}, "declared classes"),
        ("miscoverage", f"p_A,p_B,p_C,label\n{A},A-\n", {}, "none of the classes"),
        (
            "miscoverage",
            f"p_a,p_b,p_c,p_x,p_y,label\n{A},.4,.5,a|b|c\n",
            {},
            "'p_x', 'p_y' are not",
        ),
        ("miscoverage", f"scores;label\n[{A}];[0,1]\n", {}, "nor one-hot over 3"),
        ("miscoverage", 'scores;label\n[1,0];0\n{"a": 1};0\n', {}, "row 3.*mixed"),
        ("miscoverage", {"scores": PIXELS, "labels": [0, 1]}, {}, r"shape \(2, 3\)"),
        ("miscoverage", {"scores": SCORES, "labels": np.array([*"aba"], object)}, {}, "astype"),
        (
            "miscoverage",
            {"scores": SCORES, "labels": CLASSES, "classes": np.array([2, 1, 0], object)},
            {},
            "astype",
        ),
        (
            "miscoverage",
            {"scores": SCORES, "labels": CLASSES, "class_names": list("cba")},
            {"classes": [*"abc"]},
            "a position could mean either",
        ),
        ("missed_labels", {"scores": PIXELS, "labels": PIXEL_MASKS * 128}, {}, "row 1.*mask"),
        ("missed_labels", {"scores": PIXELS, "labels": PIXEL_MASKS.mT}, {}, r"shape \(2, 3\)"),
        ("missed_labels", {"scores": [PAIRS], "labels": [[1, 0]]}, {}, r"scores\[\.\.\., 1\]"),
        ("missed_labels", f"scores;label\n[{A}];[2, 2]\n", {}, "without repeats"),
        ("missed_labels", f"scores;label\n[{A}];[true, false]\n", {}, "row 2.*mask"),
        ("missed_labels", f"scores;label\n[{A}];[0, 0.5, 1]\n", {}, "'0.5' is not a class"),
        ("missed_labels", f"scores;label\n[{A}];001\n", {}, "'001' is not a class"),
        ("missed_labels", "scores;label\n[0.5, 0.7];[0, 1]\n", {}, "masks or indices"),
        ("interval_miscoverage", '{"prediction": 1, "label": true}', {}, "not a number"),
    ],
)
def test_a_file_with_two_readings_is_refused(load, risk, content, layout, message):
    with pytest.raises(TableError, match=message):
        load(risk, content, **layout)


@pytest.mark.parametrize(("yes", "no"), [("true", "false"), ("yes", "no")])
def test_a_label_1_is_never_the_position_of_the_class_no(load, yes, no):
    with pytest.raises(TableError, match="label '1' is none of the classes"):
        load("miscoverage", f"p_{yes},p_{no},label\n0.9,0.1,1\n0.25,0.75,0\n")
    assert load("miscoverage", f"p_{no},p_{yes},label\n0.1,0.9,1\n0.75,0.25,0\n")[1] == [1, 0]


def test_an_integer_is_no_position_where_some_classes_are_integers(load):
    content = f"p_0,p_1,p_other,label\n{A},1\n{B},0\n{C},2\n"
    with pytest.raises(TableError, match="label '2' is none of the classes"):
        load("miscoverage", content, classes=["0", "1", "other"])


@pytest.mark.parametrize("classes", list(permutations([0, 1, 2])))
@pytest.mark.parametrize("name", ["miscoverage", "selective_error", "missed_labels"])
def test_integer_classes_of_the_risk_in_any_order(tmp_path, name, classes):
    (tmp_path / "f").write_text(f"p_0,p_1,p_2,label\n{A},1\n{B},0\n{C},1\n")
    risk, plain = make_risk(name, 0.1, classes=classes), make_risk(name, 0.1)
    data = load_labelled(tmp_path / "f", risk)
    assert data.items.tolist() == np.array(SCORES)[:, classes].tolist()
    positions = np.ravel(risk.read_labels(data.items, data.labels))
    assert np.array(classes)[positions].tolist() == CLASSES
    assert load_labelled(tmp_path / "f", plain).items.tolist() == SCORES


@pytest.mark.parametrize(
    ("classes", "positive", "content"),
    [
        (["spam", "ham"], "spam", "score,label\n0.9,SPAM\n0.25,ham\n"),
        (["spam", "ham"], "spam", "p_ham,p_spam,label\n0.1,0.9,spam\n0.75,0.25,ham\n"),
        (["spam", "ham"], "spam", "scores;label\n[0.9, 0.1];spam\n[0.25, 0.75];ham\n"),
        ([1, 2], 2, "score,label\n0.9,2.0\n0.25,1.0\n"),
        ([0, 1], 0, "score,label\n0.9,0\n0.25,1\n"),
    ],
)
def test_the_positive_class_comes_from_the_risk(tmp_path, classes, positive, content):
    (tmp_path / "f").write_text(content)
    risk = make_risk("recall", at_least=0.9, classes=classes, positive=positive)
    data = load_labelled(tmp_path / "f", risk)
    assert risk.read(data.items).tolist() == [0.9, 0.25]
    assert risk.read_labels(data.items, data.labels) == data.read_labels(risk) == [1, 0]


def test_a_pair_that_the_risk_refuses_is_named_by_its_row_in_the_file(tmp_path):
    (tmp_path / "f").write_text("scores;label\n[0.1, 0.9];spam\n[0.51, 0.51];ham\n")
    risk = make_risk("recall", at_least=0.9, classes=["ham", "spam"], positive="spam")
    with pytest.raises(TableError, match=r"f, row 3: these two scores do not sum to 1"):
        load_labelled(tmp_path / "f", risk)
