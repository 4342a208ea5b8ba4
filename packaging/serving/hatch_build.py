"""Take the code and the metadata from the main distribution, so that the two cannot drift apart."""

import re
import tomllib
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.metadata.plugin.interface import MetadataHookInterface

_COPY = "main"  # where a source distribution keeps what it needs of the checkout


def _main_directory(root: str) -> Path:
    copy = Path(root, _COPY)
    return copy if copy.is_dir() else Path(root).resolve().parents[1]


class WithoutBytewax(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        directory = _main_directory(self.root)
        main = tomllib.loads((directory / "pyproject.toml").read_text("utf-8"))["project"]
        source = (directory / "rcps_ops" / "__init__.py").read_text("utf-8")
        metadata["version"] = re.findall(r'^__version__ = "(.+)"', source, re.MULTILINE)[0]
        metadata["requires-python"] = main["requires-python"]
        metadata["scripts"] = main["scripts"]
        metadata["dependencies"] = [
            requirement for requirement in main["dependencies"] if "bytewax" not in requirement
        ]
        metadata["optional-dependencies"] = {
            extra: requirements
            for extra, requirements in main["optional-dependencies"].items()
            if extra != "dev"
        }


class MainFiles(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        directory = _main_directory(self.root)
        if self.target_name == "sdist":
            targets = {name: f"{_COPY}/{name}" for name in ("rcps_ops", "pyproject.toml")}
        else:
            targets = {"rcps_ops": "rcps_ops"}
        for name, target in targets.items():
            build_data["force_include"][str(directory / name)] = target
