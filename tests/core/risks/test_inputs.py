import numpy as np
import pandas as pd
import pytest
from PIL import Image

from rcps_ops import Calibrator, CustomRisk, make_risk
from rcps_ops.errors import ConfigError, InvalidRowsError, RcpsOpsError
from tests.support.populations import MissedValue

PETS = ["cat", "dog", "eel"]


@pytest.mark.parametrize("label", [1, 1.0, True, "1", "TRUE", " yes", np.int8(1)])
def test_a_positive_can_be_written_in_many_ways(label):
    assert make_risk("false_positive", 0.1).read_label(0.5, label) == 1


@pytest.mark.parametrize("label", [1, 1.0, "1", "dog"])
def test_a_class_is_an_index_or_a_declared_name(label):
    assert make_risk("miscoverage", 0.1, classes=PETS).read_label([0.2, 0.3, 0.5], label) == 1


@pytest.mark.parametrize("label", [3, -1, 0.5, True, "cow"])
def test_an_unknown_class_is_refused(label):
    with pytest.raises(ValueError, match="label"):
        make_risk("miscoverage", 0.1, classes=PETS).read_label([0.2, 0.3, 0.5], label)


def test_declared_classes_tell_a_typo_from_a_class_outside_the_top_k():
    risk = make_risk("miscoverage", 0.1, classes=PETS)
    assert risk.curve([{"cat": 0.9}], ["eel"])[-2:] == pytest.approx([1, 0])
    with pytest.raises(ValueError, match="not among `classes`"):
        risk.read_label({"cat": 0.9}, "eal")
    with pytest.raises(InvalidRowsError, match="row 1: class 'cow'"):
        risk.read([{"cat": 0.9}, {"cow": 0.9}])
    with pytest.raises(InvalidRowsError, match="2 scores, but `classes` declares 3"):
        risk.read([[0.5, 0.5]])


@pytest.mark.parametrize(
    "label", [[0, 2], [2, 0], ["eel", "cat", "eel"], ["cat", "eel"], [1, 0, 1], [True, False, True]]
)
def test_several_labels_are_indices_names_or_a_mask(label):
    assert make_risk("missed_labels", 0.1, classes=PETS).read_label([0.1] * 3, label) == [0, 2]


def test_a_label_that_could_be_a_mask_or_indices_is_refused():
    with pytest.raises(ValueError, match="mask or indices"):
        make_risk("missed_labels", 0.1).read_label([0.1, 0.2], [0, 1])


def test_images_of_different_sizes_share_a_batch():
    images = [np.array([[0.9, 0.2], [0.1, 0.6]]), np.array([[0.3, 0.8, 0.4]])]
    masks = [np.array([[1, 1], [0, 1]]), np.zeros((1, 3), int)]
    risk = make_risk("missed_labels", 0.1)
    assert risk.curve(images, masks)[risk.thresholds == 0.5] == pytest.approx((1 / 3 + 0) / 2)


@pytest.mark.parametrize("unit", [1e-5, 1, 1e7])
def test_intervals_are_as_fine_in_any_unit(unit):
    errors = np.random.default_rng(0).normal(size=20_000)
    curve = make_risk("interval_miscoverage", 0.1).curve(np.zeros(len(errors)), unit * errors)
    assert curve[curve <= 0.1].max() > 0.098


def test_a_score_out_of_range_suggests_logits():
    with pytest.raises(InvalidRowsError, match=r"row 1: score 1.5 is outside .* logits"):
        make_risk("false_negative", 0.1).read([0.5, 1.5])


def test_a_users_risk_is_found_by_name():
    assert make_risk(f"{MissedValue.__module__}:MissedValue", 0.1).rule == MissedValue.rule
    with pytest.raises(ConfigError, match="subclass of CustomRisk"):
        make_risk("pathlib:Path", 0.1)
    with pytest.raises(ConfigError, match="cannot load"):
        make_risk("no_such_module:Risk", 0.1)


@pytest.mark.parametrize("loss", [[2, 0], [-1, 0], [np.nan, 0], [1, 0.5], [0], 0])
def test_a_users_loss_that_would_void_the_proof_is_refused(loss):
    class Odd(CustomRisk):
        rule, thresholds = "score > threshold", (0, 1)

        def loss(self, scores, label, thresholds):
            return loss

    with pytest.raises(ValueError, match=r"Odd\.loss must"):
        make_risk(Odd(), 0.1).read_label(0.5, 1)


@pytest.mark.parametrize(
    "classes", [{"eel": 2, "cat": 0, "dog": 1}, {"2": "eel", "0": "cat", "1": "dog"}]
)
def test_a_mapping_of_classes_goes_by_its_positions(classes):
    assert list(make_risk("miscoverage", 0.1, classes=classes).class_names) == PETS


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"classes": {0: 2, 1: 0, 2: 1}}, "keys or the values"),
        ({"logits": "false"}, "True or False"),
    ],
)
def test_a_setting_with_two_readings_is_refused(options, message):
    with pytest.raises(RcpsOpsError, match=message):
        make_risk("miscoverage", 0.1, **options)


def test_a_label_must_be_among_the_columns_of_a_frame():
    scores = pd.DataFrame([[0.7, 0.3]], columns=["p_cat", "p_dog"])
    with pytest.raises(InvalidRowsError, match="none of the frame's columns"):
        Calibrator(make_risk("miscoverage", 0.1)).warm_start(scores, ["cat"])


def test_a_mask_may_be_an_image():
    risk, image = make_risk("missed_labels", 0.1), Image.fromarray(np.uint8([[0, 0], [255, 0]]))
    assert risk.read_labels(np.zeros((1, 2, 2)), risk.convert_labels([image])) == [[2]]


@pytest.mark.parametrize(
    "ids",
    [
        np.array([[7], [8]]),
        pd.DataFrame({"id": ["a", "b"]}),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2)]),
        np.array([7, 8], "datetime64[ns]"),
    ],
)
def test_ids_in_any_column_meet_their_labels(ids):
    calibrator = Calibrator(make_risk("false_positive", 0.1), policy="all")
    requests = calibrator.observe([0.2, 0.9], ids)
    assert calibrator.settle(requests.ids[:1], [0]).tolist() == [True]
    assert calibrator.settle(ids, [0, 1]).tolist() == [False, True]


@pytest.mark.parametrize("ids", [[1, None], np.array([1, np.nan])])
def test_a_missing_id_is_refused(ids):
    with pytest.raises(InvalidRowsError, match="row 1: the id is missing"):
        Calibrator(make_risk("false_positive", 0.1)).observe([0.2, 0.9], ids)


def test_labels_that_python_calls_equal_keep_their_own_meanings_in_a_batch():
    risk = make_risk("false_positive", 0.1, classes=["1", "true"], positive="true")
    labels = [1, True, "1", 1.0, "true", True, 1]
    assert risk.read_labels([0.5] * 7, labels) == [0, 1, 0, 0, 1, 1, 0]
    risk = make_risk("miscoverage", 0.1, classes=[["cat", "true"], ["dog", "1"]])
    assert risk.standard_labels([1, True, None, "1"]) == ["dog", "cat", None, "dog"]


@pytest.mark.parametrize("labels", [[1, 2, 0, 2], np.array([1, 2, 0, 2]), [1.0, np.nan, 0.0, 2.0]])
def test_every_row_of_a_repeated_bad_label_is_named(labels):
    with pytest.raises(InvalidRowsError) as refusal:
        make_risk("false_positive", 0.1).read_labels([0.5] * 4, labels)
    assert list(refusal.value.reasons) == [1, 3]
