import json

import jsonschema
import pytest

from rcps_ops.messages import ScoredEvent
from rcps_ops.messages.schemas import MESSAGES, json_schema
from tests.support.needs import CHECKOUT


def stored(name):
    return json.loads((CHECKOUT / "schemas" / f"{name}.schema.json").read_text("utf-8"))


@pytest.mark.parametrize("name", MESSAGES)
def test_the_stored_schema_is_current(name):
    jsonschema.Draft202012Validator.check_schema(stored(name))
    remedy = "run: python -m rcps_ops.messages.schemas schemas"
    assert stored(name) == json.loads(json_schema(MESSAGES[name])), remedy


def test_the_event_schema_takes_ids_as_numbers_and_ignores_unknown_fields():
    jsonschema.validate({"model": "m", "event_id": 7, "colour": "red"}, stored("scored-event"))
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"model": "m", "event_id": 7.5}, stored("scored-event"))


def test_a_producers_own_weight_and_reviewed_fields_are_ignored():
    own = {"model": "m", "event_id": "e", "weight": "2 kg", "reviewed": "yes"}
    assert ScoredEvent(**own) == ScoredEvent(model="m", event_id="e")
