"""Find out whether the service would work, using only requests that change nothing."""

from collections.abc import Iterator

from rcps_ops._util.text import counted
from rcps_ops.config import Config
from rcps_ops.dataflow import require_bytewax
from rcps_ops.dataflow.own_topics import KEPT_FOR_EVER, record_room
from rcps_ops.errors import BrokerError, RcpsOpsError
from rcps_ops.io.kafka.admin import KafkaAdmin, TopicDeniedError
from rcps_ops.io.kafka.clients import ClientErrorTracker, group_of, make_consumer, make_producer
from rcps_ops.io.kafka.fencing import transactional_id
from rcps_ops.io.kafka.topics import COMPACTED, cleanup_fault, payload_room, with_payload_limit
from rcps_ops.presentation.wording import duration_text
from rcps_ops.service.check import Finding
from rcps_ops.service.check.events import try_events
from rcps_ops.service.check.models import check_models
from rcps_ops.service.check.state import check_state_directory, check_stored_state
from rcps_ops.service.state_directory import noted_fencing_problem

_CONNECT_SECONDS = 10.0
_LEAST_MESSAGE_BYTES = 2048  # a threshold or a request, with no payload and ordinary names
_TRANSACTION_LOG = ("transaction.state.log.replication.factor", "transaction.state.log.min.isr")
_ACTIONS = {"READ": "read", "WRITE": "write to"}


def check(config: Config) -> Iterator[Finding]:
    yield Finding("ok", "configuration", f"valid, for the models {', '.join(config.models)}")
    yield check_state_directory(config.state.dir)
    yield from check_models(config)
    try:
        require_bytewax()
    except RcpsOpsError as error:
        yield Finding("warn", "installation", str(error))
    admin = KafkaAdmin(config.kafka)
    # Each kind of client refuses settings of its own.
    make_producer(config.kafka, ClientErrorTracker(), config.service.outage_timeout)
    make_consumer(config.kafka).close()
    try:
        brokers = admin.connect(min(config.service.outage_timeout, _CONNECT_SECONDS))
    except BrokerError as error:
        yield Finding("FAIL", "connection", str(error))
        return
    yield Finding("ok", "connection", f"Kafka answers at {config.kafka['bootstrap.servers']}")
    readable = []
    for topic, rights in _rights_needed(config).items():
        try:
            findings = list(_check_topic(admin, config, topic, rights))
        except BrokerError as error:
            findings = [Finding("FAIL", f"topic {topic}", str(error))]
        yield from findings
        if topic in config.topics.events and all(each.verdict == "ok" for each in findings):
            readable.append(topic)
    yield from _check_control_topic(admin, config.topics.control)
    if config.service.record:
        yield _check_record(admin, config)
    yield _check_fencing(admin, config, brokers)
    yield _check_group(admin)
    yield from check_stored_state(admin, config)
    room = payload_room(admin, config)
    if room < config.limits.max_payload_bytes:
        yield Finding("warn", "payloads", f"limited to {room:,} bytes, which is what Kafka takes")
        config = with_payload_limit(config, room)
    for topic in readable:
        try:
            yield from try_events(admin, config, topic)
        except RcpsOpsError as error:
            yield Finding("FAIL", f"events of {topic}", str(error))


def _rights_needed(config: Config) -> dict[str, list[str]]:
    topics = config.topics
    return {
        **{topic: ["READ"] for topic in config.input_topics},
        **{topic: ["WRITE"] for topic in (*config.request_topics, topics.dead_letters)},
        topics.thresholds: ["READ", "WRITE"],
    }


def _require(admin: KafkaAdmin, topic: str, rights: list[str]) -> None:
    granted = admin.topic_rights(topic)
    if granted is None:
        return
    denied = [right for right in rights if right not in granted]
    if denied:
        raise TopicDeniedError(topic, " and ".join(_ACTIONS[right] for right in denied))


def _check_topic(
    admin: KafkaAdmin, config: Config, topic: str, rights: list[str]
) -> Iterator[Finding]:
    subject = f"topic {topic}"
    is_thresholds = topic == config.topics.thresholds
    partitions = admin.partitions(topic)
    if not partitions:
        admin.ask_to_create(topic, COMPACTED if is_thresholds else None, dry_run=True)
        if topic in config.topics.events:
            yield Finding("warn", subject, "missing: is this where your models write their events?")
        else:
            yield Finding("ok", subject, "missing, and the service will create it")
        return
    _require(admin, topic, rights)
    size = counted(len(partitions), "partition")
    settings = admin.settings(topic)
    policy = settings.get("cleanup.policy")
    most_bytes = int(settings.get("max.message.bytes", _LEAST_MESSAGE_BYTES))
    fault = cleanup_fault(config, topic, policy)
    if fault:
        yield Finding("FAIL", subject, fault)
    elif "WRITE" in rights and most_bytes < _LEAST_MESSAGE_BYTES:
        remedy = f"raise max.message.bytes to {_LEAST_MESSAGE_BYTES:,} or more"
        yield Finding("FAIL", subject, f"takes only {most_bytes:,} bytes at once: {remedy}")
    elif is_thresholds and policy is None:
        yield Finding("warn", subject, "cannot tell whether it is compacted: grant DescribeConfigs")
    else:
        yield Finding("ok", subject, f"{size}, compacted" if is_thresholds else size)


def _check_control_topic(admin: KafkaAdmin, topic: str) -> Iterator[Finding]:
    try:
        admin.partitions(topic)
    except TopicDeniedError:
        yield Finding("warn", f"topic {topic}", "pins and resets will not be seen: grant Read")
        return
    try:
        _require(admin, topic, ["READ"])
    except TopicDeniedError as error:
        yield Finding("FAIL", f"topic {topic}", str(error))


def _check_record(admin: KafkaAdmin, config: Config) -> Finding:
    topic = config.topics.record
    try:
        if not admin.partitions(topic):
            admin.ask_to_create(topic, KEPT_FOR_EVER, dry_run=True)
            return Finding("ok", "record", f"the service will create the topic {topic}")
        record_room(admin, config)
    except BrokerError as error:
        return Finding("warn", "record", f"none will be kept for `rcps-ops report`: {error}")
    milliseconds = int(admin.settings(topic).get("retention.ms") or -1)
    kept = "" if milliseconds < 0 else f", for {duration_text(milliseconds / 1000)}"
    return Finding("ok", "record", f"kept on the topic {topic}{kept}")


def _check_group(admin: KafkaAdmin) -> Finding:
    subject = f"group {group_of(admin.properties)}"
    try:
        granted = admin.group_rights()
    except BrokerError as error:
        return Finding("warn", subject, f"lag dashboards will show nothing: {error}")
    if granted is not None and "READ" not in granted:
        return Finding("warn", subject, "lag dashboards will show nothing: grant Read")
    return Finding("ok", subject, "offsets will be committed here, for lag dashboards")


def _check_fencing(admin: KafkaAdmin, config: Config, brokers: list[int]) -> Finding:
    if not config.service.fencing:
        return Finding("ok", "fencing", "off, so a second service would go unnoticed")
    problem = noted_fencing_problem(config.state.dir)
    if problem:
        return Finding("warn", "fencing", f"the service has had none since it started: {problem}")
    settings = admin.broker_settings(brokers[0]) if brokers else {}
    for name in _TRANSACTION_LOG:
        needed = int(settings.get(name) or 0)
        if needed > len(brokers):
            shortage = f"{name} is {needed}, with {counted(len(brokers), 'broker')} up"
            return Finding("warn", "fencing", f"Kafka may start no transactions: {shortage}")
    identifier = transactional_id(config)
    return Finding("ok", "fencing", f"on, if this client may write as {identifier!r} (not tried)")
