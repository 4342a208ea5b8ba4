"""Settings that the clients refuse, and failures too brief to be an outage."""

import logging

import pytest
from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient

from rcps_ops._util.ports import HOST, free_port
from rcps_ops.errors import BrokerError, ConfigError
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.metadata_poller import MetadataPoller
from rcps_ops.io.kafka.writing import Writer
from tests.support.waiting import wait_until

TOKENS = {"security.protocol": "SASL_PLAINTEXT", "sasl.mechanism": "OAUTHBEARER"}
OAUTH = {**TOKENS, "enable.sasl.oauthbearer.unsecure.jwt": "true"}


@pytest.fixture
def nowhere():
    return {"bootstrap.servers": f"{HOST}:{free_port()}"}


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"sasl.pasword": "hunter2"}, "sasl.pasword"),
        ({"sasl.jaas.config": 'Module required password="hunter2";'}, "JAAS"),
        ({"security.protocol": "SSL", "ssl.key.pem": "hunter2"}, "ssl.key.pem"),
        ({"security.protocol": "SSL", "ssl.ca.location": "/no/such.pem"}, "ssl.ca.location"),
        ({"security.protocol": "SSL", "ssl.ca.location": "no.pem"}, "no.pem, which does not exist"),
        ({"security.protocol": "SSL", "ssl.ca.location": __file__}, "check that it is in PEM"),
        ({"security.protocol": "SSL", "ssl.key.location": "-----BEGIN hunter2"}, "path of a file"),
        ({"security.protocol": "SASL_SSL", "sasl.password": "hunter2"}, "mechanism is missing"),
        ({"security.protocol": "SASL_SSL", "sasl.mechanism": "GSSAPI"}, "has no Kerberos"),
        ({"oauth_cb": "os:getcwd"}, "oauth_cb needs"),
        ({**TOKENS, "oauth_cb": "no_such_module:token"}, "cannot load 'no_such_module:token'"),
        ({**TOKENS, "oauth_cb": "os:sep"}, "must be a function"),
        ({**TOKENS, "oauth_cb": lambda _: {}["region"]}, r"failed \(KeyError: 'region'"),
        ({**TOKENS, "oauth_cb": lambda _: "hunter2"}, r"must return \(token, expiry\)"),
        ({**TOKENS, "oauth_cb": lambda _: ("hunter2", 1.8e12)}, "not milliseconds"),
        ({"transactional.id": "mine"}, "remove transactional.id"),
    ],
)
def test_a_bad_setting_is_named_and_its_value_kept_secret(nowhere, settings, complaint):
    with pytest.raises(ConfigError, match=complaint) as refusal:
        Writer({**nowhere, **settings})
    assert "hunter2" not in str(refusal.value)


def test_a_secret_that_librdkafka_quotes_later_is_hidden(nowhere):
    admin = KafkaAdmin({**nowhere, **OAUTH, "sasl.oauthbearer.config": "principal=me key=hunter2"})
    with pytest.raises(BrokerError, match="oauthbearer") as refusal:
        admin.connect(1)
    assert "hunter2" not in str(refusal.value)


def test_a_write_ends_even_if_the_settings_ask_to_wait_for_ever(nowhere):
    writer = Writer({**nowhere, "message.timeout.ms": 0}, timeout=1)
    writer.send("topic", "key", b"value")
    with pytest.raises(BrokerError, match=r"'topic': gave up after 1 s.*Connection refused"):
        writer.flush()


def test_a_full_queue_holds_the_writer_back_and_loses_nothing(kafka):
    topic = kafka.topics["requests"]
    kafka.create(topic)
    writer = Writer({**kafka.properties, "queue.buffering.max.messages": 10})
    for number in range(200):
        writer.send(topic, None, str(number).encode())
    writer.flush()
    assert kafka.read_json(topic) == list(range(200))


def test_the_errors_of_a_moving_leader_are_no_outage(kafka, monkeypatch, caplog):
    topic, list_offsets = kafka.topics["events"], AdminClient.list_offsets
    kafka.create(topic)
    failures = [KafkaError.NOT_LEADER_FOR_PARTITION, KafkaError.LEADER_NOT_AVAILABLE]

    def fail_at_first(admin, *arguments, **options):
        if failures:
            raise KafkaException(KafkaError(failures.pop()))
        return list_offsets(admin, *arguments, **options)

    monkeypatch.setattr(AdminClient, "list_offsets", fail_at_first)
    poller = MetadataPoller(KafkaAdmin(kafka.properties), [topic], [], outage_timeout=60)
    try:
        failures.extend([KafkaError.OFFSET_NOT_AVAILABLE, KafkaError.FENCED_LEADER_EPOCH])
        kafka.send(topic, [1])
        wait_until(lambda: not failures and poller.latest.ends[topic] == {0: 1}, "a new poll")
        poller.check()
    finally:
        poller.stop()
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
