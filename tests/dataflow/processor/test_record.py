"""The record lets an auditor recompute the service's figures, whatever happens to the state."""

import msgspec
import numpy as np
import pytest

from rcps_ops.config.models import ModelConfig
from rcps_ops.config.sections import Limits
from rcps_ops.core.proof.sampling.randomization import text_keys
from rcps_ops.core.state.packing import pack, unpack
from rcps_ops.dataflow.processor.commands import PinCommand, read_command
from rcps_ops.dataflow.processor.inputs import CheckedEvents, EventBatch, Reset
from rcps_ops.dataflow.processor.model_processor import ModelProcessor
from rcps_ops.dataflow.processor.reconcile import reconcile_with_published
from rcps_ops.messages import LabelRequest, ThresholdUpdate
from rcps_ops.messages.record import encode
from rcps_ops.service.report import page, text
from rcps_ops.service.report.figures import Tables, sections_of
from rcps_ops.service.report.reading import gather, read_messages
from tests.support.populations import POPULATIONS
from tests.support.processors import answer

START = 1.8e9
TRACKED = {"risk": "recall", "at_least": 0.8, "mode": "track", "initial_threshold": 0.40012}
CERTIFIED = {"risk": "false_positive", "target_risk": 0.1}


class Run:
    """A processor with its topics. Each step sends events, and answers earlier requests."""

    def __init__(self, most_bytes=10**6, **settings):
        self.most_bytes = most_bytes
        self.now = START
        self.sent = 0
        self.topic = []
        self.updates = []
        self.requests = []
        rng = np.random.default_rng(0)
        self.scores = rng.random(50_000)
        self.truths = rng.random(50_000) < self.scores
        self.weights = rng.uniform(0, 12, 50_000)
        self.start(None, **settings)

    def start(self, stored, **settings):
        if settings:
            self.model = ModelConfig(**{"budget": 0.2, "label_timeout": 200} | settings)
        state = stored and unpack(stored)
        self.processor = ModelProcessor("m", self.model, Limits(), state, keeps_record=True)
        (self.own,) = self.processor.group
        for update in self.updates[-1:]:
            cause = reconcile_with_published(self.own, self.model, update, state_was_lost=not state)
            if cause:
                self.processor.updates.causes[self.own.key] = cause
            self.processor.updates.mark_published(update)
        self.write(self.processor.emit_record(self.now, is_due=False))

    def write(self, outputs):
        for output in outputs:
            if isinstance(output, LabelRequest):
                self.requests.append(int(output.event_id))
                continue
            if isinstance(output, ThresholdUpdate):
                self.updates.append(output)
            self.topic += encode(getattr(output, "change", output), self.most_bytes)

    def step(self, events=1000, answered=1.0, times=None, stated=None):
        due, self.requests = self.requests, []
        labels = [answer(at, bool(self.truths[at])) for at in due[: int(answered * len(due))]]
        self.processor.on_labels(labels, self.now)
        self.processor.expire(self.now)
        rows = np.arange(self.sent, self.sent + events)
        self.sent += events
        ids = np.array(list(map(str, rows)), object)
        nothing = np.full(events, None)
        batch = EventBatch(self.scores[rows], text_keys(ids.tolist()), ids, nothing, nothing)
        batch = batch._replace(
            timestamps=np.full(events, times or self.now),
            weights=self.weights[rows],
            served_thresholds=stated and {None: np.full(events, stated)},
        )
        self.write(self.processor.on_events(CheckedEvents(batch), self.now))
        self.now += 90
        self.checkpoint()

    def checkpoint(self, is_due=True):
        self.write(self.processor.emit_record(self.now, is_due=is_due))
        group = self.processor.group
        group.on_checkpoint_complete(group.on_snapshot())
        self.write(self.processor.emit_thresholds(self.now))
        return pack(self.processor.snapshot())

    def record(self, start=0, end=2e9):
        return gather(read_messages(self.topic), start, end)["m"]

    def section(self, **period):
        (section,) = sections_of(self.record(**period))
        return section

    @property
    def reason(self):
        return self.updates[-1].change.reason

    def assert_record_agrees_with_state(self):
        ((measure, measured),) = self.record().by_measure().items()
        tables = Tables(measure, measured)
        period = tables.period(tables.entries > 0, tables.request_entries > 0)
        progress = self.processor.reports(self.now)[0].progress
        assert self.section().served.events == progress.covered_events
        assert self.section().uncovered_events == progress.uncovered_events
        assert period.estimate() == pytest.approx(progress.served_risk)
        assert period.highest_risk(0.05) == pytest.approx(progress.risk_bound)
        assert 0 < progress.served_risk < progress.risk_bound < 1


@pytest.mark.parametrize(
    "settings",
    [
        TRACKED,
        TRACKED | {"max_weight": 10, "missing_labels": "exclude"},
        TRACKED | {"risk": "precision", "max_pending": 150},
        CERTIFIED,
        CERTIFIED | {"missing_labels": "negative", "max_weight": 10},
    ],
    ids=["recall", "weights and exclusions", "paused precision", "mean", "default outcome"],
)
def test_the_record_alone_gives_the_services_estimate_and_bound(settings):
    run = Run(most_bytes=8000, **settings)
    for _ in range(15):
        run.step(answered=0.9)
    run.assert_record_agrees_with_state()
    assert max(map(len, run.topic)) <= 8010
    section = run.section()
    assert section.open_requests == len(run.own.current.pending)
    assert section.settled.events < section.served.events


@pytest.mark.parametrize("name", POPULATIONS)
@pytest.mark.parametrize("is_on_grid", [True, False])
def test_with_every_label_the_report_has_the_true_risk_of_any_kind(name, is_on_grid):
    population = POPULATIONS[name]
    settings = {"risk": population.risk, "target_risk": 0.1, "policy": "all", **population.options}
    run = Run(**settings)
    grid = run.own.risk.thresholds
    middle = len(grid) // 2
    threshold = float(grid[middle] if is_on_grid else grid[middle : middle + 2].mean())
    run.processor.pin(PinCommand("m", threshold, "<b>\x1b[2J"), run.now)
    run.checkpoint()
    ids = np.array(list(map(str, range(400))), object)
    nothing = np.full(400, None)
    batch = EventBatch(np.asarray(population.items), text_keys(ids.tolist()), ids, nothing, nothing)
    run.write(run.processor.on_events(CheckedEvents(batch), run.now))
    labels = np.asarray(population.labels).tolist()
    run.processor.on_labels([answer(at, labels[at]) for at in run.requests], run.now)
    run.checkpoint()
    section = run.section()
    low, high = section.served.risk_interval
    assert low - 1e-9 <= population.true_risk(threshold) <= high + 1e-9
    assert high - low < 0.04
    html = page.render([section], START, START + 60)
    assert "&lt;b&gt;" in html
    assert "\x1b" not in html + text.as_text([section], START, START + 60)


def test_each_label_has_its_score_probability_weight_and_threshold():
    run = Run(**TRACKED, max_weight=20)
    run.step()
    run.step(stated=0.123456)
    run.step(0)
    (measured,) = run.record().by_measure().values()
    assert len(measured.requests) > 100
    for request in measured.requests:
        event, row = request.event, int(request.event.event_id)
        assert (event.score, request.outcome.label) == (run.scores[row], run.truths[row])
        assert event.weight * 20 == pytest.approx(run.weights[row])
        assert event.threshold == (0.40012 if row < 1000 else 0.123456)
        assert 0 < event.probability <= 1


@pytest.mark.parametrize("is_written", [True, False])
def test_a_replay_in_other_batches_leaves_no_gap_and_counts_nothing_twice(is_written):
    run = Run(most_bytes=8000, **TRACKED)
    run.step()
    run.processor.on_labels([answer(at, bool(run.truths[at])) for at in run.requests], run.now)
    stored = run.checkpoint(is_due=is_written)
    for _ in range(3):
        run.step()
    run.topic.pop(-2)  # and the crash cuts an entry short
    run.sent = 1000
    run.start(stored)
    for _ in range(8):
        run.step(700)
    run.assert_record_agrees_with_state()
    assert (run.section().served.events, run.section().gaps) == (6600, [])


def test_a_lost_entry_shows_as_a_gap_and_leaves_no_verdict():
    run = Run(**CERTIFIED | {"target_risk": 0.4})
    for _ in range(10):
        run.step()
    run.step(0)
    assert run.section().verdict == "met"
    run.topic = [value for value in run.topic if b'"number":4,' not in value]
    assert run.section().gaps == [(START + 4 * 90, START + 6 * 90)]
    assert run.section().verdict == "neither"
    assert run.section(start=START + 600).gaps == []


@pytest.mark.parametrize("has_backup", [True, False])
def test_events_that_a_replaced_state_reads_again_count_once(has_backup):
    run = Run(**TRACKED)
    run.step(stated=0.4)
    stored = run.checkpoint()
    for _ in range(9):
        run.step(stated=0.4)
    run.sent = 1000 * has_backup
    run.start(stored if has_backup else None)
    for step in range(has_backup, 12):
        run.step(times=START + 90 * step, stated=0.4)
    section = run.section()
    assert section.served.events == 12_000
    assert len(section.gaps) == (not has_backup)
    assert section.uncovered_events == {"read_again": 10_000 - 1000 * has_backup}


def test_a_period_counts_events_by_their_own_time_and_labels_whenever_they_came():
    run = Run(**TRACKED)
    for _ in range(6):
        run.step()
    section = run.section(start=START + 60, end=START + 240)
    assert (section.served.events, section.open_requests, section.missing_labels) == (2000, 0, 0)


def test_a_reset_ends_the_open_requests_and_its_labels_answer_only_new_ones():
    run = Run(**TRACKED)
    run.step()
    dropped = len(run.requests)
    run.processor.reset(Reset("m", 1))
    run.checkpoint()
    assert run.reason.startswith("An operator reset it.")
    run.step()
    run.step(0)
    section = run.section()
    assert (section.missing_labels, section.open_requests) == (dropped, 0)
    assert section.paid_labels == run.own.current.counts.labels


def test_a_pin_says_why_and_ends_at_its_time_however_often_it_is_read():
    run = Run(**CERTIFIED)
    for _ in range(5):
        run.step()
    assert "events certifies it for false positive risk at most 10%" in run.reason
    command = read_command(msgspec.json.encode(PinCommand("m", 0.2, "audit", run.now + 100)))
    published = len(run.updates)
    for _ in range(2):
        run.processor.pin(command, run.now)
        run.start(run.checkpoint())
    assert [(each.threshold, each.status) for each in run.updates[published:]] == [
        (0.2, "warming_up")
    ]
    assert run.reason == 'An operator pinned it until 2027-01-15 08:09:10 UTC: "audit".'
    run.now += 100
    run.checkpoint()
    run.checkpoint()
    assert run.reason.startswith("The pin's time was up. The evidence of")
    run.processor.pin(command, run.now)
    run.start(run.checkpoint())
    assert (run.own.held_by, run.own.status) == (None, "certified")
    assert run.processor.reports(run.now)[0].changes[-1].reason == run.reason


def test_a_pin_outlives_the_state():
    run = Run(**CERTIFIED)
    run.step()
    run.processor.pin(PinCommand("m", 0.2, "audit"), run.now)
    run.checkpoint()
    published = len(run.updates)
    run.start(None)
    run.step()
    assert {(each.generation, each.threshold) for each in run.updates[published:]} == {(2, 0.2)}


def test_a_limit_says_what_it_achieves():
    run = Run(**TRACKED | {"at_least": 0.95, "threshold_range": [0.4, 1]})
    for _ in range(10):
        run.step()
    assert run.updates[-1].held_by == "limit"
    assert "A limit holds it" in run.reason
    assert "against a target of 95%" in run.reason


@pytest.mark.parametrize("mode", ["certify", "track"])
def test_a_limit_that_plainly_misses_the_target_is_published_with_its_figures_once(mode):
    """With calibrated uniform scores, a threshold t misses a share t² of the positives."""
    run = Run(risk="recall", at_least=0.95, mode=mode, threshold_range=[0.6, 1])
    for _ in range(10):
        run.step()
    first, *_, last = run.updates
    assert first.estimated_risk is None
    assert (last.held_by, last.threshold) == ("limit", 0.6)
    assert last.estimated_risk == pytest.approx(0.36, abs=0.25)
    assert 0.4 < last.flagged_share_at_target <= 1
    published = len(run.updates)
    run.start(run.checkpoint())
    for _ in range(5):
        run.step()
    assert len(run.updates) == published <= 3


@pytest.mark.parametrize("settings", [TRACKED, CERTIFIED], ids=["track", "certify"])
def test_a_backup_keeps_its_labels_if_only_other_settings_have_run_since(settings):
    run = Run(**settings)
    for _ in range(5):
        run.step()
    stored = run.checkpoint()
    labels, threshold = run.own.current.counts.labels, run.own.threshold
    run.start(
        stored, **settings | ({"at_least": 0.7} if "at_least" in settings else {"target_risk": 0.2})
    )
    run.checkpoint()
    if settings is TRACKED:
        assert run.processor.voided == []
        assert run.reason.startswith("The target was changed.")
    run.step()
    run.start(stored, **settings)
    assert (run.own.generation, run.own.current.counts.labels) == (3, labels)
    assert run.own.threshold == threshold
    run.checkpoint()
    assert run.reason.startswith("An earlier state was restored")


def test_certified_evidence_does_not_outlive_a_reset_that_came_after_the_backup():
    run = Run(**CERTIFIED)
    for _ in range(5):
        run.step()
    stored = run.checkpoint()
    run.processor.reset(Reset("m", 1))
    run.start(run.checkpoint(), **CERTIFIED | {"target_risk": 0.2})
    run.checkpoint()
    run.start(stored, **CERTIFIED)
    assert (run.own.generation, run.own.current.counts.labels) == (4, 0)


def test_each_version_starts_from_its_own_initial_threshold():
    model = ModelConfig(**TRACKED | {"initial_threshold": {"2": 0.7, "*": 0.3}})
    groups = (ModelProcessor(key, model, Limits()).group for key in ("m", "m@1", "m@2"))
    assert [own.threshold for group in groups for own in group] == [0.3, 0.3, 0.7]
    with pytest.raises(ValueError, match="initial_threshold must be a threshold from 0 to 1"):
        ModelConfig(**TRACKED | {"initial_threshold": {"2": 7}})
