import json

import avro.schema
import pytest

from rcps_ops.io.serialization.avro_schemas import avro_schema
from rcps_ops.messages.schemas import MESSAGES
from tests.support.needs import CHECKOUT


@pytest.mark.parametrize("name", MESSAGES)
def test_the_stored_avro_schema_is_current_and_apache_avro_takes_it(name):
    text = (CHECKOUT / "schemas" / f"{name}.avsc").read_text("utf-8")
    remedy = "run: python -m rcps_ops.io.serialization.avro_schemas schemas"
    assert json.loads(text) == avro_schema(MESSAGES[name]), remedy
    assert list(avro.schema.parse(text).fields_dict) == list(MESSAGES[name].model_fields)
