"""Take the metadata from the main distribution, so that the two cannot drift apart."""

import tomllib
from pathlib import Path
from typing import Any

from hatchling.metadata.plugin.interface import MetadataHookInterface


class WithoutBytewax(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        main = tomllib.loads((Path(self.root) / "../../pyproject.toml").read_text())["project"]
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
