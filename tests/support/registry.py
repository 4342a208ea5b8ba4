"""A real Schema Registry (Apicurio, from Maven Central), and a gate that makes it fail."""

import fcntl
import os
import subprocess
import tarfile
import threading
import urllib.error
import urllib.request
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from rcps_ops._util.child_process import child_process
from rcps_ops._util.ports import HOST, free_port
from tests.support.needs import needs_java
from tests.support.waiting import wait_until

VERSION = "2.3.1.Final"
_COPY = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy"


def _fetch():
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "rcps-ops")
    home, name = cache / f"apicurio-{VERSION}", f"apicurio-registry-app-{VERSION}"
    home.mkdir(parents=True, exist_ok=True)
    with (home / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (home / "unpacked").exists():
            artifact = f"-Dartifact=io.apicurio:apicurio-registry-app:{VERSION}:tar.gz:all"
            command = ["mvn", "-B", "-q", _COPY, artifact, f"-DoutputDirectory={home}"]
            if subprocess.run(command, cwd=home).returncode:
                pytest.skip("needs Apicurio, which Maven could not fetch")
            with tarfile.open(home / f"{name}-all.tar.gz") as archive:
                archive.extraction_filter = getattr(tarfile, "data_filter", None)
                archive.extractall(home)
            (home / f"{name}-all.tar.gz").unlink()
            (home / "unpacked").touch()
    return home / f"{name}-runner.jar"


def _answers(url):
    try:
        with urllib.request.urlopen(f"{url}/subjects", timeout=90):
            return True
    except OSError:
        return False


@contextmanager
def apicurio(directory):
    """Gives the URL of its Confluent-compatible API. It keeps everything in memory."""
    java, port = needs_java(), free_port()
    command = [
        *(java, "-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"),
        *(f"-Dquarkus.http.host={HOST}", f"-Dquarkus.http.port={port}", "-jar", str(_fetch())),
    ]
    url = f"http://{HOST}:{port}/apis/ccompat/v6"
    with (
        (directory / "registry.log").open("w") as log,
        child_process(command, cwd=directory, stdout=log, stderr=log) as server,
    ):
        wait_until(lambda: server.poll() is not None or _answers(url), "the registry", 240)
        assert server.poll() is None, (directory / "registry.log").read_text()
        yield url


class _Forward(BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))) or None
        self.server.requests.append((self.command, self.path, self.headers["Authorization"]))
        status, answer = self.server.fault(self.command, self.path) or self._ask_registry(body)
        self.send_response(status)
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    do_POST = do_GET  # noqa: N815

    def _ask_registry(self, body):
        headers = {"Content-Type": "application/vnd.schemaregistry.v1+json"}
        request = urllib.request.Request(self.server.registry + self.path, body, headers)
        try:
            with urllib.request.urlopen(request, timeout=90) as response:
                return response.status, response.read()
        except urllib.error.HTTPError as error:
            return error.code, error.read()

    def log_message(self, *_):
        pass


@contextmanager
def gate_to(registry):
    """Forwards to the registry, unless `fault(method, path)` gives a status and a body."""
    with ThreadingHTTPServer((HOST, 0), _Forward) as gate:
        gate.registry, gate.requests, gate.fault = registry, [], lambda method, path: None
        gate.url = f"http://{HOST}:{gate.server_port}"
        threading.Thread(target=gate.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield gate
        finally:
            gate.shutdown()
