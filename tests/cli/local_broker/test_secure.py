from contextlib import closing

import pytest
from confluent_kafka import KafkaException

from tests.support.kafka import KafkaHelper
from tests.support.secure_kafka import LIMITED_USER, MECHANISMS, SecureKafka


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    with SecureKafka(tmp_path_factory.mktemp("secure")) as broker:
        yield broker


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_a_client_connects_by_each_mechanism(secure, mechanism):
    with closing(KafkaHelper(secure.client(mechanism))) as helper:
        helper.create(mechanism)
        helper.send(mechanism, [{"n": 1}])
        assert helper.read_json(mechanism) == [{"n": 1}]


def test_the_limited_user_has_only_the_rights_given(secure):
    with closing(KafkaHelper(secure.client())) as admin:
        admin.create("open")
        admin.create("closed")
        secure.allow("open", "WRITE")
        limited = KafkaHelper(secure.client(user=LIMITED_USER))
        limited.send("open", [{"n": 1}])
        assert admin.read_json("open") == [{"n": 1}]
        with pytest.raises(KafkaException, match="TOPIC_AUTHORIZATION_FAILED"):
            limited.send("closed", [{"n": 1}])
