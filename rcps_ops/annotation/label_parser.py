"""What a label looks like for each risk. Whatever is unclear is refused, never guessed."""

import json
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from rcps_ops._util.containers import as_plain, as_value
from rcps_ops.config.models import ModelConfig
from rcps_ops.core.inputs.masks import mark_short_arrays
from rcps_ops.core.inputs.values import shown
from rcps_ops.io.tables import cells
from rcps_ops.io.tables.table import quoted


def _normalized(name: str) -> str:
    """A class's name without what typing or a spreadsheet changes: case, spaces and zeros."""
    folded = unicodedata.normalize("NFC", name).strip().casefold()
    return re.sub(r"^(-?)0*(\d+)(?:[.,]0+)?$", r"\1\2", folded)


class LabelParser:
    """Turns answers into labels for one model. Raises `ValueError` with the reason."""

    def __init__(self, model: ModelConfig) -> None:
        risk = model.built_risk
        self._risk = risk
        self.kind = risk.label_kind
        self.classes: Sequence[str] = risk.class_names or [*map(str, range(risk.class_count or 0))]
        """In the order of the scores. A binary risk has the negative, then the positive."""
        self._spellings: dict[str, list[str]] = {}
        for name in (*self.classes, *risk.synonyms, *risk.skip_labels):
            self._spellings.setdefault(_normalized(name), []).append(name)

    @property
    def hint(self) -> str:
        among = quoted(self.classes, most=20) if self.classes else "the model's classes"
        return {
            "yes_no": f"one of {among}" if self.classes else "yes or no",
            "one_class": f"one of {among}",
            "several_classes": f"any of {among}, with | between them, or [] for none",
            "number": "a number",
            "custom": "a number, text or JSON",
        }[self.kind]

    def check(self, answer: Any) -> Any:
        """The label to send for a Python value. Declared classes go by name."""
        (answer,) = self._risk.standard_labels([as_value(answer)])
        if answer is None:
            return None
        if self.kind == "yes_no":
            is_positive = int(self._risk.read_label(0.0, answer))
            return self.classes[is_positive] if self.classes else is_positive
        if self.kind == "number":
            return self._risk.read_label(0.0, answer)
        if self.kind == "custom":
            return _as_json(answer)
        if self.kind == "several_classes":
            (answer,) = mark_short_arrays([answer])
        if not self.classes:
            return self._check_without_classes(answer)
        # Requests carry no scores, so labels are checked against placeholder scores.
        found = self._risk.read_label(np.zeros(len(self.classes)), answer)
        if self.kind == "one_class":
            return self.classes[found]
        return [self.classes[index] for index in found]

    def _check_without_classes(self, answer: Any) -> Any:
        """Refuse only a label that fits no scores. The service checks it against the real ones."""
        if self.kind == "several_classes" and isinstance(answer, np.ndarray) and answer.ndim > 1:
            # Only booleans still show that this is a mask once it is flat, as Kafka's scores are.
            mask = np.zeros(answer.size, bool)
            mask[self._risk.read_label(np.zeros(answer.shape), answer)] = True
            return mask.tolist()
        label = _as_json(answer)
        try:
            self._risk.read_label({}, label)
        except ValueError:
            # It may still be a mask, or the yes or no that goes with a single score.
            scores = np.zeros(np.shape(label)) if isinstance(label, list) else 0.0
            self._risk.read_label(scores, label)
        return label

    def read(self, text: str) -> Any:
        """The label for what a person typed."""
        text = text.strip()
        if self.kind == "yes_no":
            answer = cells.yes_or_no(text)
            if self.names_a_class(text) or (self.classes and answer is None):
                return self.check(self._class(text))
            if answer is None:
                raise ValueError(f"{shown(text)} is not yes or no, 1 or 0, true or false")
            # With named classes, the risk decides whether a word or a digit is clear.
            return self.check(answer if text.isalpha() else int(answer))
        if self.kind == "one_class":
            return self.check(self._class(text))
        if self.kind == "several_classes":
            return self.check(self._several(text))
        if self.kind == "custom":
            with suppress(json.JSONDecodeError, RecursionError):
                is_flag = text.lower() in ("true", "false")
                return self.check(json.loads(text.lower() if is_flag else text))
        return self.check(text)

    def names_a_class(self, text: str) -> bool:
        """Whether the text is a class's name, a synonym of one, or one of `skip_labels`."""
        return _normalized(text) in self._spellings

    def _class(self, text: str) -> str:
        if not self.classes and not self.names_a_class(text):
            if cells.is_nested(text):
                raise ValueError(f"{shown(text)} is not one class")
            return re.sub(r"^(-?\d+)[.,]0+$", r"\1", text)
        alike = self._spellings.get(_normalized(text), [])
        if text in alike:
            return text
        if len(alike) == 1:
            return alike[0]
        raise ValueError(f"{shown(text)} is none of the classes {quoted(self.classes)}")

    def _several(self, text: str) -> Any:
        # A spreadsheet may have made 1,1 of 1,10.
        if re.fullmatch(r"\d+([.,]\d+)+", text) and text not in self.classes:
            raise ValueError(f"{shown(text)} looks like one number: put | between the classes")
        if self.names_a_class(text):
            return [self._class(text)]
        if cells.is_nested(text):
            parts = cells.nested(text)
            if not isinstance(parts, list) or all(isinstance(each, Real | list) for each in parts):
                return parts  # the risk tells a mask from a list of classes
        else:
            parts = text.split("|") if "|" in text else re.split("[;,]", text)
        trimmed = (str(part).strip() for part in parts)
        names = [self._class(name) for name in trimmed if name]
        if not names:
            raise ValueError(f"{shown(text)} names no class: write [] for none")
        return names


def _as_json(answer: Any) -> Any:
    def plain(value: Any) -> Any:
        if isinstance(value, set | frozenset):
            return sorted(value, key=str)
        converted = as_plain(value)
        if converted is value:
            raise TypeError
        return converted

    try:
        text = json.dumps(answer, allow_nan=False, ensure_ascii=False, default=plain)
        return json.loads(text.encode())
    except (TypeError, ValueError, RecursionError):
        raise ValueError(f"label {shown(answer)} cannot be written as JSON") from None
