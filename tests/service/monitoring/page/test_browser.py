"""The page in Chromium, which can reach loopback and nothing else."""

import pytest
from playwright.sync_api import expect, sync_playwright

from rcps_ops._util.ports import free_port
from rcps_ops._util.text import printable
from tests.service.monitoring.page.support import FLAGS, serving, simulate
from tests.support.monitoring import HOSTILE_NAME
from tests.support.needs import needs_program

pytestmark = pytest.mark.slow

TIMEOUT_MS = 60_000
MARKUP = '</title><img src=x onerror="document.title=1">&amp;#?+\u202e'
SETTINGS = FLAGS | {"segments": True}
MODELS = {"*": SETTINGS}


@pytest.fixture(scope="module")
def browser():
    no_names = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=needs_program("chromium"),
            args=[no_names, "--disable-gpu", "--disable-quic", "--disable-background-networking"],
        )


@pytest.fixture
def page(browser):
    with browser.new_context() as context:
        context.set_default_timeout(TIMEOUT_MS)
        yield context.new_page()


def test_names_stay_text_and_nothing_else_is_loaded(page):
    key, requested, errors = f"{HOSTILE_NAME}{MARKUP}@{MARKUP}", [], []
    page.on("request", lambda request: requested.append(request.url))
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", errors.append)
    with serving(MODELS, simulate(key, SETTINGS, segments=(MARKUP,)), free_port()) as address:
        page.goto(address)
        page.get_by_label("Filter the models").fill(MARKUP)
        with page.expect_navigation():
            page.keyboard.press("Enter")
        assert page.get_by_label("Filter the models").input_value() == MARKUP
        with page.expect_navigation():
            page.locator("td a").click()
        assert page.locator("h1 bdi").text_content() == printable(key)
        assert page.locator("td bdi").text_content() == printable(MARKUP)
        assert page.title() == f"{printable(key)} · rcps-ops"
        assert (page.locator("img").count(), page.locator("svg.plot").count()) == (0, 3)
        assert errors == []
        assert all(url.startswith(address) for url in requested)

        # The policy holds even for a script that did get into the page.
        page.evaluate("""() => document.body.append(
            Object.assign(document.createElement("script"), {text: "window.hasRun = true"}))""")
        assert page.evaluate("window.hasRun") is None


def test_it_refreshes_keeps_a_typed_filter_and_outlasts_a_restart(page):
    port, reports = free_port(), {}
    with serving(MODELS, reports, port) as address:
        page.goto(address)
        assert page.get_by_text("No model yet").is_visible()
        page.get_by_label("Filter the models").fill("half-typed")
        reports |= simulate("spam", SETTINGS)
        expect(page.locator("td a")).to_have_text("spam", timeout=TIMEOUT_MS)
        assert page.get_by_role("alert").is_hidden()
    expect(page.get_by_role("alert")).to_be_visible(timeout=TIMEOUT_MS)
    with serving(MODELS, simulate("ham", SETTINGS), port):
        expect(page.locator("td a")).to_have_text("ham", timeout=TIMEOUT_MS)
        assert page.get_by_role("alert").is_hidden()
    assert page.get_by_label("Filter the models").input_value() == "half-typed"


def test_it_follows_the_colour_scheme_and_fits_a_phone(page):
    key, backgrounds = "long" * 100, set()
    page.set_viewport_size({"width": 375, "height": 700})
    with serving(MODELS, simulate(key, SETTINGS, segments=("de",)), free_port()) as address:
        for scheme, query in (("light", ""), ("dark", f"?model={key}")):
            page.emulate_media(color_scheme=scheme)
            page.goto(address + query)
            backgrounds.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
            assert page.evaluate("document.documentElement.scrollWidth") == 375
    assert len(backgrounds) == 2


def test_on_a_phone_a_models_warning_is_on_the_screen(page):
    page.set_viewport_size({"width": 375, "height": 700})
    with serving(MODELS, simulate("m", SETTINGS, answers=False), free_port()) as address:
        page.goto(address)
        expect(page.locator("td strong.warn")).to_be_in_viewport(ratio=1)
