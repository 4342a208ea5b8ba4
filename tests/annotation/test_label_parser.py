"""Every label that a parser gives means to the risk what the annotator meant."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rcps_ops.annotation.label_parser import LabelParser
from rcps_ops.config.models import ModelConfig
from rcps_ops.core.risks import RISKS
from rcps_ops.core.risks.custom import CustomRisk
from tests.annotation.queues import BINARY, PETS, PRICE, SPAM, TAGS

THREE = [0.2, 0.3, 0.5]
UNNAMED = {"risk": "miscoverage", "target_risk": 0.1}
UNNAMED_TAGS = UNNAMED | {"risk": "missed_labels"}
NUMERALS = PETS | {"classes": ["1", "2", "03"]}
INVERTED = BINARY | {"classes": [0, 1], "positive": 0}
SIGNS = BINARY | {"classes": [-1, 1], "positive": 1}
SHUFFLED_TAGS = TAGS | {"classes": [2, 0, 1]}
SELECTIVE = UNNAMED | {"risk": "selective_error"}


class Share(CustomRisk):
    rule = "score >= threshold"
    thresholds = np.array([1.0, 0.0])

    def loss(self, scores, label, thresholds):
        return label * (scores < thresholds)


def parser(section):
    return LabelParser(ModelConfig(**section))


def meaning(section, item, label):
    return ModelConfig(**section).built_risk.read_label(item, label)


def test_every_built_in_risk_has_a_form_of_its_own():
    assert "custom" not in {parser({"risk": risk, "target_risk": 0.1}).kind for risk in RISKS}


@pytest.mark.parametrize(
    ("section", "text", "item", "meant"),
    [
        (BINARY, " Yes", 0.5, 1),
        (BINARY, "FALSCH", 0.5, 0),
        (SPAM, " Spam", 0.5, 1),
        (SPAM, "ham", 0.5, 0),
        (SPAM, "yes", 0.5, 1),
        (INVERTED, "0", 0.5, 1),
        (INVERTED, "1.0", 0.5, 0),
        (SIGNS, "-1.0", 0.5, 0),
        (PETS | {"classes": [2, 0, 1]}, "0", THREE, 1),
        (SHUFFLED_TAGS, "0|1", THREE, [1, 2]),
        (SHUFFLED_TAGS, "[2]", THREE, [0]),
        (SHUFFLED_TAGS, "[1, 1, 0]", THREE, [0, 1]),
        (SHUFFLED_TAGS, "[true, false, false]", THREE, [0]),
        (TAGS | {"classes": 3}, "[0.0, 1.0, 1.0]", THREE, [1, 2]),
        (UNNAMED_TAGS, "[0, 1, 1]", THREE, [1, 2]),
        (PETS, "DOG", THREE, 1),
        (PETS, "dog", {"fish": 0.5, "cat": 0.3, "dog": 0.2}, 2),
        (PETS | {"classes": 3}, "2.0", THREE, 2),
        (PETS | {"classes": ["a", "b", "B\u00e4r"]}, "Ba\u0308r", THREE, 2),
        (NUMERALS, "1", THREE, 0),
        (NUMERALS, "3", THREE, 2),
        (UNNAMED, "2", THREE, 2),
        (UNNAMED, "tabby cat", {"dog": 0.6, "tabby cat": 0.4}, 1),
        (SELECTIVE, "1", 0.3, 1),
        (SELECTIVE | {"classes": ["ham", "spam"]}, "spam", 0.3, 1),
        (TAGS, "blue | Red", THREE, [0, 2]),
        (TAGS, "blue, red", THREE, [0, 2]),
        (TAGS, '["green"]', THREE, [1]),
        (TAGS, "[0, 1, 1]", THREE, [1, 2]),
        (TAGS, "[]", THREE, []),
        (TAGS | {"classes": ["a, b", "a", "b"]}, "a, b", THREE, [0]),
        (TAGS | {"classes": 2}, "0|1", [0.5, 0.5], [0, 1]),
        (UNNAMED_TAGS, "0|1", [0.5, 0.5], [0, 1]),
        (PRICE, "-1.5e2", 3.0, -150),
    ],
)
def test_typed_answers(section, text, item, meant):
    label = parser(section).read(text)
    assert meaning(section, item, label) == meant
    assert parser(section).check(label) == label  # or its request would seem to be still open


@pytest.mark.parametrize(
    ("section", "text"),
    [
        (BINARY, "0.7"),
        (BINARY, "maybe"),
        (SPAM, "spma"),
        (SPAM, "1"),
        (INVERTED, "yes"),
        (SIGNS, "0"),
        (TAGS | {"classes": 3}, "0|1|1"),
        (UNNAMED_TAGS, "0|255|0"),
        (TAGS | {"classes": [1, 2, 3]}, "[0, 2]"),
        (PETS, "cta"),
        (PETS, "1"),
        (PETS, "cat|dog"),
        (PETS | {"classes": 3}, "3"),
        (PETS | {"classes": ["us", "US"]}, "Us"),
        (NUMERALS, "0"),
        (UNNAMED, "[1, 2]"),
        (TAGS, "red|pink"),
        (TAGS, "|"),
        (TAGS | {"classes": 20}, "1,1"),
        (PRICE, "inf"),
        (PRICE, "about 3"),
    ],
)
def test_unclear_text_is_refused(section, text):
    with pytest.raises(
        ValueError, match=r"not|neither|none of|no class|one number|repeats a class"
    ):
        parser(section).read(text)


@pytest.mark.parametrize(
    ("section", "answer", "label"),
    [
        (BINARY, np.True_, 1),
        (BINARY, False, 0),
        (BINARY, None, None),
        (BINARY, pd.NA, None),
        (SPAM, True, "spam"),
        (TAGS, pd.Series([255, 0, 255], index=[2, 1, 0]), ["red", "blue"]),
        (INVERTED, np.int64(0), "0"),
        (SHUFFLED_TAGS, np.array([1, 1, 0]), ["2", "0"]),
        (PETS, np.int64(2), "fish"),
        (SELECTIVE, True, True),
        (TAGS, {"blue", "red"}, ["red", "blue"]),
        (TAGS, np.array([False, True, False]), ["green"]),
        (UNNAMED_TAGS, np.eye(2, dtype=bool), [True, False, False, True]),
        (PRICE, np.float32(0.5), 0.5),
        ({"risk": Share(), "target_risk": 0.1}, {"share": np.float64(0.5)}, {"share": 0.5}),
    ],
)
def test_returned_answers(section, answer, label):
    assert parser(section).check(answer) == label


@pytest.mark.parametrize(
    ("section", "answer"),
    [
        (BINARY, 0.9),
        (BINARY, "I think so"),
        (PETS, "bird"),
        (PETS, True),
        (NUMERALS, 0),
        (TAGS, "red"),
        (TAGS, [0, 128, 255]),
        (TAGS, [True, False]),
        (TAGS | {"classes": 2}, np.array([0, 1])),
        (UNNAMED, ["cat"]),
        (UNNAMED, "\ud800"),
        (PRICE, float("nan")),
        ({"risk": Share(), "target_risk": 0.1}, object()),
    ],
)
def test_unusable_answers_are_refused(section, answer):
    with pytest.raises(ValueError, match="label"):
        parser(section).check(answer)


@given(
    st.permutations(range(5)), st.integers(3, 5), st.lists(st.booleans(), min_size=5, max_size=5)
)
def test_every_spelling_of_a_set_of_integer_classes_means_the_same(order, count, flags):
    classes, mask = order[:count], flags[:count]
    section, meant = TAGS | {"classes": classes}, np.flatnonzero(mask).tolist()
    tags, names = parser(section), [classes[index] for index in meant]
    masks = [[each * true for each in mask] for true in (1, 255, 1.0)]
    texts = ["|".join(map(str, names)) or "[]", *map(json.dumps, [names, mask, *masks])]
    answers = [set(names), np.array(names, int), np.array(mask), *map(np.array, masks)]
    for label in [*map(tags.read, texts), *map(tags.check, answers)]:
        assert meaning(section, np.zeros(count), label) == meant


def test_a_grey_image_is_not_taken_for_a_list_of_classes():
    with pytest.raises(ValueError, match="a mask holds only"):
        parser(UNNAMED_TAGS).check(np.array([[0, 7], [128, 255]]))


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.just(10**400) | st.floats() | st.text("01a."),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("a"), inner),
    max_leaves=6,
)
PARSERS = [*map(parser, (BINARY, SPAM, PETS, TAGS, PRICE, UNNAMED, UNNAMED_TAGS, SELECTIVE))]


@given(JSON)
def test_any_answer_gives_a_stable_label_or_a_reason(answer):
    for each in PARSERS:
        for parse, value in ((each.check, answer), (each.read, json.dumps(answer))):
            try:
                label = parse(value)
            except ValueError:  # any other error would end a bridge
                continue
            assert each.check(json.loads(json.dumps(label, allow_nan=False))) == label


def test_a_custom_risk_takes_numbers_text_and_json():
    custom = parser({"risk": Share(), "target_risk": 0.1})
    texts = ["0.25", "TRUE", "[1, 2]", "fraud"]
    assert list(map(custom.read, texts)) == [0.25, True, [1, 2], "fraud"]


@pytest.mark.parametrize(
    ("settings", "typed"),
    [
        (
            {"risk": "false_negative", "classes": ["ok", ["fraud", "abuse"]], "positive": "fraud"},
            {" Abuse": "fraud", "OK": "ok"},
        ),
        ({"risk": "false_negative"}, {"yes": 1}),
        ({"risk": "miscoverage", "classes": [["cat", "kitten"], "dog"]}, {"Kitten": "cat"}),
        ({"risk": "miscoverage"}, {"cat": "cat"}),
        (
            {"risk": "missed_labels", "classes": [["red", "pink"], "blue"]},
            {"pink|blue|red": ["red", "blue"]},
        ),
    ],
)
def test_a_teams_own_words_stand_for_a_class_or_a_skip(settings, typed):
    parser = LabelParser(ModelConfig(target_risk=0.1, skip_labels=["unsure"], **settings))
    assert {text: parser.read(text) for text in typed} == typed
    assert parser.read("Unsure") is None
    assert parser.check("unsure") is None
