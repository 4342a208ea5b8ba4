"""MkDocs hooks: write the references from the code, and bring linked files into the site."""

import argparse
import importlib
import os
import pkgutil
import re
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

from rcps_ops import cli, errors
from rcps_ops.annotation import bridges
from rcps_ops.cli.model_option import add_config_and_models

ROOT = Path(__file__).resolve().parents[1]
PUBLIC_MODULES = ("rcps_ops", "rcps_ops.dataflow", "rcps_ops.messages", "rcps_ops.sklearn")
LINK_OUT_OF_DOCS = re.compile(r"\]\(\.\./(?!CHANGELOG\.md)([^)#]+)\)")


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


GENERATED = {"api.md": api_reference, "commands.md": command_reference}


def _site_path(path: str) -> str:
    # With this ending, a browser shows a source file and does not download it.
    return f"files/{path}.txt"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = files.documentation_pages()
    for path in {path for page in pages for path in LINK_OUT_OF_DOCS.findall(page.content_string)}:
        files.append(File.generated(config, _site_path(path), abs_src_path=str(ROOT / path)))
    changelog = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "changelog.md", content=changelog))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if generate := GENERATED.get(page.file.src_uri):
        # The page's own text only tells a reader of the repository where to find the reference.
        return "\n\n".join([markdown.partition("\n")[0], *generate()])
    markdown = markdown.replace("](../CHANGELOG.md", "](changelog.md")
    # GitHub ignores a word after a fence's language, and the tests select examples by it.
    markdown = re.sub(r"^(```\w+) [\w-]+$", r"\1", markdown, flags=re.MULTILINE)
    return LINK_OUT_OF_DOCS.sub(lambda link: f"]({_site_path(link[1])})", markdown)
