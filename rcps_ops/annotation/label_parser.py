"""What a label looks like for each risk. Whatever is unclear is refused, never guessed."""

import json
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any, Literal

import numpy as np

from rcps_ops.config.models import ModelConfig
from rcps_ops.core.risks.binary import BinaryRisk
from rcps_ops.core.risks.inputs import shown
from rcps_ops.core.risks.intervals import IntervalMiscoverage
from rcps_ops.core.risks.selective import SelectiveError
from rcps_ops.core.risks.sets import Miscoverage, MissedLabels
from rcps_ops.io.tables import cells
from rcps_ops.io.tables.table import listed

Kind = Literal["yes_no", "one_class", "several_classes", "number", "free"]

_KINDS: dict[type, Kind] = {
    BinaryRisk: "yes_no",
    Miscoverage: "one_class",
    SelectiveError: "one_class",
    MissedLabels: "several_classes",
    IntervalMiscoverage: "number",
}


def _normalized(name: str) -> str:
    """A class's name without what typing or a spreadsheet changes: case, spaces and zeros."""
    folded = unicodedata.normalize("NFC", name).strip().casefold()
    return re.sub(r"^0*(\d+)(?:[.,]0+)?$", r"\1", folded)


class LabelParser:
    """Turns answers into labels for one model. Raises `ValueError` with the reason."""

    def __init__(self, model: ModelConfig) -> None:
        self._risk = risk = model.built_risk
        self.kind = next((kind for base, kind in _KINDS.items() if isinstance(risk, base)), "free")
        declared = model.classes
        self.classes: Sequence[str] = (
            list(map(str, range(declared))) if isinstance(declared, int) else declared or []
        )
        self._spellings: dict[str, list[str]] = {}
        for name in self.classes:
            self._spellings.setdefault(_normalized(name), []).append(name)
        # Requests carry no scores, so labels are checked against placeholder scores.
        self._item: Any = np.zeros(len(self.classes))
        if not isinstance(declared, int) and (not declared or any(map(str.isdigit, declared))):
            # Scores by name take no index: among the classes 1, 2 and 3, 0 is not the first.
            self._item = dict.fromkeys(self.classes, 0.0)

    @property
    def hint(self) -> str:
        among = listed(self.classes, most=20) if self.classes else "the model's classes"
        return {
            "yes_no": "yes or no",
            "one_class": f"one of {among}",
            "several_classes": f"any of {among}, with | between them, or [] for none",
            "number": "a number",
            "free": "a number, text or JSON",
        }[self.kind]

    def check(self, answer: Any) -> Any:
        """The label to send for a Python value. Declared classes go by name."""
        if isinstance(answer, np.generic):
            answer = answer.item()
        if answer is None:
            return None
        if self.kind == "yes_no":
            return int(self._risk.read_label(0.0, answer))
        if self.kind == "number":
            return self._risk.read_label(0.0, answer)
        if self.kind == "one_class" and self.classes:
            return self.classes[self._risk.read_label(self._item, answer)]
        if self.kind == "several_classes" and self.classes:
            return [self.classes[at] for at in self._risk.read_label(self._item, answer)]
        label = _as_json(answer)
        if self.kind == "several_classes" and isinstance(answer, np.ndarray):
            label = answer.ravel().tolist()
        if self.kind != "free":
            self._risk.read_label(self._undeclared_item(label), label)
        return label

    def _undeclared_item(self, label: Any) -> Any:
        """Placeholder scores that fit the label, since the real scores are unknown here."""
        if isinstance(label, list) and label and all(isinstance(each, bool) for each in label):
            return np.zeros(len(label))
        return 0.0 if isinstance(label, bool) and isinstance(self._risk, SelectiveError) else {}

    def read(self, text: str) -> Any:
        """The label for what a person typed."""
        text = text.strip()
        if self.kind == "yes_no":
            answer = cells.yes_or_no(text)
            if answer is None:
                raise ValueError(f"{shown(text)} is not yes or no, 1 or 0, true or false")
            return int(answer)
        if self.kind == "one_class":
            return self.check(self._class(text))
        if self.kind == "several_classes":
            return self.check(self._several(text))
        if self.kind == "free":
            with suppress(json.JSONDecodeError, RecursionError):
                is_flag = text.lower() in ("true", "false")
                return self.check(json.loads(text.lower() if is_flag else text))
        return self.check(text)

    def names_a_class(self, text: str) -> bool:
        return _normalized(text) in self._spellings

    def _class(self, text: str) -> str:
        if not self.classes:
            if cells.is_nested(text):
                raise ValueError(f"{shown(text)} is not one class")
            return re.sub(r"^(\d+)[.,]0+$", r"\1", text)
        alike = self._spellings.get(_normalized(text), [])
        if text in alike or len(alike) == 1:
            return text if text in alike else alike[0]
        raise ValueError(f"{shown(text)} is none of the classes {listed(self.classes)}")

    def _several(self, text: str) -> Any:
        # A spreadsheet may have made 1,1 of 1,10.
        if re.fullmatch(r"\d+([.,]\d+)+", text) and text not in self.classes:
            raise ValueError(f"{shown(text)} looks like one number: put | between the classes")
        if self.names_a_class(text):
            return [self._class(text)]
        if cells.is_nested(text):
            parts = cells.nested(text)
            if not isinstance(parts, list) or all(isinstance(each, Integral) for each in parts):
                return parts
        else:
            parts = text.split("|") if "|" in text else re.split("[;,]", text)
        names = [self._class(name) for part in parts if (name := str(part).strip())]
        if not names:
            raise ValueError(f"{shown(text)} names no class: write [] for none")
        return names


def _as_json(answer: Any) -> Any:
    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        if isinstance(value, set | frozenset):
            return sorted(value, key=str)
        raise TypeError

    try:
        text = json.dumps(answer, allow_nan=False, ensure_ascii=False, default=plain)
        return json.loads(text.encode())
    except (TypeError, ValueError, RecursionError):
        raise ValueError(f"label {shown(answer)} cannot be written as JSON") from None
