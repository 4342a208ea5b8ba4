"""Status, metrics, check and reset, on a service with tracking, segments and named thresholds."""

import io
import re
from contextlib import closing
from types import SimpleNamespace

import pytest
from rich.console import Console

from rcps_ops._util.ports import free_port
from rcps_ops.config.loading import load_config
from rcps_ops.service.check.models import check_models
from rcps_ops.service.monitoring.status import read_status
from rcps_ops.service.monitoring.status_display import as_table
from tests.support.kafka import KafkaHelper
from tests.support.monitoring import HOSTILE_NAME, calibrated_events, command, models_of, scrape
from tests.support.service import Annotator, Service, write_config

RECALL = {"risk": "recall", "at_least": 0.9, "budget": 0.3}
GATE = {
    "approve": {"risk": "false_negative", "target_risk": 0.02},
    "block": {"risk": "precision", "at_least": 0.8},
}
MODELS = {
    "fraud": {"budget": 0.5, "thresholds": GATE},
    "late": RECALL | {"mode": "track", "initial_threshold": 0.3, "segments": True},
    "spam": RECALL | {"missing_labels": "exclude_skipped"},
    "warm": RECALL | {"warm_start": "validation.csv"},
}
SEGMENTS = ("de", HOSTILE_NAME)
COUNT = 3000


def first_events():
    events = calibrated_events("late", len(SEGMENTS), first=COUNT)
    return [each | {"segment": segment} for each, segment in zip(events, SEGMENTS, strict=True)]


def send_events(kafka):
    events = [
        *calibrated_events("fraud", COUNT),
        *calibrated_events("late", COUNT - len(SEGMENTS)),
        *calibrated_events("spam", COUNT, model_version=1),
    ]
    events += [each | {"model_version": 2, "score": each["score"] ** 2} for each in events[-COUNT:]]
    for each in events:
        each["segment"] = SEGMENTS[each["event_id"] % 2]
        if each["model"] == "spam" and each["event_id"] % 10 == 0:
            each["payload"] = None
    kafka.send(kafka.topics["events"], events)


@pytest.fixture(scope="module")
def scene(broker, tmp_path_factory):
    """What was seen of the service. Its state is that of after the resets."""
    directory, port = tmp_path_factory.mktemp("several"), free_port()
    rows = (f"{each['score']},{int(each['payload'])}\n" for each in calibrated_events("", 2000))
    (directory / "validation.csv").write_text("score,label\n" + "".join(rows))
    with closing(KafkaHelper(broker.properties)) as kafka:
        config = write_config(directory, kafka, MODELS, monitoring={"port": port})
        seen = SimpleNamespace(config=config, kafka=kafka)
        annotator = Annotator(kafka, lambda request: request["payload"])

        def has_settled():
            annotator.work()
            seen.models, seen.metrics = models_of(config), scrape(port)
            busy = [each for key, each in seen.models.items() if key != "warm"]
            return (
                [(each["events"], each["pending"]) for each in busy] == [(COUNT, 0)] * 4
                and {each["status"] for each in seen.models["fraud"]["thresholds"]} == {"certified"}
                and sum(seen.metrics("rcps_labels_total")) == sum(each["labels"] for each in busy)
            )

        with Service(config).wait_until_running() as service:
            # Tracking covers only the events that come after a threshold is published.
            kafka.send(kafka.topics["events"], first_events())
            service.wait_until(lambda: service.log.count(": tracking;") == 3, "first thresholds")
            send_events(kafka)
            service.wait_until(has_settled, "every label")
            seen.status = read_status(load_config(config))
            seen.resets = [
                command("reset", model, config, *options)
                for model, *options in (
                    ("late", "--segment", HOSTILE_NAME),
                    ("fraud", "--name", "block"),
                    ("late", "--segment", ""),
                    ("late",),
                )
            ]
            assert service.stop() == 0
        seen.log = service.log
        yield seen


def shown(status, most_models=None):
    console = Console(file=io.StringIO(), width=140)
    console.print(as_table(status, most_models))
    print(console.file.getvalue())  # shown when the test fails
    return console.file.getvalue()


def test_a_row_of_models_is_never_a_named_or_a_segment_threshold(scene):
    assert list(scene.models) == ["fraud", "late", "spam@1", "spam@2", "warm"]
    fraud, late = scene.models["fraud"], scene.models["late"]
    assert (fraud["threshold"], fraud["risk"], late["segment"]) == (None, None, None)
    assert [each["name"] for each in fraud["thresholds"]] == ["approve", "block"]
    assert [each["segment"] for each in late["thresholds"]] == list(SEGMENTS)
    assert scene.metrics("rcps_threshold", model="fraud") == []
    assert scene.metrics("rcps_events_total", model="fraud") == [COUNT]
    assert len(scene.metrics("rcps_threshold", model="late")) == 1
    assert len(scene.metrics("rcps_qualified_threshold", model="fraud")) == 2


def test_the_json_keeps_risks_and_the_table_speaks_as_the_user_did(scene):
    spam, text = scene.status.models[2], shown(scene.status)
    assert (spam.risk, spam.target_risk, spam.at_least) == ("false_negative_rate", 0.1, 0.9)
    low, high = spam.estimated_risk_interval
    recalls = (100 * (1 - risk) for risk in (spam.estimated_risk, high, low))
    estimate = re.escape("{:.3g}% ({:.3g}% to {:.3g}%)".format(*recalls))
    assert re.search(rf"^spam@1 .* recall >= 90% +{estimate} *$", text, re.MULTILINE)
    assert "false_negative_rate" not in text


def test_the_log_speaks_as_the_user_did(scene):
    assert "late (segment 'de'): reset. Starting generation 2" in scene.log
    assert "@@" not in scene.log
    assert re.search(r"fraud block: .* Its precision is at least 80%, with 95% conf", scene.log)
    assert "false_discovery_rate" not in scene.log


def test_tracking_shows_a_bound_that_is_rounded_to_the_safe_side(scene):
    late = scene.status.models[1]
    pattern = r"^late +recall at least (\S+)% +20\S+ \S+ +(\S+)% +95% +(\d+)$"
    bound, estimate, uncovered = map(float, re.search(pattern, shown(scene.status), re.M).groups())
    assert estimate / 100 == pytest.approx(1 - late.served_risk, abs=0.001)
    assert 0 <= 1 - late.settled_risk_bound - bound / 100 < 0.001
    assert late.covered_events + uncovered == COUNT
    assert scene.metrics("rcps_settled_risk_bound", model="late") == [late.settled_risk_bound]
    assert sum(scene.metrics("rcps_uncovered_events", model="late")) == uncovered
    (bound,) = scene.metrics("rcps_qualified_risk_bound", segment=HOSTILE_NAME)
    assert bound == pytest.approx(late.thresholds[1].risk_bound)
    assert scene.metrics("rcps_allowance_used") == [pytest.approx(late.allowance_used)]


def test_the_review_share_is_the_share_of_uniform_scores_between_the_thresholds(scene):
    fraud = scene.status.models[0]
    (band,), (approve, block) = fraud.bands, fraud.thresholds
    assert band.review_share == pytest.approx(block.threshold - approve.threshold, abs=0.06)
    assert re.search(r"^fraud +[\d.]+% +none found", shown(scene.status), re.MULTILINE)
    assert len(scene.metrics("rcps_review_share", model="fraud")) == 1


def test_versions_that_rank_events_alike_cost_about_the_same(scene):
    costs = re.findall(
        r"^spam@\d +recall >= 90% +(\S+)% \((\S+)% to (\S+)%\) of events flagged",
        shown(scene.status),
        re.M,
    )
    # With uniform, calibrated scores, a recall of 0.9 flags 1 − √0.1 of the events.
    assert [float(cost) for cost, _, _ in costs] == pytest.approx([68.4, 68.4], abs=12)
    assert all(float(low) < float(cost) < float(high) for cost, low, high in costs)


def test_the_share_left_out_is_given(scene):
    spam = scene.models["spam@1"]
    assert spam["excluded_share"] == pytest.approx(0.1, abs=0.05)
    assert spam["why"][-1]["reason"] == "answered_only"
    assert "cover answered events only" in shown(scene.status)
    assert scene.metrics("rcps_excluded_requests", version="1") == [spam["given_up"]]


def test_a_warm_start_is_shown_before_the_first_event(scene):
    assert (scene.models["warm"]["status"], scene.models["warm"]["events"]) == ("certified", 0)


def test_a_segment_stays_text(scene):
    for text in (shown(scene.status), scene.log, scene.resets[0].out):
        assert "\x1b" not in text
    assert repr(HOSTILE_NAME) in scene.log
    assert repr(HOSTILE_NAME) in command("status", scene.config).out


def test_of_many_models_those_in_trouble_are_shown_and_a_pattern_selects(scene):
    text = shown(scene.status, most_models=1)
    assert "1 of 5 models need attention" in text
    assert "\nwarm " in text
    assert "spam" not in text
    for pattern, keys in (("spam", ["spam@1", "spam@2"]), ("*@2", ["spam@2"])):
        assert [each.key for each in read_status(load_config(scene.config), pattern).models] == keys
    result = command("status", scene.config, "--model", "ham")
    assert result.code == 2
    assert "no model matches 'ham': there are fraud, late" in result.err


def test_a_reset_covers_the_thresholds_that_it_names(scene):
    hostile = f"late (segment {HOSTILE_NAME!r})"
    assert [dict(re.findall(r"(.*): generation (\d)", each.out)) for each in scene.resets] == [
        {hostile: "2"},
        {"fraud block": "2"},
        {"late": "2"},
        {"late": "3", "late (segment 'de')": "2", hostile: "3"},
    ]
    assert [each["generation"] for each in models_of(scene.config)["fraud"]["thresholds"]] == [1, 2]
    text = shown(read_status(load_config(scene.config)))
    assert re.search(r"^late +none yet +- +n/a ", text, re.MULTILINE)


def edited(scene, **models):
    directory = scene.config.parent
    state = {"dir": str(directory / "state")}
    models = MODELS | {"warm": RECALL} | models
    kept = {name: model for name, model in models.items() if model is not None}
    return write_config(directory / "edited", scene.kafka, kept, state=state)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fraud", "--name", "blok"], "no threshold named 'blok', only 'approve', 'block'"),
        (["late", "--segment", "fr"], "no threshold for the segment 'fr', only 'de'\n"),
        (["late", "--segment", HOSTILE_NAME], "nothing to reset"),
    ],
)
def test_a_reset_of_what_is_not_served_says_what_is(scene, arguments, message):
    config = edited(scene, late=MODELS["late"] | {"segments": ["de"]})
    result = command("reset", arguments[0], config, *arguments[1:])
    assert result.code == 1
    assert message in result.err


def findings(config, subject):
    return [each for each in check_models(load_config(config)) if each.subject.startswith(subject)]


def test_check_counts_the_labels_that_an_edit_throws_away(scene):
    harmless = edited(scene, spam=MODELS["spam"] | {"budget": 0.1})
    assert [each.verdict for each in findings(harmless, "evidence")] == ["ok"]

    first, second = findings(edited(scene, spam=MODELS["spam"] | {"at_least": 0.8}), "evidence")
    assert (first.verdict, second.subject) == ("warn", "evidence of spam@2")
    assert f"throws away {scene.models['spam@1']['labels']:,} labels of spam@1" in first.text

    renamed = {"budget": 0.5, "thresholds": {"allow": GATE["approve"], "block": GATE["block"]}}
    (removed,) = findings(edited(scene, fraud=renamed), "evidence")
    labels = scene.models["fraud"]["thresholds"][0]["generation_labels"]
    assert "no longer has" in removed.text
    assert f"{labels:,} labels of fraud approve" in removed.text


def test_check_names_a_stored_model_that_an_edit_leaves_out(scene):
    (finding,) = findings(edited(scene, warm=None), "evidence")
    assert (finding.verdict, finding.text[:27]) == ("warn", "no section matches warm any")


def test_status_says_when_no_further_segment_is_admitted(scene):
    for most in (len(SEGMENTS), len(SEGMENTS) + 1):
        late = models_of(edited(scene, late=MODELS["late"] | {"max_segments": most}))["late"]
        assert (late["why"][-1]["reason"] == "segment_limit") == (most == len(SEGMENTS))


@pytest.mark.parametrize(("name", "at_least"), [("block", 0.7), ("renamed", 0.8)])
def test_an_edit_to_one_named_threshold_hides_that_one_alone(scene, name, at_least):
    gate = {"approve": GATE["approve"], name: GATE["block"] | {"at_least": at_least}}
    approve, block = models_of(edited(scene, fraud={"thresholds": gate}))["fraud"]["thresholds"]
    assert (approve["status"], block["threshold"]) == ("certified", None)
    assert block["why"][0]["reason"] == "config_changed"


def test_check_warns_of_a_segment_that_no_row_of_a_warm_start_has(scene):
    path = scene.config.with_name("segments.csv")
    path.write_text("score,label,segment\n0.9,1,de\n0.1,0,de\n")
    warm = RECALL | {"warm_start": str(path), "segments": ["de", "fr"]}
    first, _ = findings(edited(scene, warm=warm), "warm start")
    assert (first.verdict, "'fr'" in first.text) == ("warn", True)


def test_check_reads_each_warm_start_file(scene):
    (good,) = findings(scene.config, "warm start")
    threshold = scene.models["warm"]["threshold"]
    assert f"2,000 rows, from which a new model starts at threshold {threshold} (cert" in good.text
    files = {"1": str(scene.config.with_name("validation.csv")), "2": "absent.csv"}
    good, bad = findings(edited(scene, warm=RECALL | {"warm_start": files}), "warm start")
    assert (good.verdict, bad.verdict, bad.subject) == ("ok", "FAIL", "warm start of warm@2")
    result = command("check", edited(scene, warm=RECALL | {"warm_start": files}))
    assert result.code == 1
    assert re.search(r"^FAIL  warm start of warm@2: .*absent\.csv", result.out, re.MULTILINE)


@pytest.mark.parametrize(
    ("name", "settings", "words"),
    [
        ("warm", {}, "this generation has had a warm start"),
        ("spam", {}, "a file is evidence for one version only"),
        ("new", {"at_least": 0.9999}, "starts at threshold 0 (uncertified)"),
    ],
)
def test_check_warns_of_a_warm_start_that_would_do_nothing(scene, tmp_path, name, settings, words):
    rows = (f"{at / 300},{at % 2}\n" for at in range(300))
    (tmp_path / "new.csv").write_text("score,label\n" + "".join(rows))
    model = MODELS.get(name, RECALL) | settings | {"warm_start": str(tmp_path / "new.csv")}
    last = findings(edited(scene, **{name: model}), "warm start")[-1]
    assert last.verdict == "warn"
    assert words in last.text


@pytest.mark.parametrize(
    ("settings", "warnings"), [({}, 1), ({"budget": 1}, 1), ({"policy": "all"}, 0)]
)
def test_check_says_when_outcomes_that_come_by_themselves_go_unused(scene, settings, warnings):
    config = edited(scene, new=RECALL | {"publish_requests": False} | settings)
    assert len(findings(config, "budget of new")) == warnings


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        # With segments, the overall threshold has half of the budget, so its excess doubles.
        ({"budget": "100/hour"}, "Over any given week, the served risk is at most 2.43%"),
        ({"budget": 0.05}, "500,000 events, the served risk is at most 2.24%"),
        ({"budget": 0.05, "segments": True}, "500,000 events, the served risk is at most 2.47%"),
    ],
)
def test_check_says_what_the_allowance_means(scene, settings, words):
    model = {"risk": "false_positive", "target_risk": 0.02, "mode": "track"} | settings
    (finding,) = findings(edited(scene, new=model), "allowance of new")
    assert words in finding.text
