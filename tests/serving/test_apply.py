"""`apply` against calibration, the vectors, and bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest

from rcps_ops import CustomRisk, RcpsOpsError, make_risk
from rcps_ops.core.risks import RISKS, rules
from rcps_ops.errors import InputError
from tests.serving.updates import GENERATOR, VECTORS, VECTORS_FILE, served

CASES = [
    (name, {"logits": logits} if logits else {}, shape)
    for name, shapes in {
        **{name: ["score"] for name in RISKS if name.startswith("false")},
        "missed_labels": ["list", "top-k", "image"],
        "selective_error": ["score", "list", "top-k"],
    }.items()
    for shape in shapes
    for logits in (False, True)
]
CASES += [
    ("miscoverage", {"sets": sets, "logits": logits}, shape)
    for sets in ("cumulative", "threshold", "raps")
    for logits in (False, True)
    for shape in ("list", "top-k")
]
CASES += [
    (name, options, "score")
    for name in ("false_negative_rate", "false_discovery_rate")
    for options in (
        {"lower_is_positive": True},
        {"lower_is_positive": True, "score_range": [-3, 99]},
        {"score_range": [-3, 99]},
    )
]
CASES += [("missed_labels", {"score_range": [0, 255]}, "list")]
CASES += [("interval_miscoverage", {}, "interval")]
EVERY_CASE = pytest.mark.parametrize(("name", "options", "shape"), CASES, ids=str)


def draw(rng, risk, logits, shape):
    """An item that sits on the grid, so that ties are the rule, and a label for it."""
    if shape == "interval":
        prediction, scale = rng.choice([0, 0.1, -7]), rng.choice([1, 0.3])
        half_width = rng.choice(risk.thresholds[:-1]) * scale
        return [prediction, scale], prediction + rng.choice([-1, 1]) * half_width
    on_grid = risk.thresholds[1:-1] if logits else risk.thresholds
    if shape == "score":
        return float(rng.choice(on_grid)), int(rng.integers(2))
    if risk.name == "missed_labels":
        scores, label = rng.choice(on_grid, 4), np.flatnonzero(rng.random(4) < 0.5).tolist()
    else:
        scores = (
            rng.choice([-900.0, 2, 2, 3], 4) if logits else rng.multinomial(20, [0.25] * 4) / 20
        )
        label = int(rng.integers(4))
    if shape == "top-k":
        listed = rng.permutation(4)[: rng.integers(1, 4)].tolist()
        return {at: scores[at] for at in listed}, label
    return scores.reshape(2, 2) if shape == "image" else scores.tolist(), label


def ratio_terms(name, decision, label):
    """Each risk's definition, in terms of the decision alone."""
    if name == "miscoverage":
        return label not in decision, 1
    if name == "missed_labels":
        return sum(each not in decision for each in label) / max(len(label), 1), 1
    if name == "interval_miscoverage":
        return not decision[0] <= label <= decision[1], 1
    if name == "selective_error":
        return decision not in (None, label), decision is not None
    return {
        "false_positive": (decision and not label, 1),
        "false_negative": (label and not decision, 1),
        "false_positive_rate": (decision and not label, not label),
        "false_negative_rate": (label and not decision, label),
        "false_discovery_rate": (decision and not label, decision),
    }[name]


def decide_all(update, items, shape):
    if shape == "interval":
        predictions, scales = np.transpose(items)
        return list(zip(*update.apply(predictions, scale=scales), strict=True))
    return list(update.apply(items, batch=shape == "score"))


def test_the_cases_cover_every_risk_and_rule():
    assert {name for name, _, _ in CASES} == set(RISKS)
    fixed = {*rules.RULES, rules.INTERVAL}
    in_cases = {make_risk(name, 0.1, **options).rule for name, options, _ in CASES}
    in_vectors = {vector["update"]["rule"] for vector in VECTORS if "why" in vector}
    for texts in (in_cases, in_vectors):
        assert texts >= fixed
        raps = [rules.RULES[text] for text in texts - fixed]
        assert {(rule.penalty > 0, rule.takes_logits) for rule in raps} == {
            (True, False),
            (True, True),
        }


@EVERY_CASE
def test_the_loss_of_the_served_decision_is_the_loss_that_calibration_charges(name, options, shape):
    risk, rng = make_risk(name, 0.1, grid_size=40, **options), np.random.default_rng(0)
    items, labels = zip(*(draw(rng, risk, risk.logits, shape) for _ in range(60)), strict=True)
    scores = risk.read(items)
    breakpoints, raw_losses = (
        risk.breakpoints(scores),
        risk.raw_losses(scores, risk.read_labels(items, labels)),
    )
    for index in range(risk.safe_index + 1):
        update, side = served(risk, index), (index >= breakpoints).astype(int)
        charged = risk.loss_intercept[side] + raw_losses.at(index) * risk.loss_slope[side]
        decisions = decide_all(update, items, shape)
        numerator, denominator = np.transpose(
            [ratio_terms(name, *pair) for pair in zip(decisions, labels, strict=True)]
        ).astype(float)
        np.testing.assert_allclose(numerator + 0.1 * (1 - denominator), charged, atol=1e-12)
        for item, decision in zip(items[:10], decisions, strict=False):
            if shape == "interval":
                assert update.apply(item[0], scale=item[1]) == decision
            elif shape == "image":
                assert set(np.flatnonzero(update.mask(item))) == decision
            else:
                assert update.apply(item) == decision


@EVERY_CASE
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e91, 1.5, -0.5, None])
def test_it_refuses_exactly_the_scores_that_calibration_refuses(name, options, shape, bad):
    risk = make_risk(name, 0.1, **options)
    item = {"list": [0.5, bad], "top-k": {"a": bad}, "image": [0.5, bad]}.get(shape, bad)
    is_fine = bad in (1.5, -0.5) and (risk.logits or shape == "interval")
    for index in (0, risk.safe_index // 3, risk.safe_index):
        update = served(risk, index)
        if is_fine:
            risk.read([item])
            update.apply(item)
            continue
        with pytest.raises(ValueError, match="row 0"):
            risk.read([item])
        with pytest.raises(RcpsOpsError) as raised:
            update.apply(item)
        assert isinstance(raised.value, ValueError | TypeError)
        with pytest.raises(ValueError, match="row 0"):
            update.apply([item], batch=True)


def test_a_fallback_refuses_a_score_that_is_out_of_range():
    update = served(make_risk("false_positive", 0.1), 0, threshold=0.5, beta=None, fallback=True)
    assert update.apply(0.7) is True
    with pytest.raises(ValueError, match="outside"):
        update.apply(1.5)


def test_float32_scores_do_not_round_the_threshold():
    update = served(make_risk("false_positive", 0.1), 0, threshold=0.1, beta=0.1)
    assert update.apply(np.float32(0.1)) is True
    assert update.apply(np.full((1, 2), 0.1, np.float32)).tolist() == [[True, True]]


def test_the_safe_end_holds_the_classes_that_top_k_scores_leave_out():
    risk = make_risk("miscoverage", 0.1)
    safe, next_to_it = (
        served(risk, at).apply({"cat": 0.6}) for at in (risk.safe_index, risk.safe_index - 1)
    )
    assert (safe.everything, "zebra" in safe, list(safe)) == (True, True, ["cat"])
    assert (next_to_it.everything, "zebra" in next_to_it) == (False, False)
    assert pickle.loads(pickle.dumps(safe)).everything


def test_arrays_give_what_lists_give_and_an_empty_batch_gives_nothing():
    update = served(make_risk("miscoverage", 0.1), 0, threshold=0.7, beta=0.7)
    scores = np.array([[0.1, 0.6, 0.3], [0.8, 0.1, 0.1]])
    assert update.apply(scores) == update.apply(list(scores)) == [{1, 2}, {0}]
    assert update.apply(scores[0]) == {1, 2}
    assert update.mask(scores).tolist() == [[False, True, True], [True, False, False]]
    assert update.apply(scores[:0]) == update.apply([], batch=True) == []


@pytest.mark.parametrize(
    ("name", "scores", "others", "complaint"),
    [
        ("false_positive", {"a": 0.5}, {}, "expected numbers"),
        ("false_positive", 0.5, {"scale": 2}, "for intervals"),
        ("miscoverage", 0.5, {}, "expected a list of scores"),
        ("miscoverage", {}, {}, "expected a list of scores"),
        ("interval_miscoverage", 1, {"lower": 0}, "both lower and upper"),
        ("interval_miscoverage", [[1, 2]], {}, "scale="),
    ],
)
def test_the_wrong_shape_is_named(name, scores, others, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        served(make_risk(name, 0.1), 5).apply(scores, **others)


def test_a_custom_risk_is_applied_only_if_its_rule_is_known():
    class Amount(CustomRisk):
        rule = "score >= threshold"
        thresholds = np.linspace(1, 0, 11)

        def loss(self, scores, label, thresholds):
            return label * (scores < thresholds)

    risk = make_risk(Amount(), 0.1)
    assert served(risk, 5).apply([0.4, 0.5, 70]).tolist() == [False, True, True]
    with pytest.raises(RcpsOpsError, match="cannot apply the rule 'cost < threshold'"):
        served(risk, 5, rule="cost < threshold").apply(0.5)


def test_the_vectors_have_not_drifted():
    assert VECTORS_FILE.read_text() == GENERATOR["vectors_file"](), "run schemas/make_vectors.py"


def test_apply_gives_what_the_vectors_expect():
    for vector in VECTORS:
        assert GENERATOR["decide"](vector["update"], vector["event"]) == vector["expected"], vector


@EVERY_CASE
def test_one_event_in_plain_python_gets_the_decision_that_it_gets_in_a_batch(name, options, shape):
    risk, rng = make_risk(name, 0.1, **options), np.random.default_rng(1)
    rule = rules.RULES.get(risk.rule)
    for _ in range(40):
        index = rng.choice([0, risk.safe_index, *rng.integers(risk.safe_index, size=6)])
        update = served(risk, index)
        if shape == "interval":
            low, high = np.sort(rng.normal(size=2)).tolist()
            for centre in (low, np.float32(low), round(100 * low)):
                batch = update.apply([centre], scale=[high - low])
                assert update.apply(centre, scale=high - low) == tuple(np.ravel(batch))
            batch = update.apply(lower=[low], upper=[high])
            assert update.apply(lower=low, upper=high) == tuple(np.ravel(batch))
            continue
        scores = rng.dirichlet([0.3] * 12).round(rng.choice([1, 2, 17]))
        scores = 20 * scores - 3 if risk.logits else scores
        if shape == "score":
            assert update.apply(float(scores[0])) == update.apply(scores[:1], batch=True)[0]
            continue
        # A threshold that equals one class's measure shows a difference in the last bit.
        tie = served(risk, 1, threshold=float(rng.choice(np.ravel(rule.measured(scores)))))
        for each in (update, tie):
            for item in (scores, scores.tolist(), dict(enumerate(scores.tolist(), 100))):
                one, (in_batch,) = each.apply(item), each.apply([item])
                assert one == in_batch
                assert getattr(one, "everything", None) == getattr(in_batch, "everything", None)


def test_flags_gives_one_flag_for_each_row_of_two_columns():
    update = served(make_risk("false_positive", 0.1), 0, threshold=0.6)
    both = np.array([[0.95, 0.05], [0.2, 0.8]])
    assert update.apply(both).tolist() == [[True, False], [False, True]]
    assert update.flags(both, positive=1).tolist() == [False, True]
    assert update.flags(both, positive=0).tolist() == [True, False]
    assert update.flags(both[:, 1:]).tolist() == update.flags(both[:, 1]).tolist() == [False, True]
    frame = pd.DataFrame(both, columns=["spam", "ham"])
    assert update.flags(frame, positive="spam").tolist() == [True, False]
    on_logits = served(make_risk("false_positive", 0.1, logits=True), 0, threshold=1.0)
    assert on_logits.flags([[5, 5.5], [-3, -1]], positive=1).tolist() == [False, True]
    for scores, positive in [(both, None), (both, 2), (frame, 1)]:
        with pytest.raises(InputError, match="say which of the columns"):
            update.flags(scores, positive=positive)
    with pytest.raises(InputError, match="row 0: these two scores do not sum to 1"):
        update.flags([[0.9, 0.9]], positive=1)


def test_a_frames_column_names_come_back_as_the_classes():
    update = served(make_risk("miscoverage", 0.1), 0, threshold=0.7, beta=0.7)
    scores = [[0.1, 0.6, 0.3], [0.8, 0.1, 0.1]]
    assert update.apply(pd.DataFrame(scores, columns=list("abc"))) == [{"b", "c"}, {"a"}]
    assert update.apply(pd.DataFrame(scores, columns=[7, 8, 9])) == [{8, 9}, {7}]
    assert update.apply(pd.DataFrame(scores)) == [{1, 2}, {0}]


def test_a_raps_rule_is_found_only_by_its_exact_text():
    text = make_risk("miscoverage", 0.1, sets="raps").rule
    assert text == "mass_above(scores) + 0.01 * max(0, rank(scores) - 5) < threshold"
    assert (rules.RULES[text].penalty, rules.RULES[text].free_classes) == (0.01, 5)
    for old, new in [("0.01", "-0.01"), ("0.01", "e"), ("mass_above", "mass"), ("<", "<=")]:
        assert text.replace(old, new) not in rules.RULES
