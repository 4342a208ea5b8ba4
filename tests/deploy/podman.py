"""Podman, set up so that it also runs inside a virtual machine without systemd."""

import json
import os
import shutil
import subprocess

import pytest

from tests.support.needs import needs_program

REAL_BASE = "docker.io/library/python:3.12-slim"
STAND_IN = "localhost/rcps-ops-stand-in"
# Podman's own limits can exceed the machine's, which a container may not raise.
LIMITS = ["nofile=4096:4096", "nproc=4096:4096"]


class Podman:
    """Call it with the arguments of `podman`, and get the output."""

    def __init__(self, directory):
        self._program = needs_program("podman")
        lines = ["[containers]", f"default_ulimits = {json.dumps(LIMITS)}"]
        lines += ['log_driver = "k8s-file"', "[engine]", 'events_logger = "file"']
        if shutil.which("runc"):  # crun refuses a machine with both versions of cgroups.
            lines.append('runtime = "runc"')
        settings = directory / "containers.conf"
        settings.write_text("\n".join(lines))
        self._environment = os.environ | {"CONTAINERS_CONF": str(settings)}

    def attempt(self, *arguments):
        command = [self._program, *map(str, arguments)]
        return subprocess.run(command, env=self._environment, capture_output=True, text=True)

    def __call__(self, *arguments):
        result = self.attempt(*arguments)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    def needs_base_image(self):
        """The name of a base image that is already on this machine."""
        for name in (REAL_BASE, STAND_IN):
            if self.attempt("image", "exists", name).returncode == 0:
                return name
        pytest.skip(f"needs `podman pull {REAL_BASE}`, or scripts/stand-in-image")

    def state(self, container):
        return json.loads(self("container", "inspect", container))[0]["State"]

    def log(self, container):
        result = self.attempt("logs", container)
        return result.stdout + result.stderr
