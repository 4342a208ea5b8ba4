"""Read the models' warm-start files, and give each to the versions that it is for."""

import logging
from collections.abc import Mapping
from pathlib import Path

from rcps_ops.config.models import ModelConfig, is_pattern
from rcps_ops.core import arguments
from rcps_ops.core.group import ControllerGroup, Segments
from rcps_ops.core.warm_start import Sample
from rcps_ops.errors import ConfigError, RcpsOpsError
from rcps_ops.messages import model_key, split_key

log = logging.getLogger(__name__)


class WarmStarts:
    """Every file is read at once, so that a bad one stops the service before it starts."""

    def __init__(self, models: Mapping[str, ModelConfig]) -> None:
        self._samples: dict[tuple[int, Path], tuple[Sample, Segments | None]] = {}
        self.keys: list[str] = []
        """The model versions that can have a threshold before their first event."""
        for name, model in models.items():
            files = (
                model.warm_start if isinstance(model.warm_start, dict) else {"": model.warm_start}
            )
            for version, path in files.items():
                if path is not None:
                    self._samples[id(model), path] = _read(name, model, path)
                    self.keys += [] if is_pattern(name) else [model_key(name, version or None)]

    def apply(
        self, key: str, model: ModelConfig, group: ControllerGroup, *, may_count: bool = True
    ) -> str | None:
        """Unless the rows `may_count`, only note them as used. Says why a file goes unused."""
        version = split_key(key)[1]
        if (path := model.warm_start_file(version)) is None:
            if not isinstance(model.warm_start, Path):
                return None
            return (
                "warm_start is not used, since a file is evidence for one version only. "
                "If it holds this version's scores, write "
                f'warm_start = {{ "{version}" = "{model.warm_start.name}" }}.'
            )
        (sample, segments), unused = self._samples[id(model), path], None
        if may_count and group.warm_start(sample, segments):
            log.info("%s: started from the %d labelled rows of %s.", key, len(sample.labels), path)
        elif not next(iter(group)).has_used(sample):
            unused = (
                f"{path} is not used, since this generation has had a warm start or its state is "
                "lost. To use a new file, run `rcps-ops reset` before the service reads it."
            )
        # These rows are older than any later drift alarm or reset, so they must not outlive one.
        for controller in group:
            controller.mark_used(sample)
        return unused


def _read(name: str, model: ModelConfig, path: Path) -> tuple[Sample, Segments | None]:
    from rcps_ops.evaluation.datasets import load_labelled  # few services need the file readers

    try:
        data = load_labelled(path, model.built_risk)
        segments = data.segments if model.segments else None
        risks = [each.risk for each in model.all_thresholds.values()]
        return arguments.sample(risks, model.settings(), data.items, data.labels, segments)
    except RcpsOpsError as error:
        raise ConfigError(f"models.{name}.warm_start: {error}") from None
