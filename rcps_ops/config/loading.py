"""Read a configuration file, and say what is wrong with it by key."""

import codecs
import difflib
import os
import re
import sys
import tomllib
import typing
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from rcps_ops.config import Config
from rcps_ops.config.risk import MissingKeyError
from rcps_ops.errors import ConfigError
from rcps_ops.messages import LONGEST_SEGMENT

_VARIABLE = re.compile(r"\$(\$?)\{(\w+)\}")
# These keys of a model take several forms, and pydantic would name only the first.
_FORMS = {
    "segments": f'true, or a list such as ["de"] of names with 1 to {LONGEST_SEGMENT} characters',
    "warm_start": 'the name of a file, or a table of files by version, such as { "2" = "v2.csv" }',
    "initial_threshold": 'a number, or a table by version, such as { "2" = 0.4, "*" = 0.5 }',
    "horizon": 'a number of events, or a duration such as "7d"',
}


def load_config(path: str | os.PathLike[str]) -> Config:
    """Read and check a configuration file.

    `${VAR}` in a text value is replaced by that environment variable. A relative `state.dir` is
    taken from the directory of the file.

    Args:
        path: A TOML file, in UTF-8 or UTF-16.

    Returns:
        The configuration, with an attribute for each section.

    Raises:
        ConfigError: The file cannot be read, or a key is unknown, missing or wrong. The message
            names each such key.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as directory:
        ...     path = Path(directory, "rcps.toml")
        ...     _ = path.write_text('''
        ...         kafka."bootstrap.servers" = "localhost:9092"
        ...         models.spam = { risk = "recall", at_least = "95%" }
        ...     ''')
        ...     load_config(path).models["spam"].at_least
        0.95
    """
    path = Path(path)
    try:
        config = Config.model_validate(_expanded(_parsed(_read_text(path)), ""))
    except OSError as error:
        raise ConfigError(
            f"cannot read {path}: {error.strerror}. `rcps-ops init` writes a configuration"
        ) from None
    except ValidationError as error:
        # A union complains once for each branch.
        problems = {_key(problem): _remedy(problem) for problem in reversed(error.errors())}
        lines = [f"{key}: {text}" if key else text for key, text in reversed(problems.items())]
        raise ConfigError(f"{path}: " + "\n  ".join(lines)) from None
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path} is not valid TOML: {error}") from None
    except RecursionError:
        raise ConfigError(f"{path}: lists or tables are nested too deeply: flatten them") from None
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
    try:
        directory = path.absolute().parent / config.state.dir.expanduser()
    except RuntimeError:
        raise ConfigError(f"{path}: state.dir: its ~ names no home: write the full path") from None
    parent = path.absolute().parent
    models = {name: model.with_files_under(parent) for name, model in config.models.items()}
    state = config.state.model_copy(update={"dir": directory})
    return config.model_copy(update={"state": state, "models": models})


def _read_text(path: Path) -> str:
    raw = path.read_bytes()
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return raw.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"line {line} is not UTF-8: save the file as UTF-8") from None


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:  # Python refuses to convert an integer of thousands of digits.
        longest = max(re.finditer(r"[0-9_]+", text), key=lambda match: len(match[0]))
        line = text.count("\n", 0, longest.start()) + 1
        raise ConfigError(f"the number on line {line} is too long: shorten it") from None


def _expanded(value: Any, key: str) -> Any:
    def substitute(match: re.Match[str]) -> str:
        if match[1]:
            return match[0][1:]
        if match[2] not in os.environ:
            raise ConfigError(f"{key} reads the environment variable {match[2]}: set it")
        return os.environ[match[2]]

    if isinstance(value, dict):
        return {name: _expanded(item, f"{key}.{name}".lstrip(".")) for name, item in value.items()}
    if isinstance(value, list):
        return [_expanded(item, key) for item in value]
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise ConfigError(f"{key}: this number is too long: shorten it")
    return _VARIABLE.sub(substitute, value) if isinstance(value, str) else value


def _follow(location: tuple[int | str, ...]) -> tuple[list[str], list[str]]:
    """The part of a location that is the user's keys, and the keys allowed beside the last."""
    kind: Any = Config
    keys: list[str] = []
    allowed: list[str] = []
    for part in map(str, location):
        if part == "[key]":  # pydantic's mark for a fault in the key itself
            break
        options = [kind, *typing.get_args(kind)]
        sections = [
            each for each in options if isinstance(each, type) and issubclass(each, BaseModel)
        ]
        if typing.get_origin(kind) in (dict, list):
            kind = typing.get_args(kind)[-1]
        elif sections:
            fields = sections[0].model_fields
            allowed = list(fields)
            kind = fields[part].annotation if part in fields else None
        else:
            break
        keys.append(part)
    return keys, allowed


def _key(problem: ErrorDetails) -> str:
    return ".".join(_follow((*problem["loc"], *_missing_keys(problem)))[0])


def _missing_keys(problem: ErrorDetails) -> list[str]:
    error = problem.get("ctx", {}).get("error")
    return [error.key] if isinstance(error, MissingKeyError) else []


def _remedy(problem: ErrorDetails) -> str:
    if problem["type"] == "missing" or _missing_keys(problem):
        return "this is required: add it"
    if problem["type"] == "extra_forbidden":
        keys, allowed = _follow(problem["loc"])
        close = difflib.get_close_matches(keys[-1].lower(), allowed, 1)
        if close:
            return f"unknown key: did you mean {close[0]}?"
        if keys[0] == "models" and isinstance(problem["input"], dict):
            return f'unknown key: put a name with a dot in quotes, [models."{".".join(keys[1:])}"]'
        return f"unknown key: the keys here are {', '.join(allowed)}"
    if problem["type"] == "string_pattern_mismatch" and "topic" in _key(problem):
        return "a topic's name has only letters, digits, dots, hyphens and underscores"
    keys = _follow(problem["loc"])[0]
    if keys[:1] == ["models"] and problem["loc"][-1] == "[key]":
        return "a threshold's name has up to 64 letters, digits, hyphens and underscores"
    if keys[:1] == ["models"] and len(keys) == 3 and keys[2] in _FORMS:
        return f"write {_FORMS[keys[2]]}"
    return problem["msg"].removeprefix("Value error, ").replace("Input should", "this should")
