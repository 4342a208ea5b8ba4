"""Read the models' warm-start files, and give each to the versions that it is for."""

import logging
import re
from collections.abc import Mapping
from pathlib import Path

from rcps_ops.config.models import ModelConfig, is_pattern
from rcps_ops.core.library import arguments
from rcps_ops.core.proof.control.group import ControllerGroup, Segments
from rcps_ops.core.proof.control.sample import Sample
from rcps_ops.errors import ConfigError, RcpsOpsError
from rcps_ops.messages import model_key, split_key

log = logging.getLogger(__name__)

_WHOLE_FLOAT = re.compile(r"(-?[0-9]+)[.,]0+")


class WarmStarts:
    """Every file is read at once, so that a bad one stops the service before it starts."""

    def __init__(self, models: Mapping[str, ModelConfig]) -> None:
        self._samples: dict[tuple[int, Path], tuple[Sample, Segments | None]] = {}
        self.keys: list[str] = []
        """The model versions that can have a threshold before their first event."""
        self.warnings: list[str] = []
        """What the user should know of the files' segments and weights."""
        for name, model in models.items():
            files = (
                model.warm_start if isinstance(model.warm_start, dict) else {"": model.warm_start}
            )
            for version, path in files.items():
                if path is not None:
                    if (id(model), path) not in self._samples:
                        self._samples[id(model), path] = _read(name, model, path, self.warnings)
                    if not is_pattern(name):
                        self.keys.append(model_key(name, version or None))

    def apply(
        self, key: str, model: ModelConfig, group: ControllerGroup, *, may_count: bool = True
    ) -> str | None:
        """Start `group` from the file of the model version `key`, if it has one.

        If `may_count` is false, the rows are only marked as used, so that they never count later.
        Returns the reason if a configured file goes unused.
        """
        version = split_key(key)[1]
        path = model.warm_start_file(version)
        if path is None:
            if not isinstance(model.warm_start, Path):
                return None
            return (
                "warm_start is not used, since a file is evidence for one version only. "
                "If it holds this version's scores, write "
                f'warm_start = {{ "{version}" = "{model.warm_start.name}" }}.'
            )
        sample, segments = self._samples[id(model), path]
        unused = None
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


def _read(
    name: str, model: ModelConfig, path: Path, warnings: list[str]
) -> tuple[Sample, Segments | None]:
    from rcps_ops.io.datasets import load_labelled  # few services need the file readers

    try:
        settings = model.settings()
        is_weighted = settings.max_weight is not None
        data = load_labelled(
            path, model.built_risk, needs_weights=is_weighted, drops_skips=settings.has_exclusions
        )
        doubts = []
        segments = None
        if model.segments:
            segments, doubt = _as_events_name_them(data.segments, model)
            doubts.append(doubt)
        if data.weight_column and not is_weighted:
            doubts.append(
                f"the weights in the column {data.weight_column!r} are ignored, and every event "
                "counts alike. To count by them, set max_weight"
            )
        for doubt in filter(None, doubts):
            warnings.append(f"{path.name}: {doubt}")
            log.warning("models.%s.warm_start: %s.", name, warnings[-1])
        risks = [each.risk for each in model.all_thresholds.values()]
        weights = data.weights if is_weighted else None
        return arguments.sample(
            risks, settings, data.items, data.labels, segments, weights, data.sample_weights
        )
    except RcpsOpsError as error:
        raise ConfigError(f"models.{name}.warm_start: {error}") from None


def _as_events_name_them(
    segments: list[str | None] | None, model: ModelConfig
) -> tuple[list[str | None] | None, str | None]:
    """A file's segments, and a warning if some of the model's may get none of its rows.

    pandas saves the whole numbers of a column with a gap as 1.0 and 2.0. But "1.0" may also be
    a name, such as that of an app's version.
    """
    if segments is None:
        return None, "there is no column named segment, so no segment starts from this file"
    names = set(filter(None, segments))
    whole = {match[0]: match[1] for match in map(_WHOLE_FLOAT.fullmatch, names) if match}
    doubt = None
    if isinstance(model.segments, bool):
        is_from_floats = None in segments and len(whole) == len(names)
        if whole:
            example = min(whole)
            taken = whole[example] if is_from_floats else example
            doubt = (
                f"the segment {example!r} is read as {taken!r}. If events name it otherwise, "
                "list the segments in the configuration"
            )
        renamed = whole if is_from_floats else {}
    else:
        listed = set(map(str, model.segments))
        renamed = {name: whole[name] for name in whole.keys() - listed}
        absent = sorted(listed - {renamed.get(name, name) for name in names})
        if absent:
            doubt = f"no row has the segments {absent!s:.200}. It has {sorted(names)!s:.200}"
    return [name and renamed.get(name, name) for name in segments], doubt
