"""Build HTML as a tree, so that a string can only ever become text or an attribute's value."""

from collections.abc import Iterable, Sequence
from urllib.parse import urlencode
from xml.etree.ElementTree import Element, tostring

from rcps_ops._util.text import printable

Child = Element | str | None


def tag(name: str, *children: Child, **attributes: object) -> Element:
    """An element. A selector such as `p.note` also gives its classes, and None is left out."""
    name, *classes = name.split(".")
    named = {key.replace("_", "-"): str(value) for key, value in attributes.items()}
    element = Element(name, named | ({"class": " ".join(classes)} if classes else {}))
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif child and len(element):
            element[-1].tail = (element[-1].tail or "") + child
        elif child:
            element.text = (element.text or "") + child
    return element


def html_document(title: str, style: str, *body: Child) -> str:
    """A whole page, which loads nothing else."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        Element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", printable(title)),
        tag("link", rel="icon", href="data:,"),
        tag("style", style),
    )
    html = tag("html", head, tag("body", *body), lang="en")
    return f"<!doctype html>{tostring(html, 'unicode', method='html')}"


def user_text(text: str) -> Element:
    """A name from a user. It shows its control characters, and cannot reorder its neighbours."""
    return tag("bdi", printable(text))


def link(*children: Child, **parameters: object) -> Element:
    """The address is relative, so the page also works under a proxy's prefix."""
    return tag("a", *children, href=f"?{urlencode(parameters)}")


def table(headings: Sequence[str], rows: Iterable[Sequence[Child]]) -> Element:
    head = tag("tr", *(tag("th", heading, scope="col") for heading in headings))
    body = []
    for row in rows:
        # A narrow screen stacks the cells, and shows each one's heading beside it.
        cells = zip(headings, row, strict=True)
        body.append(tag("tr", *(tag("td", cell, data_heading=heading) for heading, cell in cells)))
    return tag("div.card.table", tag("table", tag("thead", head), tag("tbody", *body)))


def tile(title: str, value: Child, *details: Child) -> Element:
    return tag("div.card.tile", tag("dt", title), tag("dd.value", value), tag("dd", *details))
