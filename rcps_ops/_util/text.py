"""Text for a terminal or a log."""

import io
import sys


def counted(number: float, noun: str) -> str:
    """
    >>> counted(1, "label"), counted(2500, "label")
    ('1 label', '2,500 labels')
    """
    return f"{number:,.0f} {noun}{'' if round(number) == 1 else 's'}"


def aligned(rows: list[list[str]]) -> str:
    """A table whose first column is aligned to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for name, *cells in rows:
        lines.append("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
    return "\n".join(lines)


def print_any_name() -> None:
    """Have standard output escape the characters that it cannot encode, and not raise."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def printable(text: str) -> str:
    r"""Spell out line breaks, escape sequences and other characters that act rather than show.

    >>> print(printable("naïve\n\x1b[2J"))
    naïve\n\x1b[2J
    """
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
