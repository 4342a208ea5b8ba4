"""The decoder works on columns of many events. Each event must fare as it would alone."""

import json
from collections import defaultdict

import numpy as np
import pytest
from confluent_kafka import Message

from rcps_ops import make_risk
from rcps_ops.config.models import ModelConfig
from rcps_ops.config.sections import Limits
from rcps_ops.dataflow.context import OperatorContext
from rcps_ops.dataflow.decode.events import EventDecoder
from rcps_ops.dataflow.decode.records import Records
from rcps_ops.messages import DeadLetter
from tests.dataflow.test_operator import MODELS
from tests.io.serialization.records import EVENTS, codec_with, record, refusal

FORMS = [
    {"model": "flag-a", "score": 0.25},
    {"model": "flag-a", "model_version": 7, "score": 0.5},
    {"model": "flag-a", "model_version": "7", "score": 1},
    {"model": "flag-a@7", "score": 0.5},
    {"model": "flag-b", "score": 1.5},
    {"model": "flag-b"},
    {"model": "unknown", "score": 0.5},
    {"model": "sets", "scores": [0.5, 0.5], "features": [1, 2]},
    {"model": "sets", "scores": [0.2, 0.3, 0.5]},
    {"model": "sets", "scores": {"cat": 0.6}},
    {"model": "sets", "scores": []},
    {"model": "price", "prediction": 3},
    {"model": "price", "lower": 1, "upper": 4},
    {"model": "price", "prediction": "three"},
]


def outcomes(batches):
    decoder = EventDecoder(
        {name: ModelConfig(**model) for name, model in MODELS.items()}, OperatorContext()
    )
    taken, refused = defaultdict(list), {}
    for batch in batches:
        for outcome in decoder(batch):
            if isinstance(outcome, DeadLetter):
                refused[outcome.value_base64] = outcome.reason
            elif isinstance(outcome, tuple):
                key, checked = outcome
                nothing = [None] * len(checked.batch.ids)
                columns = [nothing if each is None else each.tolist() for each in checked.batch[:5]]
                taken[key] += zip(*columns, strict=True)
    return taken, refused


@pytest.mark.parametrize("run_length", [1, 700])
def test_a_mixed_batch_gives_what_its_events_give_one_by_one(run_length):
    rng = np.random.default_rng(0)
    forms = np.resize(rng.permutation(len(FORMS)).repeat(run_length), 700 * len(FORMS))
    events = [FORMS[form] | {"event_id": at, "payload": [at]} for at, form in enumerate(forms)]
    taken, refused = outcomes([events])
    assert (taken, refused) == outcomes([event] for event in events)
    assert taken.keys() == {"flag-a", "flag-a@7", "sets", "price"}
    assert len(refused) == 6 * 700


def decode(events, host=None, **settings):
    """The batches by key and the dead letters' reasons. Only the model `m` has the settings."""
    common = {"risk": "false_positive", "target_risk": 0.1}
    models = {"m": ModelConfig(**common | settings), "other": ModelConfig(**common)}
    outputs = list(EventDecoder(models, host or OperatorContext())(events))
    batches = {each[0]: each[1].batch for each in outputs if isinstance(each, tuple)}
    return batches, [each.reason for each in outputs if isinstance(each, DeadLetter)]


def event(model="m", **fields):
    return {"model": model, "event_id": "e", "score": 0.5} | fields


def test_an_event_with_an_unusable_segment_counts_without_one():
    segments = ["de", 7, 7.0, None, "", "x" * 129, {"a": 1}, [1]]
    events = [event("other", segment="de"), *(event(segment=each) for each in segments)]
    batches, refused = decode(events, segments=True)
    assert not refused
    assert batches["m"].segments.tolist() == ["de", "7", "7", *[None] * 5]
    assert batches["other"].segments is None


@pytest.mark.parametrize("mode", ["certify", "track"])
def test_a_model_gets_served_thresholds_and_timestamps(mode):
    first = json.dumps(event(served_threshold=0.25)).encode()
    events = [
        Records([Message(value=first, timestamp=(1, 1500))]),
        event(score=7),
        event("other", served_threshold=0.1),
        event(served_thresholds={"block": 0.75}),
    ]
    batches, refused = decode(events, mode=mode)
    assert len(refused) == 1
    expected = {None: [0.25, np.nan], "block": [np.nan, 0.75]}
    np.testing.assert_equal(batches["m"].served_thresholds, expected)
    np.testing.assert_equal(batches["m"].timestamps, [1.5, np.nan])
    assert batches["other"].served_thresholds[None].tolist() == [0.1]


def test_in_certify_an_unusable_served_threshold_counts_as_unstated():
    unusable = event(served_threshold="high", served_thresholds={"block": "high"})
    batches, refused = decode([unusable, event(served_threshold=1, served_thresholds={"block": 1})])
    assert not refused
    np.testing.assert_equal(
        batches["m"].served_thresholds, {None: [np.nan, 1], "block": [np.nan, 1]}
    )


BAD_WEIGHTS = [
    (None, "each event needs a weight"),
    (-0.5, "not be negative"),
    (-1, "not be negative"),
    (float("nan"), "finite"),
    (float("inf"), "finite"),
    (10**400, "finite"),
    (True, "valid number"),
    ("heavy", "valid number"),
    ({"kg": 2}, "valid number"),
    ([1, 2], "not a list of 2"),
]


@pytest.mark.parametrize(("weight", "reason"), BAD_WEIGHTS, ids=range(len(BAD_WEIGHTS)))
def test_a_bad_weight_refuses_an_event_only_if_its_model_has_max_weight(weight, reason):
    events = [
        event(weight=0),
        event(weight=weight),
        event("other", weight=weight),
        event(weight=70),
    ]
    batches, (refused,) = decode(list(map(json.dumps, events)), max_weight=10)
    assert refused.startswith("weight: ")
    assert reason in refused
    assert batches["m"].weights.tolist() == [0, 70]
    assert len(batches["other"].ids) == 1
    assert batches["other"].weights is None


def test_a_weight_is_read_as_any_number_is():
    weights = [2, 2.5, "12.50", [3]]
    batches, _ = decode([event(weight=each) for each in weights], max_weight=10)
    assert batches["m"].weights.tolist() == [2, 2.5, 12.5, 3]


def test_only_a_true_boolean_marks_an_event_as_reviewed():
    marks = [True, False, None, 1, "true", "2024-05-01", {"by": "ann"}, [True]]
    batches, refused = decode([*(event(reviewed=each) for each in marks), event("other")])
    assert not refused
    assert batches["m"].reviewed.tolist() == [True, *[False] * 7]
    assert batches["other"].reviewed is None


@pytest.mark.parametrize("is_alone", [True, False])
def test_a_mapping_gives_weights_and_reads_the_spellings_of_a_mark(is_alone):
    fields = {"weight": "value.order.amount", "reviewed": "value.queued"}
    host = OperatorContext(codec=codec_with({EVENTS: {"fields": fields}}))
    marks = {True: True, "True": True, "1": True, "yes": True, False: False, "later": False}
    records = [record(event(order={"amount": 4}, queued=each)) for each in marks]
    records += [record(event(order={"amount": 4})), record(event(order={}))]
    found = []
    reasons = []
    for block in [[each] for each in records] if is_alone else [records]:
        batches, refused = decode([Records(block)], host, max_weight=10)
        reasons += refused
        for batch in batches.values():
            assert set(batch.weights) == {4}
            found += [False] if batch.reviewed is None else batch.reviewed.tolist()
    assert found == [*marks.values(), False]
    assert reasons == ["weight: the record has nothing at value.order.amount"]


def test_a_version_that_looks_like_a_qualified_model_is_refused():
    batches, refused = decode([event(model_version="@block/de")])
    assert not batches
    assert refused == ["the model_version '@block/de' starts with an @: remove the @"]


@pytest.mark.parametrize(
    "unused",
    [
        {"prediction": "fraud"},
        {"features": [1, float("nan")]},
        {"features": {"age": 3}},
        {"features": [0] * 51},
        {"scores": "none"},
        {"scores": [0] * 51},
        {"scale": [], "lower": {}},
        {"served_threshold": "high", "served_thresholds": 1},
        {"weight": "2 kg", "reviewed": {"by": "cut \ud83d"}},
    ],
)
def test_a_field_that_the_model_does_not_use_never_refuses_an_event(unused):
    batches, refused = decode([event(**unused)], OperatorContext(limits=Limits(max_classes=50)))
    assert not refused
    assert (batches["m"].items.tolist(), batches["m"].features) == ([0.5], None)


@pytest.mark.parametrize(
    ("settings", "fields", "reason"),
    [
        ({}, {"score": "high", "prediction": 1}, "score: Input should be a valid number"),
        ({"mode": "track"}, {"served_threshold": "high"}, "served_threshold: Input"),
        ({"risk": "selective_error"}, {"scores": [0.5, None]}, "scores[1]"),
        ({"risk": "miscoverage"}, {"scores": [0] * 51}, "limits.max_classes"),
        ({"risk": "miscoverage"}, {"scores": [[0.1, 0.9]] * 3}, "split the record with [*]"),
        ({"risk": "interval_miscoverage"}, {"prediction": 1, "scale": "wide"}, "scale: Input"),
        ({"risk": "interval_miscoverage"}, {"prediction": 1, "lower": 0}, "go together"),
        ({"risk": "interval_miscoverage"}, {"prediction": 1, "lower": 0, "upper": "x"}, "upper:"),
    ],
)
def test_a_bad_field_that_the_model_uses_is_never_replaced_by_another(settings, fields, reason):
    host = OperatorContext(limits=Limits(max_classes=50))
    batches, (refused,) = decode([event(**fields), event("other")], host, **settings)
    assert list(batches) == ["other"]
    assert reason in refused


def test_an_object_with_half_a_surrogate_pair_in_its_payload_is_taken():
    cut = event(payload="cut \ud83d")
    batches, _ = decode([cut, json.dumps(cut, ensure_ascii=False)])
    assert batches["m"].payloads.tolist() == ["cut \ufffd"] * 2


def test_a_small_record_cannot_bring_a_large_payload():
    codec = codec_with({EVENTS: {"fields": {"payload": "header.big"}}})

    def reason(size):
        sent = record(event("fraud"), headers=[("big", b"x" * size)])
        return refusal(codec, sent, max_payload_bytes=1000)

    assert reason(998) is None
    assert "payload has 1001 bytes" in reason(999)


def test_split_events_keep_their_record_which_gets_one_dead_letter():
    codec = codec_with({EVENTS: {"fields": {"scores": "value.rows[*]"}}})
    good, bad = [0.5, 0.5], [7, 7]
    records = Records(
        record({"model": "m", "event_id": name, "rows": rows})
        for name, rows in {"a": [good, bad, good, bad], "b": [], "c": [good]}.items()
    )
    models = {"m": ModelConfig(risk="miscoverage", target_risk=0.1)}
    letter, _, (_, checked) = EventDecoder(models, OperatorContext(codec=codec))([records])
    assert letter.reason.startswith("event a:1: ")
    assert letter.reason.endswith("(and 1 more of its rows)")
    assert checked.batch.ids.tolist() == ["a:0", "a:2", "c:0"]
    assert list(map(id, checked.records)) == [id(records[index]) for index in (0, 0, 2)]


def test_models_that_differ_in_how_they_read_are_not_checked_together():
    batches, refused = decode([event(score=7), event("other", score=7)], logits=True)
    assert (list(batches), len(refused)) == (["m"], 1)


def test_nested_scores_are_an_image_unless_they_are_two_for_each_class():
    image, pairs = [[0.1, 0.2], [0.7, 0.9], [0.3, 0.3]], [[0.1, 0.9], [0.7, 0.3], [0.5, 0.5]]
    batches, (refused,) = decode([event(scores=image), event(scores=pairs)], risk="missed_labels")
    assert batches["m"].readable == [image]
    assert "two scores for each class" in refused


def test_optional_columns_stay_with_their_events_across_blocks():
    blocks = [
        [event("other", served_threshold="unused", segment="de")],
        [event(segment="fr"), event(score=7, segment="refused")],
        [event(served_threshold=0.25), event("other", served_thresholds=1)],
        [event(segment=7, served_thresholds={"block": 0.75}), event(served_threshold=0.5)],
    ]
    records = [
        Records(
            Message(value=json.dumps(each).encode(), timestamp=(1, 1000 * at)) for each in block
        )
        for at, block in enumerate(blocks)
    ]
    batch = decode(records, mode="track", segments=True)[0]["m"]
    assert batch.segments.tolist() == ["fr", None, "7", None]
    assert batch.timestamps.tolist() == [1, 2, 3, 3]
    expected = {None: [np.nan, 0.25, np.nan, 0.5], "block": [np.nan, np.nan, 0.75, np.nan]}
    np.testing.assert_equal(batch.served_thresholds, expected)


TOXICITY = {"classes": ["ok", "toxic"], "positive": "toxic"}


def pipeline(**scores):
    """As a text pipeline answers, with the likeliest class first."""
    ranked = sorted(scores, key=scores.get, reverse=True)
    return [{"label": name, "score": scores[name]} for name in ranked]


@pytest.mark.parametrize(
    "fields",
    [{"scores": "value.out"}, {"score": "value.out"}, {"score": "value.out.toxic"}],
    ids=str,
)
def test_a_binary_model_gets_the_positive_score_and_never_the_top_confidence(fields):
    host = OperatorContext(codec=codec_with({EVENTS: {"fields": fields}}))
    outputs = [pipeline(ok=0.75, toxic=0.25), [pipeline(ok=0.125, toxic=0.875)]]
    outputs += [pipeline(ok=0.75), pipeline(toxic=0.875)]
    records = Records(record(event(out=each)) for each in outputs)
    batches, refused = decode([records], host, **TOXICITY)
    assert batches["m"].items.tolist() == [0.25, 0.875]
    assert len(refused) == 2
    assert all("top_k=None" in reason for reason in refused)


def test_scores_by_class_are_read_as_the_library_reads_them():
    outputs = [pipeline(hate=0.5, spam=0.25), {"hate": 0.5, "illicit": None}]
    outputs += [[{"label": 3, "score": 0.5}, {"label": 4, "score": None}]]
    outputs += [{"sequence": "Hi", "labels": ["hate"], "scores": [0.5]}]
    batches, refused = decode([event(scores=each) for each in outputs], risk="missed_labels")
    assert not refused
    assert batches["m"].readable == make_risk("missed_labels", 0.1).convert_scores(outputs)


@pytest.mark.parametrize(
    ("scores", "reason"),
    [
        (pipeline(a=0.5) * 2, "name each class once"),
        ([*pipeline(a=0.5), 0.5], 'needs a "label"'),
        ({"labels": [["a"]], "scores": [0.5]}, "scores: "),
        ({"label": 1, "score": 0.5}, "one class with its score"),
    ],
)
def test_unclear_scores_by_class_are_refused(scores, reason):
    batches, (refused,) = decode([event(scores=scores)], risk="miscoverage")
    assert not batches
    assert reason in refused


@pytest.mark.parametrize(("ok_score", "warnings"), [(0.9, 1), (0.1, 0)])
def test_a_mapping_to_the_top_confidence_gets_a_warning(ok_score, warnings):
    codec = codec_with({EVENTS: {"fields": {"score": "value.out.score"}}})
    outputs = [*pipeline(ok=ok_score), *pipeline(toxic=0.8)]
    records = [record(event(out=each)) for each in outputs]
    assert len(list(codec.mapping_warnings(EVENTS, records))) == warnings


def test_a_record_may_be_just_a_pipelines_output():
    topic = {"fields": {"model": "key", "event_id": "key", "scores": "value"}}
    host = OperatorContext(codec=codec_with({EVENTS: topic}))
    records = Records([record(pipeline(cat=0.5), key=b"m")])
    batches, _ = decode([records], host, risk="miscoverage")
    assert batches["m"].readable == [{"cat": 0.5}]
