"""What surrounds every page, and the policy that allows only its own style sheet and script."""

import base64
import hashlib
from datetime import UTC, datetime
from importlib.resources import files
from xml.etree.ElementTree import Element, tostring

from rcps_ops import __version__
from rcps_ops._util.text import printable
from rcps_ops.service.monitoring.page.markup import link, tag

_STYLE, _SCRIPT = (
    (files(__package__) / name).read_text("utf-8") for name in ("style.css", "refresh.js")
)


def _hash_source(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


HEADERS = {
    "Content-Type": "text/html; charset=utf-8",
    "Content-Security-Policy": (
        f"default-src 'none'; style-src {_hash_source(_STYLE)}; "
        f"script-src {_hash_source(_SCRIPT)}; connect-src 'self'; img-src data:; "
        "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
}


def document(title: str, content: list[Element], problem: str | None, now: float) -> bytes:
    """The script replaces each element that has `data-live`, and leaves the others alone."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        Element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{printable(title)} · rcps-ops"),
        tag("link", rel="icon", href="data:,"),
        tag("style", _STYLE),
    )
    health = (
        tag("span.pill.bad", f"Not ready: {problem}") if problem else tag("span.pill.good", "Live")
    )
    clock = f"{datetime.fromtimestamp(now, UTC):%Y-%m-%d %H:%M:%S} UTC"
    body = tag(
        "body",
        tag("header", link("rcps-ops"), tag("div", health, tag("time", clock), data_live="health")),
        tag(
            "p.offline",
            "The service does not answer, so these figures are out of date. Retrying.",
            role="alert",
        ),
        tag("main", *content),
        tag(
            "footer",
            f"rcps-ops {__version__}. This page shows the models of one process, as of their last "
            "checkpoint. In a cluster, each process has its own page, and ",
            tag("code", "rcps-ops status"),
            " lists the models of all processes.",
        ),
        tag("script", _SCRIPT),
    )
    html = tostring(tag("html", head, body, lang="en"), "unicode", method="html")
    return f"<!doctype html>{html}".encode(errors="replace")
