"""What thresholds do to a file's rows."""

from rcps_ops import make_risk
from rcps_ops.evaluation.truth import RiskCurve
from rcps_ops.io.datasets import load_labelled


def test_the_set_of_everything_holds_only_the_classes_that_a_row_scores(tmp_path):
    path = tmp_path / "top.csv"
    path.write_text('scores;label\n{"a": 0.9};a\n{"a": 0.5, "b": 0.3, "c": 0.2};b\n')
    risk = make_risk("miscoverage", 0.1)
    assert RiskCurve(risk, load_labelled(path, risk)).effect_of(1.0) == 2
