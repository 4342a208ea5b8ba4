"""A real browser that can reach one server and nothing else."""

from contextlib import contextmanager
from urllib.parse import urlsplit

from playwright.sync_api import sync_playwright

from tests.support.label_studio import USER
from tests.support.needs import needs_program


@contextmanager
def signed_in(studio):
    def route(route):
        if route.request.url.startswith(f"{studio.url}/"):
            route.continue_()
        else:
            route.abort()

    # The routes cover pages. This covers the browser's own look-ups.
    no_names = f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {urlsplit(studio.url).hostname}"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=needs_program("chromium"),
            args=[no_names, "--disable-gpu", "--disable-quic", "--disable-background-networking"],
        )
        context = browser.new_context(service_workers="block")
        context.route("**/*", route)
        context.set_default_timeout(120_000)
        page = context.new_page()
        page.goto(f"{studio.url}/user/login/?next=/version/")
        page.fill("#email", USER)
        page.fill("#password", studio.password)
        page.press("#password", "Enter")
        page.wait_for_url(lambda url: "login" not in url)
        yield page
        browser.close()
