"""The scikit-learn classifier."""

import pickle

import numpy as np
import pytest
from scipy.stats import binom, norm
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.metrics import precision_score, recall_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.estimator_checks import estimator_checks_generator

from rcps_ops import ConfigError
from rcps_ops.sklearn import RiskControlledClassifier

LEFT_OUT = {
    "check_classifiers_train": "it expects predict to switch at a probability of 0.5",
    "check_array_api_input": "it would skip, unless SCIPY_ARRAY_API is set before scipy loads",
}
CHECKS = [
    pytest.param(estimator, check, id=check.func.__name__)
    for model in (LogisticRegression(), RidgeClassifier())
    for estimator, check in estimator_checks_generator(RiskControlledClassifier(model))
    if check.func.__name__ not in LEFT_OUT
]


def rows(count, seed=0, classes=(0, 1)):
    rng = np.random.default_rng(seed)
    y = rng.integers(2, size=count)
    return rng.normal(2 * y)[:, None], np.array(classes)[y]


@pytest.mark.filterwarnings("ignore:no threshold could be certified")
@pytest.mark.parametrize(("estimator", "check"), CHECKS)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("model", [LogisticRegression(), RidgeClassifier()], ids=repr)
@pytest.mark.parametrize(
    ("risk", "score"), [("recall", recall_score), ("precision", precision_score)]
)
@pytest.mark.parametrize(
    ("classes", "positive"),
    [((0, 1), 0), ((-1.0, 1.0), 1), ((False, True), True), (("ham", "spam"), "ham"), ((1, 2), 2)],
)
def test_the_measure_holds_in_a_pipeline(model, risk, score, classes, positive):
    classifier = RiskControlledClassifier(
        model, risk, 0.9, confidence=0.9999, pos_label=positive, random_state=0
    )
    pipeline = make_pipeline(StandardScaler(), classifier).fit(*rows(8000, 0, classes))
    features, y = rows(20_000, 1, classes)
    assert 0.9 <= score(y == positive, pipeline.predict(features) == positive) < 0.99


def test_the_recall_falls_short_no_more_often_than_the_confidence_allows():
    model = LogisticRegression().fit(*rows(500))
    classifier = RiskControlledClassifier(model, cv="prefit", confidence=0.9)
    misses = 0
    for seed in range(1, 101):
        threshold = classifier.fit(*rows(400, seed)).threshold_
        cut = (np.log(threshold / (1 - threshold)) - model.intercept_[0]) / model.coef_[0, 0]
        misses += norm.sf(cut - 2) < 0.9
    assert misses <= binom.isf(1e-4, 100, 0.1)


def test_rows_that_the_model_has_learned_by_heart_certify_nothing():
    classifier = RiskControlledClassifier(DecisionTreeClassifier(), random_state=0)
    with pytest.warns(RuntimeWarning, match="no threshold could be certified.*flags every row"):
        classifier.fit(*rows(3000))
    assert not classifier.certified_
    assert classifier.predict(rows(100, 1)[0]).all()


def test_the_stream_goes_on_from_a_fitted_model():
    classes = "ham", "spam"
    model = FrozenEstimator(LogisticRegression().fit(*rows(500, 0, classes)))
    fitted = RiskControlledClassifier(model).fit(*rows(150, 1, classes))
    classifier = pickle.loads(pickle.dumps(fitted))
    calibrator = classifier.calibrator_
    assert calibrator.progress.warm_start_labels == 150
    calibrator.budget = 0.5
    features, y = rows(20_000, 2, classes)
    requests = calibrator.observe(classifier.positive_scores(features))
    assert calibrator.settle(requests.ids, y[requests.rows]).all()
    assert np.sum(classifier.predict(features) == "spam") < np.sum(
        fitted.predict(features) == "spam"
    )


@pytest.mark.parametrize(
    "wrong", [{"cv": 5}, {"risk": "coverage"}, {"pos_label": 7}, {"at_least": 90}]
)
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises(ConfigError, match=next(iter(wrong))):
        RiskControlledClassifier(LogisticRegression(), **wrong).fit(*rows(100))
