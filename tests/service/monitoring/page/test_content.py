"""What the pages say and draw, for reports from real processors."""

import re
import time
from dataclasses import replace
from html import unescape
from urllib.parse import urlencode

import numpy as np
import pytest

from rcps_ops.dataflow.processor.history import COLUMNS
from rcps_ops.service.monitoring.page import render_page
from tests.service.monitoring.page.support import FLAGS, config_of, simulate

RECALL = {"risk": "recall", "at_least": 0.9, "budget": 0.2}
TRACK = {"mode": "track", "initial_threshold": 0.3}


def render(settings, reports, **query):
    config = config_of({"*": settings})
    status, body = render_page(config, reports, None, urlencode(query), time.time())
    assert status == 200
    return re.search("<main>.*</main>", body.decode(), re.DOTALL)[0]


def text_of(html):
    return " ".join(unescape(re.sub("<[^>]*>", " ", html)).split())


def plotted(html, title, style):
    """The values along one line of a plot, read off the plot's own axis."""
    svg = re.search(f'aria-label="{title}".*?</figure>', html)[0]
    heights = [float(y) for y in re.findall(r'd="M\d+,([\d.]+)H', svg)]
    texts = re.findall(r'text-anchor="end">([^<]*)', svg)
    ticks = [float(each.replace(",", "").replace("%", "e-2")) for each in texts]
    line = re.search(f'd="([^"]*)" class="{style}"', svg)
    ys = [float(y) for y in re.findall(r",(-?[\d.]+)", line[1])] if line else []
    return np.polyval(np.polyfit(heights, ticks, 1), ys)


def listed(html):
    return re.findall(r'href="\?model=([^"]*)"', html)


def test_a_tracked_recall_is_told_and_drawn_as_a_recall():
    reports = simulate("m", RECALL | TRACK, 30)
    html, progress = render(RECALL | TRACK, reports, model="m"), reports["m"].progress
    recall, bound, title = (
        1 - progress.served_risk,
        1 - progress.settled_risk_bound,
        "Recall served so far",
    )
    rounded_down = np.floor(1000 * bound) / 1000
    text = text_of(html)
    assert f"Recall served at least {100 * rounded_down:.3g}% over 12,000 events" in text
    assert f"estimate {100 * recall:.3g}%" in text
    assert f"{100 * progress.safe_side_share:.3g}% flagged" in text
    events, limit = re.search(r"any given (\S+) events, .* at least about (\S+)%", text).groups()
    labels = 0.2 * int(events.replace(",", "")) * progress.denominator_share
    assert 0 <= 0.9 - progress.allowance / labels - float(limit) / 100 < 0.001
    assert plotted(html, title, "series")[-1] == pytest.approx(recall, abs=0.002)
    assert plotted(html, title, "bound")[-1] == pytest.approx(bound, abs=0.002)
    assert plotted(html, title, "limit") == pytest.approx(0.9, abs=0.002)
    threshold = reports["m"].update.threshold
    assert plotted(html, "Threshold", "series")[-1] == pytest.approx(threshold, abs=0.002)


@pytest.mark.parametrize(
    ("settings", "words", "allowed"),
    [
        ({"budget": 0.2}, "20% of events", 0.2 * 11 * 400),
        ({"budget": "600/hour"}, "600 an hour", 110),
        ({"policy": "all"}, "100% of events", 11 * 400),
    ],
)
def test_requests_are_drawn_against_each_kind_of_budget(settings, words, allowed):
    reports = simulate("m", FLAGS | settings)
    html, title = render(FLAGS | settings, reports, model="m"), "Labels in this period"
    requests = reports["m"].history[:, COLUMNS.index("requests")]
    assert f"budget: {words}" in html
    # A rate goes on accruing until the page is drawn.
    assert plotted(html, title, "limit")[-2] == pytest.approx(allowed, rel=0.01)
    assert plotted(html, title, "series")[-1] == pytest.approx(np.ptp(requests), rel=0.01)


def test_a_drift_alarm_shows_as_a_new_generation_at_the_safe_end():
    calm, drifted = (simulate("m", FLAGS, 30, drift_at=at) for at in (None, 15))
    assert "new generation" not in render(FLAGS, calm, model="m")
    text = text_of(render(FLAGS, drifted, model="m"))
    assert "at the safe end new generation" in text
    assert "Drift alarms 1 " in text
    assert re.search("last drift alarm ended .*? risk served was at most", text)


def test_a_fallback_gets_an_estimate_but_no_guarantee():
    settings = FLAGS | {"initial_threshold": 0.7, "budget": 0.01}
    reports = simulate("m", settings, 2)
    assert reports["m"].update.fallback
    html = render(settings, reports, model="m")
    assert "is served, with no guarantee" in html
    assert "confidence" not in html
    estimate = reports["m"].progress.estimated_risk
    assert estimate > 0
    assert f"False positive risk at this threshold {100 * estimate:.3g}%" in text_of(html)


def test_paused_tracking_claims_no_guarantee():
    settings = FLAGS | TRACK | {"max_pending": 50}
    html = render(settings, simulate("m", settings, answers=False), model="m")
    assert "Nothing is promised" in html
    assert "Over any given" not in html
    assert "Over any given" in render(FLAGS | TRACK, simulate("m", FLAGS | TRACK), model="m")
    assert re.search(r"[\d,]+ events not covered", html)
    assert re.search(r"leave out [\d,]+ events skipped", html)


def test_a_rate_says_that_its_limit_counts_hours_alike():
    settings = FLAGS | TRACK | {"budget": "6000/hour"}
    assert "each hour of reading counts" in render(settings, simulate("m", settings), model="m")


def test_biased_answers_leave_nothing_green_and_no_figure_of_the_risk():
    settings = RECALL | {"missing_labels": "exclude"}
    report = simulate("m", settings)["m"]
    biased = replace(report, progress=replace(report.progress, answer_bias="one_side"))
    for query in ({}, {"model": "m"}):
        healthy, html = (render(settings, {"m": each}, **query) for each in (report, biased))
        assert ("good" in healthy, "likely" in healthy) == (True, True)
        assert ("good" in html, "likely" in html) == (False, False)
        assert "Answer bias" in html
        assert "on both sides answered" in html


def test_each_named_threshold_has_its_own_segments():
    named = {
        "approve": {"risk": "false_negative", "target_risk": 0.05},
        "block": {"risk": "false_positive", "target_risk": 0.05},
    }
    settings = {"budget": 0.5, "segments": True, "thresholds": named}
    reports = simulate("m@2", settings, segments=("de", "fr"))
    sections = render(settings, reports, model="m@2").split("<section")[1:]
    for name, section in zip(named, sections, strict=True):
        for segment in ("de", "fr"):
            threshold = reports[f"m@@{name}/{segment}@2"].update.threshold
            assert f"{segment} certified {threshold:.12g} " in text_of(section)
    assert "lie between approve and block" in render(settings, reports, model="m@2")
    assert re.findall(r"(\w+), 2 segments", render(settings, reports)) == list(named)


def test_a_segment_that_differs_by_a_space_can_be_told_apart():
    settings = FLAGS | {"segments": True}
    html = render(settings, simulate("m", settings, 1, segments=("de", "de ")), model="m")
    assert re.findall("<bdi>(.*?)</bdi>", unescape(html)) == ["m", "de", "'de '"]


def test_a_problem_in_one_segment_shows_in_the_list():
    settings = FLAGS | {"segments": True}
    reports = simulate("m", settings, segments=("de", "fr"))
    assert "Need attention 0" in text_of(render(settings, reports))
    report = reports["m@@/fr"]
    reports["m@@/fr"] = replace(
        report, update=report.update.model_copy(update={"status": "drifted"})
    )
    assert re.search(
        "Need attention 1 .*A problem in 1 segment", text_of(render(settings, reports))
    )


def test_the_list_names_a_problem_before_routine_progress():
    report = simulate("m", FLAGS)["m"]
    reports = {"m": replace(report, progress=replace(report.progress, is_dependent=True))}
    assert "Not independent and 1 more" in text_of(render(FLAGS, reports))


@pytest.fixture(scope="module")
def thousand():
    healthy, silent = simulate("m", FLAGS)["m"], simulate("m", FLAGS, answers=False)["m"]
    reports = {f"m{at:03}": silent if at == 900 else healthy for at in range(1000)}
    return {
        name: replace(report, update=report.update.model_copy(update={"model": name}))
        for name, report in reports.items()
    }


@pytest.mark.slow
def test_the_pages_list_each_of_a_thousand_models_once_with_problems_first(thousand):
    pages = [render(FLAGS, thousand, page=number) for number in range(1, 41)]
    names = [name for page in pages for name in listed(page)]
    assert names == ["m900", *(name for name in thousand if name != "m900")]
    assert max(map(len, pages)) < 100_000


@pytest.mark.parametrize(
    ("page", "number"), [("0", 1), ("-3", 1), ("x", 1), ("²", 1), ("2", 2), ("9" * 30, 4)]
)
def test_a_filter_ignores_case_and_any_page_number_gives_a_page(thousand, page, number):
    html = render(FLAGS, thousand, filter=" M1", page=page)
    assert f"Page {number} of 4, of 100 models" in html
    assert listed(html)[0] == f"m{100 + 25 * (number - 1)}"


@pytest.mark.parametrize(
    "thresholds",
    [[0.0], [1.0], [0.5, 0.5], [1e-300, 2e-300], [-1.7e308, 1.7e308], [1 - 1e-12, 0.9]],
)
@pytest.mark.parametrize("seconds_apart", [0, -5, 20 * 86_400])
def test_any_history_can_be_drawn(thresholds, seconds_apart):
    report = simulate("m", FLAGS, 1)["m"]
    rows = report.history.repeat(len(thresholds), axis=0)
    rows[:, 0] -= seconds_apart * np.arange(len(rows))[::-1]
    rows[:, 1], rows[:, 2:5] = thresholds, np.nan
    for query in ({}, {"model": "m"}):
        html = render(FLAGS, {"m": replace(report, history=rows)}, **query)
        assert "<svg" in html
        assert not re.search(r"\b(nan|inf)\b", html)


def test_a_model_that_is_not_here_is_named_and_explained():
    config, now = config_of({"spam": FLAGS, "ham-*": FLAGS}), time.time()
    status, body = render_page(config, {}, "Kafka cannot be reached", "", now)
    assert status == 200
    assert b"no event in this process: spam." in body
    assert b"Not ready: Kafka cannot be reached" in body
    status, body = render_page(config, {}, None, "model=spam%ff", now)
    assert status == 404
    assert b"This process has no such model" in body
