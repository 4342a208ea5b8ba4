"""Reviews, corrections, weights, limits and pins, as status, the page and the metrics show them."""

import io
import re
import time

import numpy as np
import pytest
from rich.console import Console

from rcps_ops.core.proof.control.restraint import Pin
from rcps_ops.core.proof.sampling.randomization import text_keys
from rcps_ops.core.state.packing import pack, unpack
from rcps_ops.dataflow.processor.history import COLUMNS, History, promise_start
from rcps_ops.dataflow.processor.inputs import CheckedEvents, EventBatch
from rcps_ops.dataflow.processor.model_processor import ModelProcessor
from rcps_ops.dataflow.state.recovery_store import STORE
from rcps_ops.messages import LabelRequest
from rcps_ops.presentation.wording import time_text
from rcps_ops.service.check.models import check_models
from rcps_ops.service.monitoring.metrics import model_metrics
from rcps_ops.service.monitoring.page import render_page
from rcps_ops.service.monitoring.shown import as_shown
from rcps_ops.service.monitoring.status import ServiceStatus, _model_status, as_json, read_status
from rcps_ops.service.monitoring.status_display import as_table
from tests.service.monitoring.page.support import config_of
from tests.service.monitoring.page.test_content import plotted, text_of
from tests.support.processors import answer

RECALL = {"risk": "recall", "at_least": 0.9, "budget": 0.3}
BATCH = 1000
MODES = pytest.mark.parametrize("mode", ["certify", "track"])


class Team:
    """Scores are uniform and calibrated, so flagging a share s has a recall of 1 − (1 − s)²."""

    def __init__(self, key="m", **settings):
        self.config = config_of({"*": RECALL | settings})
        self.model = self.config.models["*"]
        self.processor = ModelProcessor(key, self.model, self.config.limits)
        self.rng = np.random.default_rng(0)
        self.now = time.time()
        self.truths = []
        self.answered = []

    def work(self, batches, *, scale=lambda scores: scores, answers=lambda truth: True, weigh=None):
        """One batch a minute. Moderators review the top tenth, if the model says so."""
        for _ in range(batches):
            self.now += 60
            first = len(self.truths)
            scores = self.rng.random(BATCH)
            self.truths += (self.rng.random(BATCH) < scores).tolist()
            ids = [str(at) for at in range(first, first + BATCH)]
            nothing = np.full(BATCH, None)
            batch = EventBatch(
                scale(scores), text_keys(ids), np.array(ids, object), nothing, nothing
            )
            if self.model.max_weight:
                usual = self.rng.choice([10.0, 200.0], BATCH, p=[0.9, 0.1])
                batch = batch._replace(weights=usual if weigh is None else weigh(scores))
            due = []
            if self.model.reviewed:
                batch = batch._replace(reviewed=scores > 0.9)
                due = (first + np.flatnonzero(scores > 0.9)).tolist()
            outputs = self.processor.on_events(CheckedEvents(batch), self.now)
            due += [int(each.event_id) for each in outputs if isinstance(each, LabelRequest)]
            due = [at for at in due if answers(self.truths[at])]
            self.answered += due
            self.processor.on_labels([answer(at, self.truths[at]) for at in due], self.now)
            self.checkpoint()
        return self

    def checkpoint(self):
        self.processor.expire(self.now)
        self.processor.group.on_checkpoint_complete(self.processor.group.on_snapshot())
        self.processor.emit_thresholds(self.now)
        self.reports = self.processor.reports(self.now)

    def overturn(self, count):
        labels = [answer(at, not self.truths[at]) for at in self.answered[-count:]]
        self.processor.on_labels(labels, self.now)
        self.checkpoint()

    def pin(self, pin):
        next(iter(self.processor.group)).pin(pin)
        self.checkpoint()

    @property
    def status(self):
        state = unpack(pack(self.processor.snapshot()))
        return _model_status(self.processor.key, state, self.model, self.config, self.now)

    @property
    def why(self):
        return dict(self.status.why)

    def table(self, width=1000):
        console = Console(file=io.StringIO(), width=width)
        console.print(as_table(ServiceStatus(True, 0, [self.status])))
        return console.file.getvalue()

    def page(self, query="model=m"):
        reports = {each.update.key: each for each in self.reports}
        html = render_page(self.config, reports, None, query, self.now)[1].decode()
        return re.search("<main>.*</main>", html, re.DOTALL)[0]

    def metric(self, name, **labels):
        shown = [as_shown(each, self.model) for each in self.reports]
        return [
            sample.value
            for family in model_metrics(shown, self.now, 300)
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]

    def shows_everywhere(self, reason, status):
        detail = self.why[reason]
        assert self.metric("rcps_why", reason=reason) == [1]
        assert detail in self.table()
        assert re.search(rf"^m +{status} ", self.table(), re.MULTILINE)
        for html in (self.page(), self.page("")):
            assert detail in text_of(html)
            assert f">{status.lower()}<" in html
            assert not re.search("good|warming up|>certified|>tracking", html)
        return detail


@MODES
def test_many_contradictions_are_a_fault_and_one_is_only_counted(mode):
    team = Team(mode=mode).work(8)
    team.overturn(1)
    assert (team.status.contradictions, "contradictions" in team.why) == (1, False)
    team.overturn(200)
    assert "corrections = true" in team.shows_everywhere("contradictions", "FAULT")
    assert team.metric("rcps_contradictions_total") == [200]
    assert "confidence" not in text_of(team.page())
    assert re.search("^m +in doubt ", team.table(), re.MULTILINE)


def test_free_paid_provisional_and_corrected_labels_are_told_apart():
    team = Team(reviewed="flagged", corrections=True, initial_threshold=0.9).work(3)
    team.overturn(7)
    status = team.status
    assert status.labels == status.requests > 0
    assert status.labels + status.reviewed_labels == status.provisional_labels == len(team.answered)
    assert (status.corrections, status.contradictions) == (7, 0)
    assert team.metric("rcps_reviewed_labels_total") == [status.reviewed_labels]
    assert f"{status.reviewed_labels} free labels from reviews · 7 corrections" in team.page()
    assert re.search(rf"^m +{status.reviewed_labels} +[\d,]+ +7 +0", team.table(), re.MULTILINE)
    assert "only once it is final, 24 h after" in team.why["collecting"]


def test_silence_is_normal_for_negatives_until_it_outlasts_the_deadline():
    team = Team(missing_labels="negative", label_timeout="10m")
    assert list(team.work(9, answers=lambda truth: False).why) == ["collecting"]
    assert "positives are still" in team.work(8, answers=lambda truth: False).why["no_answers"]
    assert "no_answers" not in team.work(1, answers=bool).why
    assert team.status.timed_out == 0


def test_answers_that_are_all_positive_bring_the_advice_to_count_silence_as_negative():
    team = Team(label_timeout="1m").work(5, answers=bool)
    assert 'missing_labels = "negative"' in team.why["missing_labels"]


@MODES
@pytest.mark.parametrize("is_reversed", [False, True])
def test_a_tight_limit_says_what_is_achieved_and_what_the_target_would_take(mode, is_reversed):
    team = Team(mode=mode, max_flagged_share="30%", lower_is_positive=is_reversed)
    team.work(12, scale=lambda scores: 1 - scores if is_reversed else scores)
    detail = team.shows_everywhere("limit_too_tight", "LIMITED")
    figures = re.search(r"recall is about (\S+)%; 90% would need (\S+)% flagged", detail).groups()
    assert list(map(float, figures)) == pytest.approx([51, 68.4], abs=8)
    assert team.status.flagged_share == pytest.approx(0.29, abs=0.025)
    assert (team.status.status, team.status.limit) == ("held", None)
    assert team.metric("rcps_status") == [0, 0, 0, 0, 1]
    assert team.metric("rcps_allowance_used") == []


def test_with_weights_a_limit_is_explained_in_events_and_in_weight():
    team = Team(mode="track", max_flagged_share="20%", max_weight=1)
    team.work(12, weigh=lambda scores: scores)
    # A threshold t flags 1 − t of the events and 1 − t² of the weight. Its recall is 1 − t³.
    detail = team.shows_everywhere("limit_too_tight", "LIMITED")
    needed = re.search(r"would need (\S+)% flagged \((\S+)% of the weight", detail).groups()
    assert list(map(float, needed)) == pytest.approx([53.6, 78.5], abs=8)
    in_table = re.search(r"(\S+)%, (\S+)% of weight", team.table()).groups()
    assert list(map(float, in_table)) == pytest.approx([20, 36], abs=4)
    assert "{}% flagged ({}% of the weight)".format(*in_table) in text_of(team.page())
    assert team.metric("rcps_flagged_share") == [team.status.flagged_share]
    assert team.status.flagged_share_at_target == pytest.approx(float(needed[0]) / 100, abs=0.001)


def test_a_limit_is_not_blamed_before_any_label():
    team = Team(max_flagged_share="30%").work(1, answers=lambda truth: False)
    assert "do not yet tell its recall" in team.shows_everywhere("limited", "LIMITED")


def test_a_limit_that_only_adds_caution_keeps_the_guarantee():
    team = Team(threshold_range=[0, 0.1]).work(8)
    assert (team.status.status, "cautious_limit" in team.why) == ("certified", True)


@MODES
def test_a_pin_shows_its_reason_as_text_and_a_release_dates_the_promise(mode):
    team = Team(mode=mode).work(5)
    team.pin(Pin(0.25, "[bold]<b>audit\x1b[2J"))
    assert r'"[bold]<b>audit\x1b[2J"' in team.work(3).shows_everywhere("pinned", "PINNED")
    assert "<b>" not in team.page()
    change = team.status.changes[-1]
    assert (change.threshold, "pinned" in change.reason) == (0.25, True)
    for text in (team.table(), text_of(team.page())):
        assert re.search(rf"{time_text(change.time)}.* to 0.25.? An operator pinned", text)
    assert "\x1b" not in team.table() + as_json(ServiceStatus(True, 0, [team.status]))
    team.now += 5
    team.pin(None)
    promise = f"anew at {time_text(team.now)}"
    team.work(2)
    assert "pinned or limited" in team.page()
    for text in (team.table(), text_of(team.page())):
        assert "suspended" not in text
        assert (promise in text and "the 2,000 events since" in text) == (mode == "track")


@pytest.mark.parametrize(
    ("settings", "is_sign_of_life"),
    [
        ({"initial_threshold": 0.9}, False),
        ({"initial_threshold": 0.9, "missing_labels": "negative"}, True),
        ({}, True),  # At the safe end every event is reviewed, and no annotator is asked.
    ],
)
def test_a_free_label_does_not_hide_that_the_annotators_have_stopped(settings, is_sign_of_life):
    team = Team(reviewed="flagged", **settings).work(1, answers=lambda truth: False)
    scores = np.random.default_rng(0).random(BATCH)
    team.processor.on_labels([answer(scores.argmax(), True)], team.now)
    team.checkpoint()
    counters = team.reports[0].counters
    assert (counters.labels, counters.reviewed_labels) == (0, 1)
    assert counters.last_label_at == (team.now if is_sign_of_life else 0)


def test_weighted_figures_say_so_and_the_limit_is_over_a_total_weight():
    team = Team(mode="track", max_weight=100, budget=0.1).work(12)
    status = team.status
    # The mean weight is 29, of which 19 lies within max_weight.
    assert status.cut_weight_share == pytest.approx(10 / 29, abs=0.02)
    labels = 0.1 * status.limit.weight / 19
    assert status.limit.risk_limit - 0.1 == pytest.approx(
        status.allowance / (0.5 * labels), rel=0.3
    )
    for text in (team.table(), text_of(team.page()), text_of(team.page(""))):
        assert not re.search(r"(?<![wW]eighted[ _])[rR]ecall", text)
        assert not re.search(r"% flagged(?! \(\S+ of the weight)", text)
    assert f"total weight of {status.limit.weight:,.0f}" in team.table()


@pytest.mark.parametrize(
    ("settings", "scale", "reason", "remedy"),
    [
        ({"logits": True}, lambda scores: 99 * scores, "grid_problem", "score_range"),
        ({}, lambda scores: 1 - scores, "ranking_problem", "lower_is_positive"),
    ],
)
def test_unsuitable_scores_are_a_fault_and_check_finds_them_in_a_warm_start(
    settings, scale, reason, remedy, tmp_path
):
    team = Team(**settings).work(8, scale=scale)
    assert remedy in team.shows_everywhere(reason, "FAULT")
    assert "improve the model" not in team.table()
    scores = team.rng.random(3000)
    rows = np.column_stack([scale(scores), team.rng.random(3000) < scores])
    path = tmp_path / "sample.csv"
    np.savetxt(path, rows, "%g", ",", header="score,label", comments="")
    findings = check_models(config_of({"m": RECALL | settings | {"warm_start": path}}))
    assert any(remedy in text for level, _, text in findings if level == "warn")


@pytest.mark.parametrize(
    ("settings", "level", "figure"),
    [
        ({"budget": "100/day"}, "ok", "6,000 requests"),
        ({"budget": "200/day"}, "warn", "12,000 requests"),
        ({"budget": 0.05}, "warn", "3,333 events a day"),
        ({"budget": 0.05, "max_pending": 3_000_000}, "ok", "1,000,000 events a day"),
    ],
)
def test_check_weighs_max_pending_against_negatives_that_stay_open(settings, level, figure):
    negative = {"missing_labels": "negative", "label_timeout": "60d"}
    [(found, _, text)] = check_models(config_of({"m": RECALL | negative | settings}))
    assert (found, figure in text) == (level, True)


def test_check_reads_a_file_once_though_two_versions_and_the_state_use_it(tmp_path, monkeypatch):
    path = tmp_path / "sample.csv"
    path.write_text("score,label\n0.9,1\n0.1,0\n")
    config = config_of({"m": RECALL | {"warm_start": {"1": path, "2": path}}})
    state = unpack(pack(Team("m@1").work(1).processor.snapshot()))
    monkeypatch.chdir(tmp_path)
    config.state.dir.mkdir()
    (config.state.dir / STORE).touch()
    monkeypatch.setattr("rcps_ops.service.check.models.read_model_states", lambda _: {"m@1": state})
    findings = check_models(config)
    first = next(findings)
    path.unlink()
    subjects = [each.subject for each in (first, *findings) if each.verdict != "FAIL"]
    assert subjects == ["warm start of m@1", "warm start of m@2", "evidence"]


def test_a_retired_segment_leaves_status_and_the_metrics():
    team = Team(segments=["de", "fr"]).work(1)
    state = unpack(pack(team.processor.snapshot()))
    later = Team(segments=["de", "fr"], retired={"segments": ["fr"]})
    later.processor = ModelProcessor("m", later.model, later.config.limits, state)
    later.checkpoint()
    assert [each.segment for each in later.status.thresholds] == ["de"]
    assert len(later.metric("rcps_qualified_threshold")) == 1


def test_status_and_check_leave_out_a_retired_model_without_a_version(tmp_path, monkeypatch):
    states = dict.fromkeys(("m", "m@2"), unpack(pack(Team().work(1).processor.snapshot())))
    monkeypatch.chdir(tmp_path)
    for module in ("check.models", "monitoring.status"):
        monkeypatch.setattr(f"rcps_ops.service.{module}.read_model_states", lambda _: states)
    config = config_of({"m": RECALL | {"risk": "precision", "retired": {"versions": [""]}}})
    config.state.dir.mkdir()
    (config.state.dir / STORE).touch()
    assert [model.key for model in read_status(config).models] == ["m@2"]
    assert [finding.subject for finding in check_models(config)] == ["evidence of m@2"]


def test_at_80_columns_every_cell_stays_whole():
    team = Team(mode="track", max_weight=100, corrections=True, label_timeout="1m").work(6)
    narrow = team.table(80)
    rows = [line for line in team.table().splitlines() if re.match("m  ", line)]
    cells = [cell for row in rows for cell in re.split("  +", row.strip())]
    assert max(map(len, team.table().splitlines())) > 80 >= max(map(len, narrow.splitlines()))
    assert [cell for cell in cells if cell not in narrow] == []


@pytest.mark.parametrize(("period", "minutes"), [("hour", 60), ("day", 74), ("unknown", 74)])
def test_the_charts_cover_the_chosen_period(period, minutes):
    team = Team(budget=0.01).work(75)
    html = team.page(f"model=m&period={period}")
    budget = plotted(html, "Labels in this period", "limit")[-1]
    assert budget == pytest.approx(0.01 * BATCH * minutes, rel=0.01)


def test_a_long_history_has_points_in_every_period_and_keeps_the_time_of_a_release():
    team = Team(mode="track").work(1)
    free = team.reports[0]
    team.pin(Pin(0.5, "audit"))
    history = History(free.history[:0, :8])  # as released versions stored it
    for now in range(0, 20 * 86_400, 300):
        report = team.reports[0] if now == 600_000 else free
        rows = history.add(now, report.update, report.progress, report.counters)
    assert rows.shape == (192, len(COLUMNS))
    assert promise_start(rows) == 600_300
    ages = now - rows[:, 0]
    assert np.histogram(ages, [0, 3600, 86_400, 7 * 86_400, np.inf])[0].min() >= 12
