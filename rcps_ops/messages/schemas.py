"""Write the JSON Schemas: `python -m rcps_ops.messages.schemas DIRECTORY`."""

import json
import sys
from pathlib import Path

from pydantic import BaseModel

from rcps_ops.messages import DeadLetter, Label, LabelRequest, ScoredEvent, ThresholdUpdate

MESSAGES: dict[str, type[BaseModel]] = {
    "scored-event": ScoredEvent,
    "label-request": LabelRequest,
    "label": Label,
    "threshold-update": ThresholdUpdate,
    "dead-letter": DeadLetter,
}


def json_schema(message: type[BaseModel]) -> str:
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return json.dumps(dialect | message.model_json_schema(), indent=2, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    for name, message in MESSAGES.items():
        Path(sys.argv[1], f"{name}.schema.json").write_text(json_schema(message), "utf-8")
