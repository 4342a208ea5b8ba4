"""The page's commands, on its own configuration. Label Studio's is run beside that server."""

import sqlite3
from contextlib import closing

from rcps_ops.cli import main
from tests.annotation.chat_server import chat_server, completion
from tests.annotation.manual import command, example, write_example_config
from tests.annotation.queues import Labels, ask, bridge, request


def test_the_function(kafka, tmp_path, monkeypatch):
    topic = write_example_config(tmp_path, kafka, monkeypatch)["models"]["fraud"]["requests_topic"]
    (tmp_path / "judge.py").write_text(example("python"))
    with closing(sqlite3.connect(tmp_path / "payments.db")) as database:
        database.executescript(
            "CREATE TABLE payments (id, is_fraud); INSERT INTO payments VALUES ('a', 1), ('b', 0)"
        )
    kafka.create(topic)
    kafka.send(topic, [request("fraud", at) for at in "abc"])
    with bridge(tmp_path, "call", *command("rcps-ops bridge call")) as running:
        assert Labels(kafka).wait_for(running, 3) == {"a": 1, "b": 0, "c": None}


def test_the_language_model_at_a_limited_rate(kafka, tmp_path, monkeypatch):
    write_example_config(tmp_path, kafka, monkeypatch)
    monkeypatch.delenv("OPENAI_API_KEY", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "toxicity.txt").write_text(example("text"))
    ask(kafka, *(request("toxicity", at, "You fool", segment="chess") for at in "ab"))
    arguments = [*command("rcps-ops bridge llm"), "--calls-per-minute", 0.1]
    with chat_server(lambda _: completion('{"label": "yes"}'), key=None) as server:
        arguments[arguments.index("--base-url") + 1] = server.url
        with bridge(tmp_path, "llm", *arguments) as running:
            Labels(kafka).wait_for(running, 1)
            assert running.stop() == 0
    (call,) = server.calls  # the second is due after ten minutes
    assert 'the forum "chess".' in call.body["messages"][0]["content"]


def test_the_spreadsheet(kafka, tmp_path, monkeypatch):
    write_example_config(tmp_path, kafka, monkeypatch)
    monkeypatch.chdir(tmp_path)
    ask(kafka, request("toxicity", "a", "You fool"))
    assert main(["labels", "export", *command("rcps-ops labels export")]) == 0
    sheet = tmp_path / "monday.csv"
    sheet.write_bytes(sheet.read_bytes().replace(b'"You fool",""', b"You fool,yes"))
    assert main(["labels", "import", *command("rcps-ops labels import")]) == 0
    assert [each["label"] for each in kafka.read_json(kafka.topics["labels"])] == [1]
