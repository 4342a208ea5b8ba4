"""With many models behind, the source gathers several reads into one batch."""

from tests.support.service import Service, write_config
from tests.support.state import peek_state, read_state

MODELS, EACH = 50, 2000


def test_each_event_of_a_backlog_reaches_its_model_once(kafka, tmp_path):
    topic = kafka.topics["events"]
    kafka.create(topic, 2)
    events = (
        {"model": f"m{at % MODELS}", "event_id": at, "score": 0.5} for at in range(MODELS * EACH)
    )
    kafka.send(topic, events)
    model = {"risk": "false_positive", "target_risk": 0.1, "budget": 0.01}

    def is_read():
        stored = peek_state(tmp_path / "state")
        return stored and stored.offsets.get(topic) == MODELS * EACH

    with Service(write_config(tmp_path, kafka, {"m*": model})) as service:
        service.wait_until_running().wait_until(is_read, "the end of the backlog")
        assert service.stop() == 0
    stored = read_state(tmp_path / "state")
    assert [stored.counters(f"m{at}").events for at in range(MODELS)] == [EACH] * MODELS
