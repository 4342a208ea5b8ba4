"""Columns of weights, sample weights and reviews, in any file and in a warm start's."""

import numpy as np
import pytest

from rcps_ops import make_risk
from rcps_ops.config.models import ModelConfig
from rcps_ops.config.sections import Limits
from rcps_ops.dataflow.processor.model_processor import ModelProcessor
from rcps_ops.dataflow.warm_start import WarmStarts
from rcps_ops.errors import ConfigError
from rcps_ops.io.datasets.layout import Layout
from rcps_ops.io.datasets.loading import load_dataset
from rcps_ops.io.tables import TableError


@pytest.fixture
def read(tmp_path):
    def read(text, risk="false_positive", **layout):
        (tmp_path / "f").write_text(text)
        layout = Layout(**layout)
        return load_dataset(tmp_path / "f", make_risk(risk, 0.1), layout, need_labels=True)

    return read


@pytest.mark.parametrize(
    ("header", "layout"),
    [
        ("Weight;Sample weight;reviewed", {}),
        ("amount;n;seen", {"weight": "amount", "sample_weight": "n", "reviewed": "seen"}),
    ],
)
def test_the_columns_follow_their_rows(read, header, layout):
    rows = "0,2;0;12,5;10;\n0,4;;1;1;no\n0,9;1;0;1;TRUE\n"
    data, _ = read(f"score;label;{header}\n{rows}", drops_unlabelled=True, **layout)
    assert data.weights.tolist() == [12.5, 0]
    assert data.sample_weights.tolist() == [10, 1]
    assert data.reviewed.tolist() == [False, True]
    last = data.take(slice(1, 2))
    assert [len(last.weights), len(last.sample_weights), len(last.reviewed)] == [1, 1, 1]


@pytest.mark.parametrize("cell", ["", "-1", "inf", "heavy"])
def test_an_unusable_weight_is_refused_with_its_row_if_it_would_count(read, cell):
    rows = f"0.2,0,1\n0.9,1,{cell}\n"
    with pytest.raises(TableError, match="row 3, column 'sample_weight'"):
        read(f"score,label,sample_weight\n{rows}")
    with pytest.raises(TableError, match="row 3, column 'weight'"):
        read(f"score,label,weight\n{rows}", needs_weights=True)
    data, (note,) = read(f"score,label,weight\n{rows}")
    assert (data.weights, data.weight_column) == (None, "weight")
    assert "row 3" in note


def test_weights_are_never_scores_unless_they_are_a_class_or_named(read):
    data, _ = read("cat,dog,weight,label\n0.9,0.1,2.5,cat\n0.2,0.8,0.5,dog\n", "miscoverage")
    assert data.score_columns == ["cat", "dog"]
    data, _ = read("prediction,p_w,label\n1,0.9,1\n0,0.2,0\n", sample_weight="p_w")
    assert data.score_columns == ["prediction"]
    data, _ = read("size,weight,label\n0.9,0.1,size\n0.2,0.8,weight\n", "miscoverage")
    assert (data.score_columns, data.weights) == (["size", "weight"], None)
    data, _ = read("weight,label\n0.9,1\n0.2,0\n", scores="weight")
    assert (data.score_columns, data.weights) == (["weight"], None)


def start(path, header, rows, **keys):
    np.savetxt(path, rows, "%g", ",", header=header, comments="")
    model = ModelConfig(at_least=0.9, warm_start=path, **keys)
    warm_starts = WarmStarts({"m": model})
    group = ModelProcessor("m", model, Limits()).group
    warm_starts.apply("m", model, group)
    return next(iter(group)).threshold, warm_starts.warnings


@pytest.fixture(scope="module")
def traffic():
    generator = np.random.default_rng(0)
    labels = generator.random(40_000) < 0.1
    scores = 1 / (1 + np.exp(6.7 - 3 * (generator.normal(size=labels.size) + 3 * labels)))
    return scores, labels


def test_a_warm_start_certifies_the_traffic_that_its_sample_stands_for(tmp_path, traffic):
    scores, labels = traffic
    rows = np.c_[scores, labels, np.where(labels, 1, 10)][labels | (np.arange(40_000) % 10 == 0)]
    threshold, _ = start(tmp_path / "f", "score,label,sample_weight", rows, risk="precision")
    assert labels[scores > threshold].mean() >= 0.9
    threshold, _ = start(tmp_path / "f", "score,label,other", rows, risk="precision")
    assert labels[scores > threshold].mean() < 0.7


def test_a_warm_start_counts_by_weight_or_says_that_it_does_not(tmp_path, traffic):
    scores, labels = (column[:10_000] for column in traffic)
    amounts = np.where(scores < 0.5, 100, 10)
    rows = np.c_[scores, labels, amounts]
    path = tmp_path / "f"
    threshold, warnings = start(path, "score,label,weight", rows, risk="recall", max_weight=100)
    assert np.average(scores >= threshold, weights=amounts * labels) >= 0.9
    assert threshold > 0 and not warnings
    threshold, (warning,) = start(path, "score,label,weight", rows, risk="recall")
    assert np.average(scores >= threshold, weights=amounts * labels) < 0.9
    assert "max_weight" in warning
    with pytest.raises(ConfigError, match="no column of weights"):
        start(path, "score,label,amount", rows, risk="recall", max_weight=100)
