"""Producers' text, made safe to show on one line of a terminal or a log."""


def printable(text: str) -> str:
    r"""Spell out line breaks, escape sequences and other characters that act rather than show.

    >>> print(printable("naïve\n\x1b[2J"))
    naïve\n\x1b[2J
    """
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
