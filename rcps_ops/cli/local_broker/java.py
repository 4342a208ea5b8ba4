"""Finding Java, and Apache Kafka's jars."""

import fcntl
import hashlib
import logging
import os
import re
import shutil
import subprocess
from pathlib import Path

from rcps_ops._util.child_process import run_to_end
from rcps_ops.errors import BrokerError

logger = logging.getLogger(__name__)

_POM = Path(__file__).with_name("pom.xml")
_MAVEN_GOAL = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:build-classpath"
_MAVEN_SECONDS = 1800
_OLDEST_JAVA = 17
_WITHOUT_JAVA = "The embedded broker needs neither Java nor Maven: rcps-ops broker --embedded"


def find_java() -> str:
    """Return the first `java` that can run Kafka, from JAVA_HOME or else from PATH."""
    home = os.environ.get("JAVA_HOME")
    candidates = [home and shutil.which(Path(home, "bin", "java")), shutil.which("java")]
    found = "none was found"
    for java in filter(None, candidates):
        banner = run_to_end([java, "-version"], timeout=120).stderr
        version = re.search(r'version "(?:1\.)?(\d+)', banner)
        if version:
            if int(version[1]) >= _OLDEST_JAVA:
                return java
            found = f"{java} is Java {version[1]}"
    raise BrokerError(
        f"Apache Kafka needs Java {_OLDEST_JAVA} or newer, and {found}. "
        f"Install it, or set JAVA_HOME. {_WITHOUT_JAVA}"
    )


def kafka_class_path() -> str:
    """Return the jars of the broker, its tools and its clients. Maven fetches them once."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "rcps-ops")
    saved = cache / f"kafka-{hashlib.sha256(_POM.read_bytes()).hexdigest()[:12]}.classpath"
    try:
        cache.mkdir(parents=True, exist_ok=True)
        lock = saved.with_suffix(".lock").open("w")
    except OSError as error:
        raise BrokerError(
            f"cannot write to {cache}: {error.strerror}. Set XDG_CACHE_HOME to another directory."
        ) from error
    with lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not _lists_existing_jars(saved):
            _resolve(saved)
        return saved.read_text()


def _lists_existing_jars(saved: Path) -> bool:
    return saved.exists() and all(
        Path(jar).is_file() for jar in saved.read_text().split(os.pathsep)
    )


def _resolve(saved: Path) -> None:
    maven = shutil.which("mvn")
    if maven is None:
        raise BrokerError(
            f"Apache Kafka's jars come through Maven, and mvn is not on PATH. "
            f"Install Maven. {_WITHOUT_JAVA}"
        )
    logger.info("Fetching Apache Kafka with Maven. Later starts skip this.")
    partial = saved.with_suffix(".partial").resolve()
    command = [maven, "-B", "-q", "-f", str(_POM), _MAVEN_GOAL, f"-Dmdep.outputFile={partial}"]
    try:
        result = run_to_end(command, _MAVEN_SECONDS)
    except subprocess.TimeoutExpired as error:
        raise BrokerError(f"Maven did not finish within {_MAVEN_SECONDS} seconds") from error
    if result.returncode:
        raise BrokerError(f"Maven could not fetch Apache Kafka:\n{result.stdout}{result.stderr}")
    partial.replace(saved)
