"""Match the spellings of a class in labels, in headers and in the user's options."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from rcps_ops.io.tables import cells


def as_name(value: Any) -> str:
    """A class as text. A whole number loses the `.0` or `e+01` that a program gives it."""
    text = str(value).strip()
    if re.fullmatch(r"-?\d+([.,]0+|([.,]\d+)?[eE]\+\d\d)", text):
        number = float(text.replace(",", "."))
        return str(int(number)) if number.is_integer() else text
    return text


def spelling_key(value: Any) -> str:
    """A name without its case and the marks between its words. Other marks tell classes apart.

    >>> spelling_key("Guinea Pig"), spelling_key("C#"), spelling_key("A-"), spelling_key(-1.0)
    ('guinea_pig', 'c#', 'a-', '-1')
    """
    return re.sub(r"(?<=\w)[\s_.:-]+(?=[^\W\d])|[\s_]+", "_", cells.folded(as_name(value)))


class ClassNames:
    """Finds the one class that a text spells."""

    def __init__(self, names: Iterable[str]) -> None:
        self.positions = {name: position for position, name in enumerate(names)}
        self._by_key: dict[str, list[str]] = {}
        for name in self.positions:
            self._by_key.setdefault(spelling_key(name), []).append(name)

    def find(self, value: Any) -> str | None:
        if str(value) in self.positions:
            return str(value)
        alike = self._by_key.get(spelling_key(value), [])
        return alike[0] if len(alike) == 1 else None


def order_of(found: Sequence[str], declared: Sequence[str]) -> list[int] | None:
    """For each declared class, the index of its entry in `found`, or None if that is unclear.

    Entries are matched by name. Entries named 0, 1, 2 are positions, and entries that share no
    name with the declared classes are taken in their order.
    """
    if len(found) != len(declared):
        return None
    names = ClassNames(found)
    matched = [names.positions[name] for name in map(names.find, declared) if name is not None]
    if len(set(matched)) == len(declared):
        return matched
    if set(found) == set(map(str, range(len(found)))):
        return [names.positions[str(position)] for position in range(len(found))]
    in_order = list(range(len(found)))
    stays = all(names.find(name) in (None, found[index]) for index, name in enumerate(declared))
    return in_order if stays else None
