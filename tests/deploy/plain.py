"""Run what the manifests hold as plain processes. Only addresses and paths are changed."""

import json
import os
import re
import shlex
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from rcps_ops._util.child_process import child_process
from tests.support.needs import CHECKOUT

DEPLOY = CHECKOUT / "deploy"


def instructions():
    """The Dockerfile's (keyword, argument) pairs."""
    text = (DEPLOY / "Dockerfile").read_text().replace("\\\n", "")
    return re.findall(r"^([A-Z]+) (.*)$", text, re.MULTILINE)


IMAGE = dict(instructions())
"""The last of each instruction, which is what the final stage says."""


def image_command(arguments=None):
    return json.loads(IMAGE["ENTRYPOINT"]) + (arguments or json.loads(IMAGE["CMD"]))


def image_environment():
    """The image's ENV, with this Python's programs in place of those that the image installs."""
    variables = dict(each.split("=", 1) for each in shlex.split(IMAGE["ENV"]))
    return variables | {"PATH": f"{Path(sys.executable).parent}:{os.defpath}"}


def replace_names(text, renamed):
    """Replace whole addresses and paths, and listen on loopback in place of everywhere."""
    names = "|".join(map(re.escape, sorted(renamed, key=len, reverse=True)))
    text = re.sub(rf"(?<![\w-])(?:{names})\b", lambda match: renamed[match[0]], text)
    return text.replace("0.0.0.0", "127.0.0.1")


class Container:
    """A directory that stands for a container's files, and loopback ports for its network."""

    def __init__(self, root, mount_points, addresses):
        self.root = root
        self._renamed = addresses | {point: f"{root}{point}" for point in mount_points}
        root.mkdir()

    def localise(self, text):
        return replace_names(text, self._renamed)

    def mount(self, path, text=None):
        """A file or, without any text, a directory."""
        local = Path(f"{self.root}{path}")
        (local if text is None else local.parent).mkdir(parents=True, exist_ok=True)
        if text is not None:
            local.write_text(text)
        return local

    @property
    def log(self):
        return (self.root / "log").read_text()

    @contextmanager
    def running(self, command, environment=None):
        environment = {name: self.localise(value) for name, value in (environment or {}).items()}
        with (
            (self.root / "log").open("w") as log,
            child_process(
                [self.localise(word) for word in command],
                env=environment,
                cwd=self.root,
                stdout=log,
                stderr=subprocess.STDOUT,
            ) as process,
        ):
            try:
                yield process
            finally:
                print(self.log[-4000:])  # shown when the test fails
