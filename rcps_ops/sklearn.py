"""A scikit-learn classifier whose threshold has a guaranteed recall, precision or specificity."""

# ruff: noqa: N803 (scikit-learn calls the features X)

import warnings
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops.core.calibrator import Calibrator
from rcps_ops.core.risks import make_risk
from rcps_ops.core.risks.rules import RULES
from rcps_ops.errors import ConfigError, InputError, import_extra

if not TYPE_CHECKING:
    import_extra("sklearn.frozen", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import train_test_split
from sklearn.utils import get_tags, indexable
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

__all__ = ["RiskControlledClassifier"]

_MEASURES = ("recall", "precision", "specificity")


class RiskControlledClassifier(ClassifierMixin, MetaEstimatorMixin, BaseEstimator):  # type: ignore[misc]
    """The counterpart of `TunedThresholdClassifierCV` whose threshold comes with a guarantee.

    With probability `confidence`, the measure on new rows is at least `at_least`, if the rows
    that calibrate are a random sample of the same traffic. The model is never refitted on them.

    Args:
        estimator: A binary classifier with `predict_proba` or `decision_function`.
        risk: "recall", "precision" or "specificity".
        at_least: The lowest value that this measure may have.
        confidence: 1 − α.
        cv: The share of rows that is held out to calibrate. With "prefit", or a `FrozenEstimator`,
            the model is already fitted, on other rows, and all rows calibrate.
        pos_label: The positive class. The default is the last of `classes_`.
        random_state: Seeds the choice of rows to hold out.

    Attributes:
        estimator_: The fitted model.
        classes_: Its two classes.
        calibrator_: The `Calibrator` that holds the evidence. `predict` follows its threshold.
    """

    def __init__(
        self,
        estimator: Any,
        risk: str = "recall",
        at_least: float = 0.9,
        *,
        confidence: float = 0.95,
        cv: float | str = 0.3,
        pos_label: Any = None,
        random_state: Any = None,
    ) -> None:
        self.estimator = estimator
        self.risk = risk
        self.at_least = at_least
        self.confidence = confidence
        self.cv = cv
        self.pos_label = pos_label
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model, and certify a threshold.

        If none can be certified, this warns, and `predict` gives the answer that is always safe.
        """
        if self.risk not in _MEASURES:
            raise ConfigError(f"risk must be one of {', '.join(_MEASURES)}, not {self.risk!r}")
        y = column_or_1d(y, warn=True)
        check_classification_targets(y)
        if len(np.unique(y)) > 2:
            raise InputError("Only binary classification is supported. Use a Calibrator for more.")
        held_out, labels = self._fit_model(*indexable(X, y))
        self.classes_ = self.estimator_.classes_
        classes = self.classes_.tolist()
        if len(classes) != 2:
            raise InputError(f"the model needs two classes, and has {len(classes)} class(es)")
        positive = classes[1] if self.pos_label is None else self.pos_label
        if positive not in classes:
            raise ConfigError(f"pos_label must be one of {classes}, not {positive!r}")
        self._positive_column = classes.index(positive)
        risk = make_risk(
            self.risk,
            at_least=self.at_least,
            logits=not hasattr(self.estimator_, "predict_proba"),
            classes=classes,
            positive=positive,
        )
        self.calibrator_ = Calibrator(risk, confidence=self.confidence)
        self.calibrator_.warm_start(self.positive_scores(held_out), labels)
        if not self.certified_:
            warnings.warn(
                f"no threshold could be certified for a {self.risk} of at least {self.at_least} "
                f"from {len(labels)} rows, {np.sum(labels == positive)} of them positive, so "
                f"predict flags {'every' if self.risk == 'recall' else 'no'} row. Calibrate on "
                "more rows, lower at_least, or improve the model",
                RuntimeWarning,
                stacklevel=2,
            )
        return self

    def _fit_model(self, X: Any, y: Any) -> tuple[Any, Any]:
        """Gives the rows that the model has not seen, and their labels."""
        if self.cv == "prefit" or isinstance(self.estimator, FrozenEstimator):
            check_is_fitted(self.estimator)
            self.estimator_ = self.estimator
            return X, y
        if not isinstance(self.cv, Real) or not 0 < float(self.cv) < 1:
            raise ConfigError(f'cv must be a share such as 0.3, or "prefit", not {self.cv!r}')
        # Stratified rows would not be the independent draws that the guarantee needs.
        training, held_out, training_labels, labels = train_test_split(
            X, y, test_size=self.cv, random_state=self.random_state
        )
        self.estimator_ = clone(self.estimator).fit(training, training_labels)
        return held_out, labels

    @property
    def threshold_(self) -> float:
        """The calibrator's present threshold on `positive_scores`."""
        return self.calibrator_.threshold

    @property
    def certified_(self) -> bool:
        """Whether that threshold is certified."""
        return self.calibrator_.status == "certified"

    @property
    def n_features_in_(self) -> Any:
        """The model's number of features."""
        return self.estimator_.n_features_in_

    @property
    def feature_names_in_(self) -> Any:
        """The model's names of features."""
        return self.estimator_.feature_names_in_

    def positive_scores(self, X: Any) -> Floats:
        """Give the scores that the threshold applies to, and that `calibrator_.observe` takes."""
        check_is_fitted(self, "calibrator_")
        if hasattr(self.estimator_, "predict_proba"):
            scores = self.estimator_.predict_proba(X)[:, self._positive_column]
        else:
            sign = 1 if self._positive_column else -1
            scores = sign * self.estimator_.decision_function(X)
        return np.asarray(scores, np.float64)

    def predict(self, X: Any) -> Any:
        """Give each row's class, by the calibrator's threshold and rule."""
        scores = self.positive_scores(X)
        is_flagged = RULES[self.calibrator_.rule].decide(scores, self.threshold_)
        return self.classes_[np.where(is_flagged, self._positive_column, 1 - self._positive_column)]

    @available_if(lambda self: hasattr(self.estimator, "predict_proba"))  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any) -> Any:
        """Give the model's own probabilities."""
        check_is_fitted(self, "calibrator_")
        return self.estimator_.predict_proba(X)

    @available_if(lambda self: not hasattr(self.estimator, "predict_proba"))  # type: ignore[untyped-decorator]
    def decision_function(self, X: Any) -> Any:
        """Give each score's distance from the threshold, positive for the last of `classes_`."""
        distances = np.abs(self.positive_scores(X) - self.threshold_)
        signs = np.where(self.predict(X) == self.classes_[1], 1, -1)
        # A score that equals the threshold must have a sign too.
        return signs * np.maximum(distances, np.finfo(np.float64).tiny)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags = get_tags(self.estimator).input_tags
        tags.classifier_tags.multi_class = False
        tags.classifier_tags.poor_score = True  # The threshold is not chosen for accuracy.
        return tags
