"""What the brokers need from the machine, and what they say when it is missing."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from rcps_ops.cli.local_broker import ApacheKafka, EmbeddedBroker
from rcps_ops.cli.local_broker.java import kafka_class_path
from rcps_ops.errors import RcpsOpsError


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Empties PATH and the cache, and returns a way to put a shell script on PATH."""
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAVA_HOME", raising=False)

    def write(name, script):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)

    return write


def test_missing_or_old_java(install):
    with pytest.raises(RcpsOpsError, match="Java 17 or newer, and none was found"):
        ApacheKafka()
    install("java", """echo 'openjdk version "1.8.0_392"' >&2""")
    with pytest.raises(RcpsOpsError, match="is Java 8"):
        ApacheKafka()


def test_missing_or_failing_maven(install):
    with pytest.raises(RcpsOpsError, match="Install Maven"):
        kafka_class_path()
    install("mvn", "echo no network; exit 1")
    with pytest.raises(RcpsOpsError, match="no network"):
        kafka_class_path()


def test_missing_extra(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "noida_db", None)
    with pytest.raises(RcpsOpsError, match="'demo' extra"):
        EmbeddedBroker(data_dir=tmp_path).start()


def test_maven_runs_once_until_a_jar_goes_missing(install, tmp_path):
    jar, calls = tmp_path / "kafka.jar", tmp_path / "calls"
    install(
        "mvn",
        f"echo call >> '{calls}'; /bin/sleep 0.2; : > '{jar}'\n"
        f"for last; do :; done; printf %s '{jar}' > \"${{last#*=}}\"",
    )
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(lambda _: kafka_class_path(), range(4))) == {str(jar)}
    assert calls.read_text().count("call") == 1
    jar.unlink()
    kafka_class_path()
    assert calls.read_text().count("call") == 2
