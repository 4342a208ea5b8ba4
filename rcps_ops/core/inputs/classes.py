"""Class names, and the labels that refer to them."""

import json
import math
from collections.abc import Iterable, Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Items
from rcps_ops._util.containers import as_items, as_value, column_names, is_frame
from rcps_ops.core.inputs.values import (
    FrameRow,
    as_scores,
    check_range,
    class_name,
    find_word,
    read_yes_no,
    shown,
    stack_rows,
    standard_spelling,
    yes_no,
)
from rcps_ops.errors import ConfigError, InputError, InvalidRowsError

UNLISTED = -1
"""The position of a true class that an event's top-k scores leave out."""

ClassName = str | int
DeclaredClasses = int | Iterable[ClassName | list[ClassName]] | None
"""A list in place of a name holds the name, and then further labels that stand for that class."""
PositiveClass = ClassName | list[ClassName] | None

_AS_DIGIT = {"false": "0", "true": "1"}


def is_integer(name: str) -> bool:
    return name.isascii() and name.removeprefix("-").isdigit()


def find_name(name: str, names: list[str]) -> int | None:
    if name in names:
        return names.index(name)
    name = standard_spelling(name)
    if not is_integer(name) and name not in ("true", "false"):
        return None
    return next(
        (index for index, other in enumerate(names) if standard_spelling(other) == name), None
    )


def _is_class(value: Any) -> bool:
    return isinstance(value, str | bytes | int) or (
        isinstance(value, Real | Decimal) and math.isfinite(value)
    )


def _in_order(mapping: Mapping[Any, Any]) -> list[Any]:
    """The classes of a `label2id` or an `id2label`, by their positions. Otherwise the keys."""
    positions = list(map(str, range(len(mapping))))
    by_value = {class_name(value): key for key, value in mapping.items()}
    by_key = {class_name(key): value for key, value in mapping.items()}
    orders = [
        [each[position] for position in positions]
        for each in (by_value, by_key)
        if each.keys() == set(positions)
    ]
    if orders and list(map(class_name, orders[0])) != list(map(class_name, orders[-1])):
        raise ConfigError(
            f"in classes = {shown(mapping)}, the keys or the values could be the positions: "
            "list the classes in the order of the scores"
        )
    return orders[0] if orders else list(mapping)


def plain_classes(declared: DeclaredClasses) -> Any:
    """The declared classes as a list of text or as their number, from any container."""
    if declared is None:
        return None
    classes: Any = None
    if isinstance(declared, Integral) and not isinstance(declared, bool):
        classes = max(int(declared), 0)
    elif isinstance(declared, Iterable) and not isinstance(declared, str | set | frozenset):
        listed = _in_order(declared) if isinstance(declared, Mapping) else as_items(declared)
        classes = [
            plain_names("classes", each) if _has_synonyms(each) else _plain_name("classes", each)
            for each in listed
        ]
    if not classes:
        raise ConfigError(
            "classes must be a positive number, or a list of names in the order of the scores"
        )
    return classes


def _has_synonyms(entry: Any) -> bool:
    return isinstance(entry, list) and len(entry) > 0


def _plain_name(key: str, name: Any) -> str:
    if not _is_class(as_value(name)):
        raise ConfigError(f"{key} must list names or integers, not {shown(name)}")
    return class_name(name)


def plain_names(key: str, names: Any) -> list[str]:
    """One name or several, as a list of text. `key` is the setting that gave them."""
    names = as_value(names)
    if isinstance(names, str | bytes) or not isinstance(names, Iterable):
        names = [names]
    return [_plain_name(key, name) for name in names]


def _words_of(classes: list[Any]) -> list[list[str]]:
    """For each of the `plain_classes`, its name and then its synonyms."""
    return [[each] if isinstance(each, str) else each for each in classes]


def checked_skip_labels(skips: list[str], declared: Any, *, is_binary: bool) -> frozenset[str]:
    """Refuse a skip that could also be a class, since that class's labels would all be lost."""
    classes = Classes(declared)
    placeholder = np.zeros(classes.count or 0)
    for word in skips:
        if classes.has(placeholder, word) or (is_binary and yes_no(word) is not None):
            raise ConfigError(f"skip_labels has {word!r}, which stands for a class: remove it")
    return frozenset(skips)


class Classes:
    """What is declared about a model's classes: their names, their number, or nothing."""

    def __init__(self, declared: DeclaredClasses) -> None:
        plain = plain_classes(declared)
        words = _words_of(plain) if isinstance(plain, list) else []
        names = tuple(each[0] for each in words)
        self.names: tuple[str, ...] | None = names or None
        self.count: int | None = len(names) or plain
        self.synonyms = {word: name for name, *others in words for word in others}
        if len({*names, *self.synonyms}) != sum(map(len, words)):
            raise ConfigError("classes names a class twice: list each once")
        respelled = list(map(standard_spelling, names))
        self._positions = {name: position for position, name in enumerate(respelled)}
        self._positions |= {name: position for position, name in enumerate(names)}
        # Among the classes 1, 2 and 3, the label 0 is a mistake, and not the first class.
        self.takes_indices = all(
            name == str(position) or not is_integer(name)
            for position, own in enumerate(words)
            for name in (_AS_DIGIT.get(word, word) for word in map(standard_spelling, own))
        )

    def without_synonym(self, label: Any) -> Any:
        """The name of the class if the label is a synonym of it, and otherwise the label."""
        word = find_word(label, self.synonyms) if self.synonyms else None
        return label if word is None else self.synonyms[word]

    def declared_position(self, label: Any) -> int | None:
        name = class_name(label)
        position = self._positions.get(name)
        return self._positions.get(standard_spelling(name)) if position is None else position

    def check_numbered_columns(self, frame: Any) -> None:
        """Refuse the columns 0, 1, … where they could be positions as well as class names."""
        if column_names(frame) is None and not self.takes_indices:
            raise InputError(
                "the frame's columns are numbered from 0, which disagrees with `classes`: name "
                "the columns, or pass frame.to_numpy() if they are in the order of `classes`"
            )

    def convert(self, scores: Any) -> Items:
        """As `as_scores`. A frame's columns must be the declared classes, in any order."""
        if not is_frame(scores) or self.names is None:
            return as_scores(scores)
        self.check_numbered_columns(scores)
        columns = column_names(scores)
        positions = list(map(self.declared_position, columns or ()))
        in_order = list(range(len(self.names)))
        if columns is None or positions == in_order:
            return as_scores(as_items(scores))
        if set(positions) != set(in_order):
            raise InputError(
                f"the frame has the columns {shown(columns)}, but `classes` is "
                f"{shown(list(self.names))}: select or rename the columns, or pass frame.to_numpy()"
            )
        # The rows keep the frame's order, in which serving breaks a tie for the top class.
        return as_scores(scores)

    def stack(self, items: Items, *, logits: bool) -> Floats:
        scores, real = stack_rows(items)
        scores = check_range(scores, bounded=not logits, real=real)
        if self.count and (real is not None or scores.shape[1] != self.count):
            faults = {row: self._fault(item) for row, item in enumerate(items)}
            reasons = {row: fault for row, fault in faults.items() if fault}
            if reasons:
                raise InvalidRowsError(reasons)
        return scores

    def _fault(self, item: Any) -> str | None:
        if isinstance(item, Mapping):
            others = [name for name in item if self.names and name not in self._positions]
            unknown = [name for name in others if self.declared_position(name) is None]
            return f"class {shown(unknown[0])} is not among `classes`" if unknown else None
        if np.size(item) != self.count:
            return f"there are {np.size(item)} scores, but `classes` declares {self.count}"
        return None

    def has(self, item: Any, label: Any) -> bool:
        try:
            return self.position(item, label) != UNLISTED
        except InputError:
            return False

    def position(self, item: Any, label: Any) -> int:
        """Where a class stands among an event's scores."""
        label = self.without_synonym(as_value(label))
        if not _is_class(label):
            is_row = isinstance(label, list | np.ndarray | FrameRow)
            hint = ": if it is one-hot, give the class that it marks" if is_row else ""
            raise InputError(
                f"label {shown(label)} is neither a class name nor a class index{hint}"
            )
        declared = self.declared_position(label) if self.names else None
        if isinstance(item, Mapping):
            if self.names and declared is None:
                raise InputError(f"label {shown(label)} is not among `classes`")
            return self._position_by_name(item, label)
        if declared is not None:
            return declared
        if not self.takes_indices:
            raise InputError(f"label {shown(label)} is not among `classes`, {shown(self.names)}")
        name = standard_spelling(class_name(label))
        size = np.size(item)
        if isinstance(label, bool) and size == 2 and not self.names:
            return int(label)
        if is_integer(name) and len(name) < 12 and 0 <= int(name) < size:
            return int(name)
        raise InputError(
            f"label {shown(label)} is an unknown class: expected an index from 0 to "
            f"{size - 1}, or a name listed in `classes`"
        )

    def _position_by_name(self, item: Mapping[Any, Any], label: Any) -> int:
        name = class_name(label)
        keys = [key if type(key) is str else class_name(key) for key in item]
        position = find_name(name, keys)
        if position is not None:
            return position
        # A number can be a class outside the top k only if the classes are numbers.
        has_numbers = not keys or any(is_integer(standard_spelling(key)) for key in keys)
        if not (self.names or isinstance(label, str | bytes) or (is_integer(name) and has_numbers)):
            raise InputError(
                f"label {shown(label)} is no name, but the scores go by names such as "
                f"{shown(keys[:3])}: give the class's name as text, or the scores as a plain list"
            )
        if isinstance(item, FrameRow) and not self.names:
            raise InputError(
                f"label {shown(label)} is none of the frame's columns, {shown(keys)}: give one for "
                "each class, named as the labels are, or pass frame.to_numpy() for positions"
            )
        return UNLISTED


class BinaryClasses(Classes):
    """The two classes of a binary risk, and which of them is positive."""

    def __init__(self, declared: DeclaredClasses, positive: PositiveClass) -> None:
        declared = plain_classes(declared)
        if isinstance(positive, list) and isinstance(declared, list):
            declared = _as_two_classes(declared, plain_names("positive", positive))
            positive = positive[0]
        super().__init__(declared)
        if self.count not in (None, 2):
            raise ConfigError(
                f"a binary risk has two classes, and classes declares {self.count}. If several "
                'labels stand for one class, list the positive ones, as in positive = ["fraud"]'
            )
        positive = self.without_synonym(positive)
        self.positive_column = 1
        self.negative_and_positive: tuple[str, str] | None = None
        if self.names is None:
            if positive is not None and yes_no(positive) != 1:
                example = ["OTHER", *plain_names("positive", positive)]
                raise ConfigError(
                    f"positive = {shown(positive)} needs both names, so that a mistyped label is "
                    f"not taken for a negative: add classes = {json.dumps(example)}"
                )
            return
        meanings = [yes_no(name) for name in self.names]
        if positive is None and set(meanings) != {0, 1}:
            raise ConfigError(
                f'say which class the score stands for, as in positive = "{self.names[1]}"'
            )
        column = meanings.index(1) if positive is None else self.declared_position(positive)
        if column is None:
            raise ConfigError(f"positive is {shown(positive)}: make it one of {list(self.names)}")
        self.positive_column = column
        self.negative_and_positive = (self.names[1 - column], self.names[column])
        # True and false say whether an event is positive, unless a name says the opposite.
        self._takes_booleans = all(
            yes_no(word) in (None, self.is_positive(word)) for word in (*self.names, *self.synonyms)
        )
        # 0 and 1 could also be positions among the classes, or other classes' names.
        self._takes_digits = self._takes_booleans and (
            set(meanings) == {0, 1} or (column == 1 and self.takes_indices)
        )

    def is_positive(self, label: Any) -> float:
        """1 for the positive class, and 0 for the other."""
        if self.negative_and_positive is None:
            return read_yes_no(label)
        position = self.declared_position(self.without_synonym(label))
        if position is not None:
            return float(position == self.positive_column)
        name = class_name(label)
        meaning = yes_no(name)
        is_word = name.strip().isalpha()
        is_accepted = self._takes_booleans if is_word else self._takes_digits
        if meaning is not None and is_accepted:
            return meaning
        negative, positive = (
            ", ".join(map(repr, self.words_for(each))) for each in self.negative_and_positive
        )
        raise InputError(f"label {shown(label)} is neither {negative} nor {positive}")

    def words_for(self, name: str) -> list[str]:
        """A class's name and its synonyms."""
        return [name, *(word for word, meant in self.synonyms.items() if meant == name)]


def _as_two_classes(declared: list[Any], positives: list[str]) -> list[Any]:
    """The labels as two classes with synonyms, in the order in which each is first named."""
    sides: dict[bool, list[str]] = {}
    for words in _words_of(declared):
        is_positive = not set(words).isdisjoint(positives)
        sides.setdefault(is_positive, []).extend(words)
    if len(sides) < 2 or not set(positives) <= set(sides[True]):
        raise ConfigError(f"positive is {positives}: list some of {declared}, and not all")
    return list(sides.values())
