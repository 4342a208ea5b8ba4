"""The models that a command works for."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

from rcps_ops.annotation.label_parser import LabelParser
from rcps_ops.config import Config
from rcps_ops.config.models import ModelConfig, find_model, is_chosen, is_pattern
from rcps_ops.errors import ConfigError

SILENCE_IS_NEGATIVE = (
    'With missing_labels = "negative", a request that nobody answers by its deadline counts as the '
    "negative class. So answer or skip every request that could be a positive."
)


class ModelFilter:
    """The configured models that match any of `wanted`, or all of them if it is empty."""

    def __init__(self, config: Config, wanted: Sequence[str] = ()) -> None:
        self._models = config.models
        self._wanted = wanted or ["*"]
        self._parsers: dict[int, LabelParser] = {}
        sections = [section for name in self._wanted for section in self._sections(name)]
        self.topics = sorted({each.requests_topic or config.topics.requests for each in sections})
        self.longest_timeout = max(section.label_timeout for section in sections)
        self.has_corrections = any(section.corrections for section in sections)
        self.silence_is_negative = any(each.missing_labels == "negative" for each in sections)
        known = dict.fromkeys([*config.models, *wanted])
        self.names = [name for name in known if not is_pattern(name) and self.find(name)]
        """The models that are known by name before any request comes."""

    def _sections(self, wanted: str) -> list[ModelConfig]:
        if "@" in wanted:
            raise ConfigError(f"--model {wanted}: leave the version out, as a model covers all")
        if is_pattern(wanted):
            # Whether two patterns overlap is hard to tell, and reading a topic too many is safe.
            found = [
                section
                for name, section in self._models.items()
                if is_pattern(name) or fnmatchcase(name, wanted)
            ]
        else:
            section = find_model(self._models, wanted)
            found = [section] if section else []
        if not found:
            raise ConfigError(f"--model {wanted} matches none of {', '.join(self._models)}")
        return found

    def find(self, model: str) -> ModelConfig | None:
        if is_chosen(self._wanted, model):
            return find_model(self._models, model)
        return None

    def parser(self, model: str) -> LabelParser:
        """The parser for the labels of a selected model."""
        section = self.find(model)
        assert section is not None
        if id(section) not in self._parsers:
            self._parsers[id(section)] = LabelParser(section)
        return self._parsers[id(section)]
