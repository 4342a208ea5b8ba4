"""A model's form as Label Studio writes it, and the label in a filled one."""

import string
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from rcps_ops._util.text import printable
from rcps_ops.annotation.bridges.label_studio.api import Json
from rcps_ops.annotation.label_parser import LabelParser
from rcps_ops.io.tables.table import quoted

CONTROL = "label"
NO_CLASS = "(none of these)"
_MOST_CHOICES = 1000
_CHOICES_WITHOUT_SEARCH = 20


def _caption(name: str) -> str:
    """A class's name as the form shows it."""
    # XML has no control codes, and Label Studio would read $name as a field of the task.
    return printable(name).replace("$", "$\N{ZERO WIDTH SPACE}")


class StudioForm:
    """Writes a model's labeling configuration, checks a project's, and reads annotations."""

    def __init__(self, parser: LabelParser) -> None:
        self._parser = parser
        self._several = parser.kind == "several_classes"
        self._is_yes_no = parser.kind == "yes_no" and not parser.classes
        self._classes = {_caption(name): name for name in parser.classes}

    def question(self, model: str) -> str:
        if self._is_yes_no:
            return f"{model}: is this item a positive?"
        if self._parser.kind == "number":
            return f"{model}: what is the true value?"
        if not self._choices():
            return f"{model}: type the true label ({self._parser.hint})"
        return f"{model}: which {'classes apply' if self._several else 'class is right'}?"

    def _choices(self) -> list[str]:
        if self._is_yes_no:
            return ["Yes", "No"]
        extra = [NO_CLASS] if self._several else []
        captions = [*self._classes, *extra]
        are_distinct = len(set(captions)) == len(self._parser.classes) + len(extra)
        return captions if are_distinct and 0 < len(self._classes) <= _MOST_CHOICES else []

    def xml(self) -> str:
        view = Element("View")
        SubElement(view, "Text", name="text", value="$text", valueType="text")
        SubElement(view, "Header", value="$question")
        control = {"name": CONTROL, "toName": "text", "required": "true"}
        choices = self._choices()
        if choices:
            if len(choices) > _CHOICES_WITHOUT_SEARCH:
                SubElement(view, "Filter", name="search", toName=CONTROL, minlength="1")
            group = SubElement(
                view, "Choices", control, choice="multiple" if self._several else "single-radio"
            )
            for choice in choices:
                # Otherwise keys go by position, and pressing 7 would pick the class 6.
                key = {"hotkey": choice} if choice in list(string.digits) else {}
                SubElement(group, "Choice", key, value=choice)
        elif self._parser.kind == "number":
            SubElement(view, "Number", control)
        else:
            SubElement(view, "TextArea", control, maxSubmissions="1", editable="true")
        ElementTree.indent(view)
        return ElementTree.tostring(view, encoding="unicode")

    def mismatch(self, xml: str) -> str | None:
        """Why a project's form could not give every true label, if it could not."""
        control = ElementTree.fromstring(xml).find(f".//*[@name='{CONTROL}']")
        if control is None:
            return f'it has no control with name="{CONTROL}"'
        kind = self._parser.kind
        if control.tag == "TextArea" or (control.tag == "Number" and kind in ("number", "custom")):
            return None
        if control.tag != "Choices" or kind == "number":
            return f"a {control.tag} cannot give {self._parser.hint}"
        if (control.get("choice") == "multiple") != self._several:
            return f"it must allow {'several choices' if self._several else 'only one choice'}"
        offered = [each.get("alias", each.get("value", "")) for each in control.iter("Choice")]
        try:
            labels = [self._chosen([choice]) for choice in offered]
        except ValueError as error:
            return str(error)
        needed = ["Yes", "No"] if self._is_yes_no else list(self._classes)
        if self._several:
            needed.append(NO_CLASS)
        missing = [choice for choice in needed if self._chosen([choice]) not in labels]
        return f"it does not offer {quoted(missing)}" if missing else None

    def label(self, annotations: list[Json]) -> Any:
        """What a task's annotations agree on: None if all are skips. Raises `ValueError`."""
        answers = [self._read(each) for each in annotations if not each.get("was_cancelled")]
        labels = [answer for answer in answers if answer is not None]
        if any(label != labels[0] for label in labels):
            raise ValueError("its annotations disagree")
        return labels[0] if labels else None

    def _read(self, annotation: Json) -> Any:
        results = annotation.get("result") or []
        match [each.get("value") for each in results if each.get("from_name") == CONTROL]:
            case [{"choices": [_, *_] as choices}]:
                return self._chosen(list(map(str, choices)))
            case [{"number": int() | float() | str() as number}]:
                return self._parser.check(number)
            case [{"text": [str(text)]}] if text.strip():
                return self._parser.read(text)
        raise ValueError(f"an annotation does not hold one answer to {CONTROL!r}")

    def _chosen(self, choices: list[str]) -> Any:
        if self._several and NO_CLASS in choices and NO_CLASS not in self._classes:
            if len(choices) > 1:
                raise ValueError(f"{NO_CLASS} is ticked along with a class")
            return []
        names = [self._classes.get(choice, choice) for choice in choices]
        if self._several:
            return self._parser.check(sorted(names))
        if len(names) > 1:
            raise ValueError("more than one choice is ticked")
        is_class = self._parser.kind == "one_class" or names[0] in self._parser.classes
        return self._parser.check(names[0]) if is_class else self._parser.read(names[0])
