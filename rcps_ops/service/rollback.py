"""Notice a state that is older than one which has already run, as a restored backup is."""

import logging

from confluent_kafka import ConsumerGroupTopicPartitions, KafkaException, TopicPartition

from rcps_ops.io.kafka.clients import ClientErrorTracker, Properties, group_of, make_admin
from rcps_ops.io.kafka.commits import Positions

log = logging.getLogger(__name__)
_TIMEOUT = 3.0


def warn_if_rolled_back(properties: Properties, stored: Positions) -> None:
    """Only checkpointed offsets are committed, so no crash leaves the group ahead of the state.

    It is no proof either way: others may share the group, and a commit may fail.
    """
    if not stored:
        return
    group = group_of(properties)
    admin = make_admin(properties, ClientErrorTracker())
    question = ConsumerGroupTopicPartitions(
        group, [TopicPartition(*partition) for partition in stored]
    )
    try:
        answer = admin.list_consumer_group_offsets([question], request_timeout=_TIMEOUT)[group]
        committed = answer.result().topic_partitions
    except KafkaException as error:
        log.debug("Cannot read the offsets of the group %r: %s", group, error)
        return
    if any(each.offset > max(stored[each.topic, each.partition], 0) for each in committed):
        log.warning(
            "The state is behind the offsets of the group %r. If it is a restored backup, the "
            "replay is a second try, which may double the chance of an unsafe threshold: run "
            "`rcps-ops reset` for each model. If another service uses that group, set group.id.",
            group,
        )
