"""A real Label Studio on loopback, and a test's own view of it."""

import os
import secrets
import subprocess
from contextlib import contextmanager
from functools import cached_property

import httpx

from rcps_ops._util.child_process import child_process
from rcps_ops._util.ports import HOST, free_port, is_listening
from tests.support.needs import needs_program
from tests.support.waiting import wait_until

USER = "annotator@example.com"
SILENT = {
    "COLLECT_ANALYTICS": "false",
    "LATEST_VERSION_CHECK": "false",
    "SENTRY_DSN": "",
    "FRONTEND_SENTRY_DSN": "",
    "FEATURE_FLAGS_OFFLINE": "true",
}


class LabelStudio:
    def __init__(self, url, password, legacy_token):
        self.url, self.password, self.legacy_token = url, password, legacy_token

    def call(self, method, path, **options):
        headers = {"Authorization": f"Token {self.legacy_token}"}
        for _ in range(3):  # Listing tasks fails if a bridge deletes one meanwhile.
            response = httpx.request(
                method, self.url + path, headers=headers, timeout=90, trust_env=False, **options
            )
            if method != "GET" or not response.is_server_error:
                break
        assert response.is_success, response.text
        return response.json() if response.content else None

    @cached_property
    def personal_token(self):
        return self.call("POST", "/api/token/")["token"]

    def projects(self, model):
        """Those that a bridge has made for a model."""
        found = self.call("GET", "/api/projects/", params={"title": f"{model} (rcps-ops"})
        return found["results"]

    def tasks(self, project):
        query = {"project": project["id"], "page_size": 1000, "include": "id,data"}
        return self.call("GET", "/api/tasks/", params=query)["tasks"]

    def annotate(self, task, **value):
        """Answer as the form does: with `choices`, `number` or `text`."""
        kind = next(iter(value)).replace("text", "textarea")
        result = {"from_name": "label", "to_name": "text", "type": kind, "value": value}
        return self.call("POST", f"/api/tasks/{task['id']}/annotations/", json={"result": [result]})

    def skip(self, task):
        skipped = {"result": [], "was_cancelled": True}
        self.call("POST", f"/api/tasks/{task['id']}/annotations/", json=skipped)


@contextmanager
def running_label_studio(directory):
    """Start one that keeps its data in `directory` and reports to nobody."""
    program = needs_program("label-studio", "RCPS_OPS_TEST_LABEL_STUDIO")
    port, password, token = free_port(), secrets.token_hex(12), secrets.token_hex(20)
    command = [
        *(program, "start", "--no-browser", "--enable-legacy-api-token"),
        *("--internal-host", HOST, "--port", str(port), "--data-dir", str(directory)),
        *("--username", USER, "--password", password, "--user-token", token),
    ]
    settings = {f"LABEL_STUDIO_{name}": value for name, value in SILENT.items()}
    homes = {name: str(directory) for name in ("XDG_CONFIG_HOME", "XDG_DATA_HOME")}
    log = directory / "server.log"
    with (
        log.open("w") as output,
        child_process(
            command,
            env=os.environ | settings | homes,
            cwd=directory,
            stdout=output,
            stderr=subprocess.STDOUT,
        ) as server,
    ):

        def listens():
            assert server.poll() is None, f"Label Studio ended:\n{log.read_text()}"
            return is_listening(port)

        wait_until(listens, "Label Studio's start", timeout=360)
        yield LabelStudio(f"http://{HOST}:{port}", password, token)
