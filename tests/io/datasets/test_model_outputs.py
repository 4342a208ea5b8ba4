"""Files with a pipeline's output, a confidence, or labels in a team's own words."""

import json

import numpy as np
import pyarrow as pa
import pytest

from rcps_ops import make_risk
from rcps_ops.io.datasets import load_labelled
from rcps_ops.io.tables import TableError
from tests.core.risks.test_model_outputs import OUTPUTS, PETS, VERDICTS

ROWS = [{"scores": OUTPUTS[0], "label": "toxic"}, {"scores": OUTPUTS[1], "label": "ok"}]
VERDICT_FILE = "score,label\n0.1,legit\n0.2,Safe\n0.3,unsure\n0.4,fraud\n0.5,ABUSE\n"


@pytest.mark.parametrize(
    "content",
    [
        "\n".join(map(json.dumps, ROWS)),
        "scores;label\n" + "".join(f"{row['scores']};{row['label']}\n" for row in ROWS),
        pa.Table.from_pylist(ROWS),
    ],
)
def test_lists_of_labels_and_scores_are_scores_by_class(load, content):
    assert load("false_positive", content, positive="toxic") == ([0.75, 0.125], [1, 0])
    assert load("miscoverage", content) == ([[0.75, 0.25], [0.875, 0.125]], [0, 0])


def test_a_pipelines_top_class_is_neither_the_truth_nor_the_positive_score(load):
    chances = np.linspace(0.01, 0.99, 40)
    tops = [f"{'toxic' if each > 0.5 else 'ok'},{max(each, 1 - each)}" for each in chances]
    with_truth = [f"{top},{'toxic' if row % 3 else 'ok'}" for row, top in enumerate(tops)]
    nested = [json.dumps(row | {"scores": row["scores"][0]}) for row in ROWS]
    for lines, layout, message in [
        (["label,score", *tops], {}, "looks like the predicted class"),
        (["label,score,truth", *with_truth], {}, "true one may be in 'truth'"),
        (["label,score,truth", *with_truth], {"label": "truth"}, "confidence in the predicted"),
        (nested, {}, "top_k=None"),
    ]:
        with pytest.raises(TableError, match=message):
            load("false_positive", "\n".join(lines), positive="toxic", **layout)


def test_accuracy_does_not_take_a_confidence_for_a_probability(load):
    with pytest.raises(TableError, match="use precision"):
        load("selective_error", "score,is_correct\n0.05,0\n0.9,1\n", label="is_correct")
    load("selective_error", "score,label\n0.05,0\n0.9,1\n")
    assert "use precision" in load.notes[0]
    load("selective_error", "score,label\n0.05,0\n0.9,1\n", classes=["0", "1"])
    assert not load.notes


def test_options_name_several_positives_and_skips(load):
    options = {"positive": "fraud,abuse", "skip_labels": ["unsure"]}
    read = load("false_positive", VERDICT_FILE, drops_unlabelled=True, **options)
    assert read == ([0.1, 0.2, 0.4, 0.5], [0, 0, 1, 1])
    with pytest.raises(TableError, match=r"row 4.*skip"):
        load("false_positive", VERDICT_FILE, **options)
    options |= {"classes": VERDICTS["classes"], "drops_unlabelled": True}
    assert load("false_positive", VERDICT_FILE, **options) == read
    with pytest.raises(TableError, match="row 7"):
        load("false_positive", VERDICT_FILE + "0.6,frawd\n", **options)
    with pytest.raises(TableError, match="no label is 'abuze'"):
        load("false_positive", VERDICT_FILE, positive="fraud,abuze")
    assert load("false_positive", 'score,label\n0.1,a\n0.2,"a,b"\n', positive="a,b")[1] == [0, 1]


@pytest.mark.parametrize(
    ("name", "options", "text", "expected"),
    [
        ("false_positive", VERDICTS, VERDICT_FILE, [0, 0, 1, 1]),
        ("miscoverage", PETS, "cat,dog,label\n.5,.5,puppy\n.5,.5,unsure\n.5,.5,cat\n", [1, 0]),
        (
            "missed_labels",
            PETS,
            "cat,dog,label\n1,.5,puppy|cat\n1,.5,unsure\n1,.5,\n",
            [[0, 1], []],
        ),
    ],
)
def test_a_warm_start_takes_its_models_words(tmp_path, name, options, text, expected):
    (tmp_path / "f").write_text(text)
    risk = make_risk(name, 0.1, skip_labels=["unsure"], **options)
    data = load_labelled(tmp_path / "f", risk, drops_skips=True)
    assert (data.read_labels(risk), data.unlabelled_rows) == (expected, 1)
