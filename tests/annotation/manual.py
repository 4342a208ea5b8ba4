"""The examples of docs/annotation.md."""

import shlex
import tomllib

from tests.docs.examples import blocks
from tests.support.service import write_config


def examples(language):
    return blocks("docs/annotation.md", language)


def example(language):
    (only,) = examples(language)
    return only


def command(start):
    """The arguments that follow `start` in the first command that has it."""
    lines = "".join(examples("sh")).replace("\\\n", "").splitlines()
    line = next(line for line in lines if line.startswith(start))
    return shlex.split(line.removeprefix(start), comments=True)


def write_example_config(directory, kafka, monkeypatch, studio=None):
    """The page's section and models, on a test's own broker, topics and server."""
    config = tomllib.loads("".join(examples("toml")))
    config["models"] = {
        "toxicity": {"risk": "false_negative", "target_risk": 0.02},
        "fraud": {
            "risk": "false_positive",
            "target_risk": 0.01,
            "requests_topic": f"fraud.{kafka.topics['requests']}",
        },
    }
    monkeypatch.setenv("LABEL_STUDIO_TOKEN", studio.personal_token if studio else "unused")
    if studio:
        config["label_studio"] |= {"url": studio.url, "poll_interval": "300ms"}
    write_config(directory, kafka, config["models"], label_studio=config["label_studio"])
    return config
