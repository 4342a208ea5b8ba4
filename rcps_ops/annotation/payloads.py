"""What a person is shown of a request."""

import json
from typing import Any


def as_text(payload: Any) -> str:
    """
    >>> print(as_text({"subject": "Hello", "to": ["a", "b"]}))
    subject: Hello
    to: ["a", "b"]
    """
    if isinstance(payload, dict):
        return "\n".join(f"{name}: {_value(value)}" for name, value in payload.items())
    return "" if payload is None else _value(payload)


def _value(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
