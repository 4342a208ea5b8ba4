"""What surrounds every page, and the policy that allows only its own style sheet and script."""

import base64
import hashlib
from importlib.resources import files
from xml.etree.ElementTree import Element

from rcps_ops import __version__
from rcps_ops.presentation import chart
from rcps_ops.presentation.markup import html_document, link, tag
from rcps_ops.presentation.wording import time_text

_STYLE = (files(__package__) / "style.css").read_text("utf-8") + chart.STYLE
_SCRIPT = (files(__package__) / "refresh.js").read_text("utf-8")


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
    health = (
        tag("span.pill.bad", f"Not ready: {problem}") if problem else tag("span.pill.good", "Live")
    )
    clock = time_text(now)
    html = html_document(
        f"{title} · rcps-ops",
        _STYLE,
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
    return html.encode(errors="replace")
