"""MkDocs hooks: write the references from the code, and bring linked files into the site."""

import argparse
import importlib
import inspect
import json
import os
import pkgutil
import posixpath
import re
import typing
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from unittest import mock

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from prometheus_client.core import Metric
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from rcps_ops import cli, errors
from rcps_ops.annotation import bridges
from rcps_ops.cli.model_option import add_config_and_models
from rcps_ops.config import Config
from rcps_ops.config.models import ThresholdConfig
from rcps_ops.config.values import duration
from rcps_ops.messages.schemas import MESSAGES
from rcps_ops.service.monitoring.metrics import ServiceMetrics

ROOT = Path(__file__).resolve().parents[1]
SEARCH_WORKER = ROOT / "scripts" / "iframe-worker.js"
PUBLIC_MODULES = ("rcps_ops", "rcps_ops.dataflow", "rcps_ops.messages", "rcps_ops.sklearn")
PAGE_MENTION = re.compile(r"docs/(?P<page>[\w-]+)\.md(?:#(?P<anchor>[\w-]+))?")
GENERATED_PART = re.compile(r"<!-- generated: (\w+) -->")
QUALIFIED = "rcps_qualified_"
RELATIVE_LINK = re.compile(r"\]\((?!https?:)([^)#]+)")
# The pages that stand beside the code, and not in docs/.
NOTES = (
    "CHANGELOG.md",
    "benchmarks/README.md",
    "deploy/README.md",
    "deploy/monitoring.md",
    "deploy/record.md",
    "schemas/README.md",
    "tests/README.md",
)


def api_reference() -> Iterator[str]:
    """A mkdocstrings directive for each public name."""
    exported = set()
    for module_name in PUBLIC_MODULES:
        module = importlib.import_module(module_name)
        exported.update(module.__all__)
        yield f"## {module_name}"
        for name in sorted(module.__all__, key=lambda name: _is_error(getattr(module, name))):
            yield f"::: {module_name}.{name}"
    yield "## rcps_ops.errors"
    for name, value in vars(errors).items():
        if _is_error(value) and name not in exported:
            yield f"::: rcps_ops.errors.{name}"


def _is_error(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, Exception)


def _parsers(parent: argparse.ArgumentParser) -> Iterator[argparse.ArgumentParser]:
    # argparse has no public way to list subcommands.
    for action in parent._actions:
        if isinstance(action, argparse._SubParsersAction):
            for parser in action.choices.values():
                yield parser
                yield from _parsers(parser)
    if parent.prog == "rcps-ops bridge":
        # The command builds a bridge's parser only once that bridge has been chosen.
        for found in pkgutil.iter_modules(bridges.__path__):
            kind = importlib.import_module(f"{bridges.__name__}.{found.name}")
            name = found.name.replace("_", "-")
            parser = argparse.ArgumentParser(f"{parent.prog} {name}", description=kind.__doc__)
            kind.add_arguments(parser)
            add_config_and_models(parser)
            yield parser


def command_reference() -> Iterator[str]:
    """The help of every command, at a width that does not depend on the terminal."""
    with mock.patch.dict(os.environ, COLUMNS="88"):
        for parser in _parsers(cli._build_parser()):
            yield f"## {parser.prog}\n\n```text\n{parser.format_help()}```"


@cache
def _source_of(module_name: str) -> griffe.Module:
    path = Path(inspect.getfile(importlib.import_module(module_name)))
    return griffe.visit(module_name.rpartition(".")[2], path, path.read_text(encoding="utf-8"))


def description(owner: type[BaseModel], name: str) -> str:
    """The docstring under a field, with each mention of a page made a link."""
    declarer = next(each for each in owner.__mro__ if name in inspect.get_annotations(each))
    docstring = _source_of(declarer.__module__)[declarer.__name__][name].docstring
    if docstring is None:
        raise ValueError(f"{declarer.__name__}.{name} has no description: add a docstring")
    return PAGE_MENTION.sub(_as_link, docstring.value)


def _as_link(mention: re.Match[str]) -> str:
    title = (mention["anchor"] or mention["page"]).replace("-", " ").capitalize()
    return f"[{title}]({mention[0].removeprefix('docs/')})"


def _choices(annotation: object) -> list[object]:
    parts = typing.get_args(annotation)
    if typing.get_origin(annotation) is typing.Literal:
        return list(parts)
    if typing.get_origin(annotation) is typing.Union:
        return [choice for part in parts for choice in _choices(part)]
    return []


def _as_toml(value: object) -> str:
    return f"`{json.dumps(value, default=str)}`"


def _default(field: FieldInfo) -> object:
    """As it would be written in the file."""
    value = field.get_default(call_default_factory=True)
    if not any(getattr(each, "func", None) is duration for each in field.metadata):
        return value
    for unit, seconds in (("h", 3600), ("m", 60)):
        if value % seconds == 0:
            return f"{value / seconds:g}{unit}"
    return f"{value:g}s"


def _allowed_values(field: FieldInfo) -> str:
    choices = _choices(field.annotation)
    return f"One of {', '.join(map(_as_toml, choices))}." if choices else ""


def _default_text(field: FieldInfo) -> str:
    if field.is_required():
        return "Required."
    default = _default(field)
    if default in (None, {}, []) or isinstance(default, BaseModel):
        return ""
    return f"Default: {_as_toml(default)}."


def _subsection(field: FieldInfo) -> type[BaseModel] | None:
    for kind in (field.annotation, *typing.get_args(field.annotation)):
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            return kind
    return None


def key_reference(section: type[BaseModel] = Config, path: str = "") -> Iterator[str]:
    """A heading for each section and each key, so that a search leads to the key itself."""
    tables = {}
    for name, field in section.model_fields.items():
        is_table = section is Config or _subsection(field) not in (None, ThresholdConfig)
        if is_table:
            tables[name] = field
            continue
        yield f"#### `{name}`"
        yield f"{_default_text(field)} {_allowed_values(field)}".strip()
        yield description(section, name)
    for name, field in tables.items():
        subsection = _subsection(field)
        is_by_name = subsection and typing.get_origin(field.annotation) is dict
        table = f"{path}{name}.NAME" if is_by_name else f"{path}{name}"
        yield f"### `[{table}]`"
        yield description(section, name)
        if subsection:
            yield from key_reference(subsection, f"{table}.")


def field_reference() -> Iterator[str]:
    """A list of fields for each message."""
    for title, message in MESSAGES.items():
        yield f"### {title.replace('-', ' ').capitalize()}"
        yield inspect.getdoc(message)
        for name, field in message.model_fields.items():
            mark = " (required)" if field.is_required() else ""
            yield f"- `{name}`{mark}: {description(message, name)} {_allowed_values(field)}"


def metric_families() -> list[Metric]:
    """What a service with no models serves, as it would if it were stopping."""
    config = Config.model_construct(models={})
    kafka = mock.MagicMock()
    kafka.source_state.checkpoint_at = None
    return list(ServiceMetrics(config, kafka, {}).collect())


def metric_reference() -> Iterator[str]:
    """A list of the metrics, in which each stands for its qualified counterpart too."""
    families = metric_families()
    names = {family.name for family in families}
    for family in families:
        if family.name.startswith(QUALIFIED):
            continue
        name = family.name + ("_total" if family.type == "counter" else "")
        mark = " †" if family.name.replace("rcps_", QUALIFIED, 1) in names else ""
        # A family without samples has no public way to give its labels.
        labels = ", ".join(family._labelnames)
        series = f"{name}{{{labels}}}" if labels else name
        yield f"- `{series}`{mark}: {family.documentation}"
    yield (
        "† This describes a model's own threshold. For named and segment thresholds it has a "
        f"counterpart with the prefix `{QUALIFIED}` and the further labels `name` and `segment`."
    )


GENERATED_PAGES = {
    "api.md": ("Python API", api_reference),
    "commands.md": ("Commands", command_reference),
}
GENERATED_PARTS = {"keys": key_reference, "fields": field_reference, "metrics": metric_reference}


def _site_path(path: str) -> str:
    """Where the site holds the file that has this path in the repository."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    if path == "CHANGELOG.md":
        return "changelog.md"
    if path in NOTES:
        return path
    # With this ending, a browser shows a source file and does not download it.
    return f"files/{path}.txt"


def _with_links_into_site(markdown: str, path: str, linked: set[str]) -> str:
    """Rewrite the links of the page at `path`, and add their targets to `linked`."""

    def rewrite(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(path), link[1]))
        linked.add(target)
        return "](" + posixpath.relpath(_site_path(target), posixpath.dirname(_site_path(path)))

    return RELATIVE_LINK.sub(rewrite, markdown)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    linked: set[str] = set()
    for page in files.documentation_pages():
        path = f"docs/{page.src_uri}"
        page.content_string = _with_links_into_site(page.content_string, path, linked)
    for path in NOTES:
        content = _with_links_into_site((ROOT / path).read_text(encoding="utf-8"), path, linked)
        files.append(File.generated(config, _site_path(path), content=content))
    for path in linked:
        if _site_path(path).startswith("files/"):
            files.append(File.generated(config, _site_path(path), abs_src_path=str(ROOT / path)))
    for name, (title, generate) in GENERATED_PAGES.items():
        content = "\n\n".join([f"# {title}", *generate()])
        files.append(File.generated(config, name, content=content))
    files.append(File.generated(config, SEARCH_WORKER.name, abs_src_path=str(SEARCH_WORKER)))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    markdown = GENERATED_PART.sub(lambda part: "\n\n".join(GENERATED_PARTS[part[1]]()), markdown)
    # GitHub ignores a word after a fence's language, and the tests select examples by it.
    return re.sub(r"^(```\w+) [\w-]+$", r"\1", markdown, flags=re.MULTILINE)
