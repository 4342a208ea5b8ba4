"""Every container and spelling of the same data gives the same threshold, or a clear refusal."""

from collections import UserDict, deque
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest

from rcps_ops import Calibrator, RcpsOpsError, make_risk
from rcps_ops.core.risks import RISKS
from tests.serving.updates import served
from tests.support.needs import needs_torch
from tests.support.populations import MissedValue

torch = needs_torch()

ROWS, WIDTH = 400, 6
NAMES = np.array(list("uvwxyz"))
NUMBERS = np.array([3, 0, 5, 1, 9, 2])
SHUFFLED = np.random.default_rng(0).permutation(ROWS)
EVERY_RISK = [*RISKS, "custom"]


@cache
def data(name):
    """Scores in 128ths, which every float type holds exactly, and their labels."""
    rng = np.random.default_rng(sum(name.encode()))
    if name in ("miscoverage", "selective_error"):
        scores = np.array([rng.multinomial(128, p) for p in rng.dirichlet([0.15] * WIDTH, ROWS)])
        return scores / 128, (rng.integers(128, size=(ROWS, 1)) >= scores.cumsum(1)).sum(1)
    shape = (ROWS, WIDTH) if name == "missed_labels" else ROWS
    scores = rng.integers(129, size=shape) / 128
    if name == "interval_miscoverage":
        return scores, rng.integers(-20, 20, ROWS)
    return scores, (rng.random(shape) < scores).astype(int)


def risk_named(name, **options):
    if name == "custom":
        return make_risk(MissedValue(), 0.2)
    return make_risk(name, 0.35, grid_size=300, **options)


def calibrated(name, scores, labels, **options):
    """The threshold, and the risk at every threshold, which one misread label would change."""
    risk = risk_named(name, **options)
    calibrator = Calibrator(risk, policy="all")
    assert calibrator.settle(calibrator.observe(scores).ids, labels).all()
    assert calibrator.status == "certified"
    if calibrator.progress.missing:
        return calibrator.threshold, calibrator.progress.missing
    return calibrator.threshold, risk.curve(scores, labels).tolist()


@cache
def clean(name):
    return calibrated(name, *data(name))


def in_pandas(values, dtype=None):
    kind = pd.Series if values.ndim == 1 else pd.DataFrame
    held = kind(values, index=SHUFFLED)
    return held.astype(dtype) if dtype else held


CONTAINERS = {
    "list": np.ndarray.tolist,
    "tuple": lambda values: tuple(values.tolist()),
    "deque": deque,
    "numpy scalars": lambda values: [list(row) if row.ndim else row for row in values],
    "objects": lambda values: values.astype(object),
    "float16": lambda values: values.astype(np.float16),
    "column": lambda values: values.reshape(ROWS, -1),
    "pandas": in_pandas,
    "nullable": lambda values: in_pandas(values).convert_dtypes(),
    "categorical": lambda values: in_pandas(values, "category"),
    "pandas cells": lambda values: pd.Series(list(values), index=SHUFFLED),
    "pandas frame": pd.DataFrame,
    "polars": lambda values: pl.Series(values.tolist()),
    "polars frame": lambda values: pl.DataFrame(values.reshape(ROWS, -1), orient="row"),
    "tensor": torch.tensor,
    "gradient": lambda values: torch.tensor(values * 1.0, requires_grad=True),
    "bfloat16": lambda values: torch.tensor(values).bfloat16(),
    "tensors": lambda values: list(torch.tensor(values * 1.0, requires_grad=True)),
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("name", EVERY_RISK)
def test_every_container_gives_the_same_threshold_and_decisions(name, container):
    (scores, labels), wrap = data(name), CONTAINERS[container]
    assert calibrated(name, wrap(scores), wrap(labels)) == clean(name)
    risk = risk_named(name)
    update = served(risk, risk.safe_index // 2)
    expected, decided = update.apply(scores), update.apply(wrap(scores))
    if isinstance(expected, list):
        assert decided == expected
    else:
        assert np.array_equal(np.ravel(decided), np.ravel(expected))
    if name not in ("interval_miscoverage", "selective_error"):
        assert np.array_equal(update.mask(wrap(scores)).ravel(), update.mask(scores).ravel())


def both(scores):
    return np.column_stack([1 - scores, scores])


def frame(values, columns):
    return pd.DataFrame(values, columns=columns)


def listed(masks, names):
    return [names[mask == 1].tolist() for mask in masks]


def by_name(scores, names):
    return [dict(zip(names, row, strict=True)) for row in scores.tolist()]


HAM_SPAM = np.array(["ham", "spam"])
SPAM = {"classes": HAM_SPAM, "positive": "spam"}
SPAM_FIRST = {"classes": ["spam", "ham"], "positive": "spam"}
BY_NAME, BY_NUMBER = {"classes": NAMES}, {"classes": NUMBERS}

# A spelling takes the clean scores and labels, and gives scores, labels and the risk's options.
BINARY = {
    "predict_proba": lambda s, y: (both(s), y == 1, {}),
    "predict_proba as lists": lambda s, y: (both(s).tolist(), y, {}),
    "text": lambda s, y: (s.astype(str), np.array(["No", "yes"])[y], {}),
    "floats as text": lambda s, y: (s, (y * 1.0).astype(str), {}),
    "names": lambda s, y: (both(s), HAM_SPAM[y], SPAM),
    "positive first": lambda s, y: (both(s)[:, ::-1], HAM_SPAM[y], SPAM_FIRST),
    "positive first, booleans": lambda s, y: (s, y == 1, SPAM_FIRST),
    "0 is positive": lambda s, y: (both(s)[:, ::-1], 1 - y, {"classes": [0, 1], "positive": 0}),
    "1 and 2": lambda s, y: (s, y + 1, {"classes": [1, 2], "positive": 2}),
    "reversed frame": lambda s, y: (frame(both(s)[:, ::-1], ["spam", "ham"]), HAM_SPAM[y], SPAM),
    "columns 1, 0": lambda s, y: (frame(both(s)[:, ::-1], [1, 0]), y, {}),
    "named columns": lambda s, y: (frame(s, ["score"]), frame(y, ["label"]), {}),
    "dicts": lambda s, y: (by_name(both(s), HAM_SPAM), y, SPAM),
    "rounding": lambda s, y: (s + 1e-4 * (s == 1) - 1e-4 * (s == 0), y, {}),
}
ONE_CLASS = {
    "names": lambda s, y: (s, NAMES[y], BY_NAME),
    "indices among names": lambda s, y: (s, y, BY_NAME),
    "integers": lambda s, y: (s, NUMBERS[y], BY_NUMBER),
    "floats": lambda s, y: (s, NUMBERS[y].astype(str), {"classes": NUMBERS * 1.0}),
    "frame": lambda s, y: (frame(s, NAMES), pd.Categorical(NAMES[y]), {}),
    "declared frame": lambda s, y: (frame(s, NUMBERS), NUMBERS[y], BY_NUMBER),
    "other order": lambda s, y: (frame(s, NAMES), NAMES[y], {"classes": NAMES[::-1]}),
    "float keys": lambda s, y: (by_name(s, NUMBERS * 1.0), NUMBERS[y], {}),
    "float keys in JSON": lambda s, y: (by_name(s, (NUMBERS * 1.0).astype(str)), NUMBERS[y], {}),
    "other mappings": lambda s, y: (list(map(UserDict, by_name(s, range(WIDTH)))), y, {}),
    "batch axis": lambda s, y: (s[:, None], y, {}),
    "rounding": lambda s, y: (s - 1e-4 * (s == 0), y, {}),
}
SEVERAL = {
    "0 and 255": lambda s, y: (s, (y * 255).astype(np.uint8), {}),
    "0 and 255 in JSON": lambda s, y: (s, (y * 255).tolist(), {}),
    "booleans": lambda s, y: (s, (y == 1).tolist(), {}),
    "images": lambda s, y: (s.reshape(-1, 2, 3), torch.tensor(y).reshape(-1, 1, 2, 3), {}),
    "flat masks": lambda s, y: (s.reshape(-1, 2, 3), y, {}),
    "nested masks": lambda s, y: (s, y.reshape(-1, 2, 3).tolist(), {}),
    "indices": lambda s, y: (s, list(map(np.flatnonzero, y)), {}),
    "sets": lambda s, y: (s, list(map(set, listed(y, NAMES))), BY_NAME),
    "integers": lambda s, y: (s, listed(y, NUMBERS), BY_NUMBER),
    "masks for integers": lambda s, y: (s, y, BY_NUMBER),
    "frames": lambda s, y: (frame(s, NAMES), frame(y, NAMES).iloc[:, ::-1], {}),
    "frame of labels": lambda s, y: (s, frame(y, NAMES), {}),
    "declared frame of labels": lambda s, y: (s, frame(y, NAMES).iloc[:, ::-1], BY_NAME),
    "column of lists": lambda s, y: (s, pd.DataFrame({"tags": listed(y, NAMES)}), BY_NAME),
}
INTERVAL = {
    "scale": lambda s, y: (np.column_stack([s, np.ones(ROWS)]), y.astype(str), {}),
    "named": lambda s, y: (pd.DataFrame({"scale": 1, "prediction": s}), y, {}),
    "quantiles": lambda s, y: (pl.DataFrame({"upper": s + 1, "lower": s - 1}), y, {}),
}
SPELLINGS = {
    "false_negative_rate": BINARY,
    "false_discovery_rate": BINARY,
    "miscoverage": ONE_CLASS,
    "selective_error": ONE_CLASS,
    "missed_labels": SEVERAL,
    "interval_miscoverage": INTERVAL,
}


@pytest.mark.parametrize(
    ("name", "spelling"), [(name, each) for name in SPELLINGS for each in SPELLINGS[name]]
)
def test_every_spelling_gives_the_same_threshold(name, spelling):
    scores, labels, options = SPELLINGS[name][spelling](*data(name))
    assert calibrated(name, scores, labels, **options) == clean(name)


REFUSED = {
    "false_positive": {
        "do not sum to 1": lambda s, y: (np.column_stack([s, y]), y, {}),
        "one for each of two classes": lambda s, y: (np.column_stack([s] * 3), y, {}),
        "unclear which": lambda s, y: (frame(both(s), HAM_SPAM), y, {}),
        r"which of \['ham'\]": lambda s, y: (frame(1 - s, ["ham"]), y, SPAM),
        "set `classes` and `positive`": lambda s, y: (s, HAM_SPAM[y], {}),
        "neither 'ham' nor 'spam'": lambda s, y: (s, y, SPAM_FIRST),
        "neither '1' nor '2'": lambda s, y: (s, y, {"classes": [1, 2], "positive": 2}),
        "neither '1' nor '0'": lambda s, y: (s, y == 1, {"classes": [0, 1], "positive": 0}),
        "missing label as None": lambda s, y: (s, np.where(y, 1, np.nan), {}),
        "is outside": lambda s, y: (s * 1.001, y, {}),
        "has no order": lambda s, y: (set(s), y, {}),
        "expected one number": lambda s, y: (s * 1j, y, {}),
    },
    "miscoverage": {
        "not among `classes`": lambda s, y: (s, y, {"classes": range(1, WIDTH + 1)}),
        "'true', 'false'": lambda s, y: (s[:, :2], y % 2, {"classes": [True, False]}),
        "is no name": lambda s, y: (frame(s, NAMES), y, {}),
        "select or rename": lambda s, y: (frame(s, list("abcdef")), y, BY_NAME),
        "numbered from 0": lambda s, y: (pd.DataFrame(s), y, {"classes": range(WIDTH)[::-1]}),
        "named twice": lambda s, y: (frame(s, list("aabcde")), y, {}),
        "each token or pixel": lambda s, y: (s.reshape(-1, 2, 3), y, {}),
        "neither a class name": lambda s, y: (s, np.eye(WIDTH)[y], {}),
    },
    "missed_labels": {
        r"mask of shape \(5,\)": lambda s, y: (s, y[:, :5].tolist(), {}),
        r"mask of shape \(3, 2\)": lambda s, y: (s.reshape(-1, 2, 3), y.reshape(-1, 3, 2), {}),
        "only 0 and 1": lambda s, y: (s.reshape(-1, 2, 3), y.reshape(-1, 2, 3) * 3, {}),
        "repeats a class": lambda s, y: (s, y * 3, {}),
        "is no mask": lambda s, y: (s, y.astype(str), {}),
        r"scores\[..., 1\]": lambda s, y: (np.stack([1 - s, s], -1), listed(y, np.arange(6)), {}),
        "multi-output": lambda s, y: ([both(column) for column in s.T], y, {}),
        "go by name": lambda s, y: (by_name(s, NAMES), y, {}),
        "one for each class": lambda s, y: (frame(s, NAMES), frame(y, list("abcdef")), {}),
        "mask or indices": lambda s, y: (s[:, :2], list(map(np.flatnonzero, y[:, :2])), {}),
    },
    "interval_miscoverage": {
        "lower and upper": lambda s, y: (frame(both(s) + 1, ["q05", "q95"]), y, {}),
        "numbers named": lambda s, y: (np.stack([s + 1, s + 2], 1)[..., None], y, {}),
    },
}


@pytest.mark.parametrize(
    ("name", "message"), [(name, each) for name in REFUSED for each in REFUSED[name]]
)
def test_what_is_ambiguous_or_wrong_is_refused(name, message):
    scores, labels, options = REFUSED[name][message](*data(name))
    with pytest.raises(RcpsOpsError, match=message):
        calibrated(name, scores, labels, **options)


@pytest.mark.parametrize("name", ["false_positive", "miscoverage", "interval_miscoverage"])
def test_what_a_column_marks_as_missing_is_a_missing_label(name):
    scores, labels = data(name)
    plain = [None if row % 50 == 0 else label for row, label in enumerate(labels.tolist())]
    expected = calibrated(name, scores, plain)
    assert expected[1] == ROWS // 50
    columns = [pd.Series(plain, dtype=dtype) for dtype in (float, "Int64", "category", object)]
    for column in (*columns, list(columns[1]), pl.Series(plain), pl.DataFrame({"label": plain})):
        assert calibrated(name, scores, column) == expected


def test_two_logits_stand_for_their_difference():
    scores, labels = data("false_positive")
    logits, offsets = 8 * scores - 4, np.arange(ROWS) % 7
    pairs = np.column_stack([offsets, offsets + logits])
    expected = calibrated("false_positive", logits, labels, logits=True)
    assert calibrated("false_positive", pairs, labels, logits=True) == expected


def test_a_binary_model_that_abstains_may_give_one_score_in_any_form():
    scores, labels = data("false_positive")
    expected = calibrated("selective_error", both(scores), labels)
    for one in (scores, scores[:, None], scores[:, None].tolist(), frame(scores, ["score"])):
        assert calibrated("selective_error", one, labels == 1) == expected
    assert calibrated("selective_error", scores, labels + 1, classes=[1, 2]) == expected
