"""Class names, and the labels that refer to them."""

from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Items
from rcps_ops._util.containers import as_plain
from rcps_ops.core.risks.inputs import check_range, read_yes_no, shown, stack_rows, yes_no
from rcps_ops.errors import ConfigError, InputError, InvalidRowsError

UNLISTED = -1
"""The position of a true class that an event's top-k scores leave out."""

ClassName = str | int
DeclaredClasses = int | Iterable[ClassName] | None


def class_name(value: Any) -> str:
    """A class as text, so that 2, 2.0 and "2" are one class."""
    if isinstance(value, str):
        return str(value)
    value = as_plain(value)
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int) or (isinstance(value, float) and value.is_integer()):
        return str(int(value))
    raise InputError(f"{shown(value)} is neither a class name nor a class index")


def is_integer(name: str) -> bool:
    return name.isascii() and name.removeprefix("-").isdigit()


class Classes:
    """What is declared about a model's classes: their names, their number, or nothing."""

    def __init__(self, declared: DeclaredClasses) -> None:
        self.names: tuple[str, ...] | None = None
        self.count: int | None = None
        if isinstance(declared, Integral) and not isinstance(declared, bool):
            self.count = int(declared)
        elif isinstance(declared, Iterable) and not isinstance(declared, str | set | frozenset):
            try:
                self.names = tuple(map(class_name, as_plain(declared)))
            except InputError as error:
                raise ConfigError(f"classes must list names or integers: {error}") from None
            self.count = len(self.names)
        if declared is not None and (self.count or 0) < 1:
            raise ConfigError(
                "classes must be a positive number, or a list of names in the order of the scores"
            )
        self._positions = {name: position for position, name in enumerate(self.names or ())}
        if len(self._positions) != len(self.names or ()):
            raise ConfigError("classes names a class twice: list each once")

    def stack(self, items: Items, *, logits: bool) -> Floats:
        scores, real = stack_rows(items)
        check_range(scores, bounded=not logits, real=real)
        if self.count and (real is not None or scores.shape[1] != self.count):
            faults = {row: self._fault(item) for row, item in enumerate(items)}
            if reasons := {row: fault for row, fault in faults.items() if fault}:
                raise InvalidRowsError(reasons)
        return scores

    def _fault(self, item: Any) -> str | None:
        if isinstance(item, Mapping):
            unknown = [name for name in item if self.names and str(name) not in self._positions]
            return f"class {shown(unknown[0])} is not among `classes`" if unknown else None
        if np.size(item) != self.count:
            return f"there are {np.size(item)} scores, but `classes` declares {self.count}"
        return None

    def position(self, item: Any, label: Any) -> int:
        """Where a class stands among an event's scores."""
        if isinstance(label, Real) and not isinstance(label, bool) and label % 1 == 0:
            name = str(int(label))  # type: ignore[call-overload]
        elif isinstance(label, str):
            name = str(label)
        else:
            raise ValueError(f"label {shown(label)} is neither a class name nor a class index")
        if isinstance(item, Mapping):
            if self.names and name not in self._positions:
                raise ValueError(f"label {shown(label)} is not among `classes`")
            return next((at for at, key in enumerate(item) if str(key) == name), UNLISTED)
        if name in self._positions:
            return self._positions[name]
        if name.isascii() and name.isdigit() and len(name) < 12 and int(name) < np.size(item):
            return int(name)
        raise ValueError(
            f"label {shown(label)} is an unknown class: expected an index from 0 to "
            f"{np.size(item) - 1}, or a name listed in `classes`"
        )


class BinaryClasses(Classes):
    """The two classes of a binary risk, and which of them is positive."""

    def __init__(self, declared: DeclaredClasses, positive: ClassName | None) -> None:
        super().__init__(declared)
        if self.count not in (None, 2):
            raise ConfigError(f"a binary risk has two classes, and classes declares {self.count}")
        self.positive_column = 1
        self.negative_and_positive: tuple[str, str] | None = None
        if self.names is None:
            if positive is not None and yes_no(positive) != 1:
                raise ConfigError(
                    f"positive = {shown(positive)} needs both names, so that a mistyped label is "
                    f'not taken for a negative: add classes = ["OTHER", {shown(positive)}]'
                )
            return
        meanings = [yes_no(name) for name in self.names]
        if positive is None and set(meanings) != {0, 1}:
            raise ConfigError(
                f'say which class the score stands for, as in positive = "{self.names[1]}"'
            )
        try:
            self.positive_column = (
                meanings.index(1) if positive is None else self._positions[class_name(positive)]
            )
        except (KeyError, InputError):
            raise ConfigError(
                f"positive is {shown(positive)}: make it one of {list(self.names)}"
            ) from None
        column = self.positive_column
        self.negative_and_positive = (self.names[1 - column], self.names[column])
        # True and false say whether an event is positive, unless a name says the opposite.
        self._takes_booleans = meanings[column] != 0 and meanings[1 - column] != 1
        # 0 and 1 could also be positions among the classes, or other classes' names.
        self._takes_digits = self._takes_booleans and (
            set(meanings) == {0, 1} or (column == 1 and not any(map(is_integer, self.names)))
        )

    def is_positive(self, label: Any) -> float:
        """1 for the positive class, and 0 for the other."""
        if self.negative_and_positive is None:
            return read_yes_no(label)
        name = class_name(label)
        if name in self._positions:
            return float(self._positions[name] == self.positive_column)
        meaning = yes_no(name)
        is_word = name.strip().isalpha()
        if meaning is not None and (self._takes_booleans if is_word else self._takes_digits):
            return meaning
        negative, positive = self.negative_and_positive
        raise InputError(f"label {shown(label)} is neither {negative!r} nor {positive!r}")
