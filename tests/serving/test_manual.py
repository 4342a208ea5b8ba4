from tests.docs.examples import blocks
from tests.serving.updates import publish


def test_the_examples_of_the_serving_page_run(kafka):
    code = "\n".join(blocks("docs/serving.md", "python"))
    code = code.replace("localhost:9092", kafka.properties["bootstrap.servers"])
    for role in ("thresholds", "events"):
        kafka.create(kafka.topics[role])
        code = code.replace(f"rcps.{role}", kafka.topics[role])
    publish(kafka, 0.9, "toxicity")
    names = {}
    exec(code, names)
    assert names["flagged"] is False
    (event,) = kafka.read_json(kafka.topics["events"])
    assert (event["event_id"], event["served_threshold"]) == ("comment-17", 0.9)
