"""The recipe of docs/risks.md, with the service, the bridge and a subscriber."""

import shlex
import tomllib

import numpy as np

from tests.annotation.queues import bridge
from tests.docs.examples import blocks
from tests.serving.test_subscriber import subscribe
from tests.support.service import Service, write_config

LARGE_MODEL = "\ndef ask_large_model(question):\n    return question.upper()\n"


def test_accepted_answers_meet_the_target_with_tied_log_probabilities(kafka, tmp_path):
    generator = np.random.default_rng(0)
    confidences = np.where(generator.random(3000) < 0.5, 1, generator.random(3000))
    chances = 0.99 * confidences
    scores = np.log(confidences)
    answers = np.where(generator.random(3000) < chances, "Q", "wrong")

    (settings,) = blocks("docs/risks.md", "toml")
    model = tomllib.loads(settings)["models"]["cascade"] | {"budget": 0.5}
    config = write_config(tmp_path, kafka, {"cascade": model})
    (function,) = [text for text in blocks("docs/risks.md", "python") if "was_right" in text]
    (tmp_path / "cascade.py").write_text(function + LARGE_MODEL)
    (command,) = blocks("docs/risks.md", "sh")
    events = [
        {
            "model": "cascade",
            "event_id": str(row),
            "score": score,
            "payload": {"question": "q", "answer": answer},
        }
        for row, (score, answer) in enumerate(zip(scores.tolist(), answers.tolist(), strict=True))
    ]
    for role in ("events", "labels"):
        kafka.create(kafka.topics[role])
    kafka.send(kafka.topics["events"], events)
    with Service(config) as service:
        service.wait_until_running()
        with bridge(tmp_path, *shlex.split(command)[2:]) as judge, subscribe(kafka) as served:
            judge.wait_until(lambda: served.get("cascade"), "a first threshold")
            judge.wait_until(lambda: served.get("cascade").apply(-0.2), "a useful threshold")
            accepted = served.get("cascade").apply(scores)
    assert accepted[confidences == 1].all()
    assert chances[accepted].mean() >= 0.9
