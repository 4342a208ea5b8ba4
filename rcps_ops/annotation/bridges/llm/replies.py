"""The label in a language model's reply. A label is never picked out of surrounding prose."""

import json
import re
from contextlib import suppress
from typing import Any

from rcps_ops.annotation.label_parser import LabelParser
from rcps_ops.core.inputs.values import shown

_END_OF_REASONING = re.compile(r"</(?:think|thinking|thought|reasoning)>|\[/THINK\]")
_CODE_FENCE = re.compile(r"```(?:json\b)?(.*)```", re.DOTALL | re.IGNORECASE)


def read_reply(reply: str, parser: LabelParser) -> Any:
    """The label in `{"label": ...}`, or in a reply that is a label alone. Raises `ValueError`."""
    # The opening tag may be missing, as some servers put it in the prompt. The closing tag may
    # come more than once, as the reasoning or the answer can quote it from the item.
    ends = [match.end() for match in _END_OF_REASONING.finditer(reply)]
    if not ends:
        return _read_answer(reply, parser)
    for start in (0, ends[0]):
        with suppress(ValueError):
            return _read_answer(reply[start:], parser)
    return _read_answer(reply[ends[-1] :], parser)


def _read_answer(answer: str, parser: LabelParser) -> Any:
    text = answer.strip()
    fenced = _CODE_FENCE.fullmatch(text)
    if fenced:
        text = fenced[1].strip()
    if parser.names_a_class(text):
        return parser.read(text)
    # A decimal stays as it was written, since 1.1 and 1.10 may be two classes.
    parse_float = float if parser.kind == "custom" else str
    try:
        value = json.loads(text, object_pairs_hook=_without_repeats, parse_float=parse_float)
    except (json.JSONDecodeError, RecursionError):
        value = text.removesuffix(".")
    if isinstance(value, dict) and "label" in value:
        value = value["label"]
    elif isinstance(value, dict) or parser.kind == "custom":
        # Any text would pass for the label of a custom risk, even an apology.
        raise ValueError(f'the reply {shown(text)} is not a JSON object with the key "label"')

    if value is None or parser.kind == "custom":
        return parser.check(value)
    # Classes count only by name. A judge's 1 could mean the first class or the second.
    if isinstance(value, list) and parser.kind == "several_classes":
        return parser.read(json.dumps(list(map(_as_text, value))))
    return parser.read(_as_text(value))


def _as_text(value: Any) -> str:
    if isinstance(value, list | dict):
        raise ValueError(f"label {shown(value)} is not one value")
    return value if isinstance(value, str) else json.dumps(value)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise ValueError("the reply gives one key twice")
    return fields
