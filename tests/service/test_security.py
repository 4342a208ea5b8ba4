"""SASL over TLS and access control, against Apache Kafka."""

import os
from contextlib import closing

import pytest
from confluent_kafka.admin import ResourceType

from rcps_ops import EventPublisher, ThresholdSubscriber
from rcps_ops.cli import main
from rcps_ops.errors import BrokerError
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.io.kafka.writing import Writer
from tests.io.kafka.streams import (
    Outputs,
    committed,
    configure,
    delete,
    event,
    last_words,
    numbered,
    run_check,
)
from tests.serving.updates import publish
from tests.support.kafka import KafkaHelper, partitions_of
from tests.support.secure_kafka import (
    LIMITED_USER,
    MECHANISMS,
    SUPER_USER,
    CertificateAuthority,
    SecureKafka,
    unsigned_token,
)
from tests.support.service import Service
from tests.support.waiting import wait_until

# As docs/kafka.md lists them.
RIGHTS = {
    "events": ["READ"],
    "labels": ["READ"],
    "requests": ["WRITE"],
    "dead_letters": ["WRITE"],
    "thresholds": ["READ", "WRITE"],
}


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    with SecureKafka(tmp_path_factory.mktemp("secure")) as broker:
        yield broker


@pytest.fixture
def admin(secure):
    with closing(KafkaHelper(secure.properties)) as helper:
        yield helper


def limited_config(secure, admin, directory, rights):
    """Every topic exists, and the service has only these rights."""
    for role, topic in admin.topics.items():
        admin.create(topic, cleanup_policy="compact" if role == "thresholds" else "delete")
        secure.allow(topic, *rights[role])
    client = {**secure.client(user=LIMITED_USER), "group.id": admin.topics["events"]}
    return configure(directory, admin, kafka=client)


def test_a_publisher_that_starts_before_its_right_recovers_once_it_is_granted(secure, admin):
    topic = admin.topics["events"]
    admin.create(topic)
    events = EventPublisher(secure.client(user=LIMITED_USER), topic)
    events.publish("spam", "early", score=0.5)
    with pytest.raises(BrokerError, match=r"1 events did not reach .*uthorization failed"):
        events.flush(90)
    secure.allow(topic, "WRITE")
    for number in range(3):
        events.publish("spam", number, score=0.5)
    events.flush(90)
    assert [event["event_id"] for event in admin.read_json(topic)] == ["0", "1", "2"]
    assert events.lost == 1
    secure.revoke(topic)  # the next test needs a user who may write nowhere


def test_a_client_that_may_write_nowhere_is_told_the_topic(secure, admin):
    topic = admin.topics["requests"]
    admin.create(topic)
    secure.allow(topic, "READ")
    writer = Writer(secure.client(user=LIMITED_USER), timeout=60)
    writer.send(topic, None, b"{}")
    with pytest.raises(BrokerError, match=f"the right to write to the topic '{topic}'"):
        writer.flush()


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_each_mechanism_works_and_even_a_debug_log_has_no_password(
    secure, admin, tmp_path, mechanism
):
    password, outputs = secure.passwords[SUPER_USER], Outputs(admin)
    client = {**secure.client(mechanism), "sasl.password": "${PASSWORD}", "debug": "conf,security"}
    config = configure(tmp_path, admin, kafka=client, monitoring={"log_level": "debug"})
    with Service(config, env={**os.environ, "PASSWORD": password}) as service:
        service.wait_until_running()
        admin.send(admin.topics["events"], numbered([1]))
        Outputs(admin).wait_for(service, [1])
        assert service.stop() == 0
        assert "sasl.password" in service.log
        assert password not in service.log
    assert not any(password.encode() in path.read_bytes() for path in tmp_path.glob("state/*"))
    outputs.assert_once_each([1])


@pytest.mark.parametrize("mechanism", MECHANISMS[:2])
def test_a_wrong_password_ends_it_at_once_and_is_not_shown(secure, admin, tmp_path, mechanism):
    client = {**secure.client(mechanism), "sasl.password": "hunter2"}
    with Service(configure(tmp_path, admin, kafka=client)) as service:
        assert "authentication failed: check sasl.username, sasl.password" in last_words(service)
        assert "hunter2" not in service.log


def test_a_certificate_from_another_authority_ends_it(secure, admin, tmp_path):
    stranger = CertificateAuthority(tmp_path / "stranger.pem")
    client = {**secure.client(), "ssl.ca.location": str(stranger.path)}
    with Service(configure(tmp_path, admin, kafka=client)) as service:
        assert "check that ssl.ca.location signed the broker's certificate" in last_words(service)


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        ("another host name", "the certificate names this host"),
        ("no TLS", "security.protocol"),
        ("no SASL", "security.protocol"),
        ("a plain listener", "security.protocol"),
    ],
)
def test_a_mismatch_with_the_listener_is_explained(secure, mistake, advice):
    client = secure.client()
    if mistake == "another host name":
        client |= {"bootstrap.servers": f"localhost:{secure.secure_port}"}
        client |= {"broker.address.family": "v4"}
    elif mistake == "no TLS":
        client |= {"security.protocol": "SASL_PLAINTEXT"}
    elif mistake == "no SASL":
        client = {key: on for key, on in client.items() if not key.startswith("sasl")}
        client |= {"security.protocol": "SSL"}
    else:
        client |= secure.properties
    with pytest.raises(BrokerError, match=advice) as refusal:
        KafkaAdmin(client).connect(1)
    print(refusal.value)


def test_the_listed_rights_suffice_without_the_group_and_a_revoked_one_ends_it(
    secure, admin, tmp_path, capsys
):
    config, topic = limited_config(secure, admin, tmp_path, RIGHTS), admin.topics["events"]
    code, report = run_check(config, capsys)
    assert code == 0, report
    assert "lag dashboards will show nothing" in report
    assert "resets will not be seen" in report
    assert "none will be kept for `rcps-ops report`" in report
    outputs = Outputs(admin)
    with Service(config).wait_until_running() as service:
        admin.send(topic, numbered([1]))
        service.wait_for_log("Cannot commit offsets")
        admin.send(topic, numbered([2]))
        outputs.wait_for(service, [1, 2])
        secure.allow(topic, "READ", resource=ResourceType.GROUP)
        service.wait_until(lambda: committed(admin, topic, group=topic) == {0: 4}, "a commit")
        secure.revoke(topic)
        assert f"the topic {topic!r}: grant it" in last_words(service)
        assert service.log.count("Cannot commit offsets") == 1
        assert service.log.count("Running without fencing") == 1
        assert service.log.count("Running without a record") == 1
        assert f"Write on the transactional id '{admin.topics['thresholds']}.writer'" in service.log


@pytest.mark.parametrize("rights", [["READ"], ["READ", "WRITE"]], ids=["denied", "granted"])
def test_the_record_needs_only_the_right_to_write(secure, admin, tmp_path, capsys, rights):
    config = limited_config(secure, admin, tmp_path, RIGHTS)
    record = f"{admin.topics['thresholds']}.record"
    admin.create(record)
    secure.allow(record, *rights)
    with Service(config).wait_until_running() as service:
        admin.send(admin.topics["events"], numbered([1]))
        Outputs(admin).wait_for(service, [1])
        assert service.stop() == 0
        assert ("Running without a record" in service.log) == ("WRITE" not in rights)
    assert main(["report", str(config)]) == 0
    assert ("1 change of threshold" in capsys.readouterr().out) == ("WRITE" in rights)


@pytest.mark.parametrize(
    ("role", "left", "action"),
    [
        ("labels", ["DESCRIBE"], "read"),
        ("requests", ["READ"], "write to"),
        ("events", [], "describe"),
    ],
)
def test_a_denied_topic_fails_the_check_and_ends_the_service(
    secure, admin, tmp_path, capsys, role, left, action
):
    config = limited_config(secure, admin, tmp_path, RIGHTS | {role: left})
    admin.send(admin.topics["events"], numbered([1]))
    denial = f"Kafka denies this client the right to {action} the topic {admin.topics[role]!r}"
    code, report = run_check(config, capsys)
    assert code == 1
    assert denial in report
    with Service(config) as service:
        assert denial in last_words(service)


def test_the_check_creates_nothing_even_where_kafka_would_and_tries_the_right_to(
    secure, admin, tmp_path, capsys
):
    assert run_check(configure(tmp_path, admin, kafka=secure.client()), capsys)[0] == 0
    secure.allow(admin.topics["labels"], "READ")
    limited = configure(tmp_path, admin, kafka=secure.client(user=LIMITED_USER))
    code, report = run_check(limited, capsys)
    assert code == 1
    assert f"{admin.topics['labels']!r} is missing and cannot be created" in report
    assert not set(admin.topics.values()) & set(admin.admin.list_topics(timeout=90).topics)


def test_the_subscriber_reads_over_sasl_and_tls_with_only_the_right_to_read(secure, admin):
    topic = admin.topics["thresholds"]
    admin.create(topic)
    secure.allow(topic, "READ")
    publish(admin, 0.5)
    with ThresholdSubscriber(secure.client(user=LIMITED_USER), topic, ready_timeout=90) as reader:
        assert reader.get("spam").threshold == 0.5
        publish(admin, 0.4)
        wait_until(lambda: reader.get("spam").threshold == 0.4, "the new threshold")


def test_the_service_takes_tokens_from_a_named_provider_and_logs_none(secure, admin, tmp_path):
    client = secure.token_client() | {"debug": "security"}
    config = configure(tmp_path, admin, kafka=client, monitoring={"log_level": "debug"})
    with Service(config).wait_until_running() as service:
        admin.send(admin.topics["events"], numbered([1]))
        Outputs(admin).wait_for(service, [1])
        assert service.stop() == 0
        assert "OAUTHBEARER" in service.log
        assert unsigned_token(SUPER_USER)[0].partition(".")[0] not in service.log


def test_a_token_is_renewed_while_the_client_is_idle(secure, admin):
    topic, calls = admin.topics["events"], []
    admin.create(topic)

    def provider(user):
        calls.append(user)
        return unsigned_token(user, lifetime=1 if len(calls) == 1 else 600)

    with EventPublisher(secure.token_client(provider), topic) as events:
        wait_until(lambda: len(calls) > 1, "a second token")
        events.publish("spam", 1, score=0.5)
    assert len(admin.read(topic)) == 1


def test_the_listed_right_to_fence_suffices(secure, admin, tmp_path):
    config, outputs = limited_config(secure, admin, tmp_path, RIGHTS), Outputs(admin)
    name = f"{admin.topics['thresholds']}.writer"
    secure.allow(name, "WRITE", resource=ResourceType.TRANSACTIONAL_ID)
    with Service(config).wait_until_running() as service:
        service.wait_for_log("a takeover is noticed only at the next write")
        admin.send(admin.topics["events"], numbered([1]))
        outputs.wait_for(service, [1])
        Writer(admin.properties, 60, name)._producer.init_transactions(90)
        admin.send(admin.topics["events"], numbered([2]))
        assert "another service has taken over" in last_words(service)
    outputs.assert_once_each([1])


def test_a_deleted_thresholds_topic_ends_it_and_is_not_created_by_a_write(secure, admin, tmp_path):
    """This broker creates topics for any producer that allows it."""
    topic, config = admin.topics["thresholds"], configure(tmp_path, admin)
    with Service(config).wait_until_running() as service:
        delete(admin, topic)
        admin.send(admin.topics["events"], [event(1)])
        assert repr(topic) in last_words(service)
    assert not partitions_of(admin.admin, topic)
