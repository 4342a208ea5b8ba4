"""The options of `bridge llm`, and the function that it calls for each request."""

import json
import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from rcps_ops.annotation.bridges.llm.endpoint import DEFAULT_KEY_VARIABLE, Endpoint
from rcps_ops.annotation.bridges.llm.prompt import Prompt
from rcps_ops.annotation.bridges.llm.replies import read_reply
from rcps_ops.annotation.calls import (
    CallBridge,
    CallLimits,
    FatalCallError,
    UnusableAnswerError,
    add_call_arguments,
)
from rcps_ops.annotation.label_parser import LabelParser
from rcps_ops.annotation.model_filter import ModelFilter
from rcps_ops.config import Config
from rcps_ops.errors import ConfigError
from rcps_ops.messages import LabelRequest

log = logging.getLogger(__name__)

_RESERVED_PARAMETERS = ("model", "messages", "stream", "n")

_HELP = """\
the prompt and the reply:
  - The file becomes the system message. $model, $model_version and $segment are
    replaced by the request's values as JSON, and $$ is a dollar sign. Run one
    bridge for each prompt.
  - A model with classes must declare `classes`. An event without a payload is
    not sent.
  - The reply must be {"label": ...} or a label alone, and null gives up. A code
    fence, and reasoning that ends in </think>, are ignored.
  - A --param value is JSON, or else text. Reasoning models refuse
    temperature=0.

failures of the endpoint:
  - A reply is unusable if it is no valid label, is cut off, is a refusal or
    exceeds 8 MiB, or if the endpoint says that the item is too long or is
    filtered.
  - After any other status 400 or 422, the bridge tries a harmless item. If that
    is refused too, a setting is at fault and the bridge exits. Otherwise the
    answer is unusable.
  - Status 429, or a 5xx with Retry-After, pauses all calls and uses up no
    retry. If the server names no time, the pause starts at 1 s and doubles up
    to a minute.
  - A wrong key, address or judge, a redirect, or a lack of credit ends the
    bridge with status 2. Any other error is retried. The key is never logged.
"""


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--base-url", required=True, metavar="URL", help="such as http://localhost:8000/v1")
    add("--llm-model", required=True, metavar="NAME", help="the endpoint's name for the judge")
    add("--prompt", required=True, type=Path, metavar="FILE", help="the judge's instructions")
    add(
        "--api-key-env",
        metavar="VARIABLE",
        help=f"the environment variable that holds the key (default: {DEFAULT_KEY_VARIABLE})",
    )
    add(
        "--param",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a further field of each call, such as seed=1; may be repeated",
    )
    add(
        "--max-payload-chars",
        type=int,
        default=100_000,
        metavar="N",
        help="a longer payload is not sent to the judge (default: 100000)",
    )
    add_call_arguments(parser, timeout="2m", more_help=f"{_HELP}\n")


def build(arguments: Namespace, config: Config, model_filter: ModelFilter) -> CallBridge:
    limits = CallLimits.from_arguments(arguments)
    prompt = Prompt.from_file(arguments.prompt)
    if arguments.max_payload_chars < 1:
        raise ConfigError("--max-payload-chars must be 1 or more")
    parameters = dict(map(_parameter, arguments.param))
    for model in model_filter.names:
        _require_classes(model, model_filter.parser(model))
    endpoint = Endpoint(arguments.base_url, arguments.api_key_env, arguments.llm_model, parameters)

    async def judge(request: LabelRequest) -> Any:
        if request.payload in (None, "", {}, []):
            raise UnusableAnswerError("the event has no payload to judge, so no call was made")
        parser = model_filter.parser(request.model)
        _require_classes(request.model, parser)  # a model that matches a pattern is new here
        messages = prompt.messages(request, parser)
        length = len(messages[-1]["content"])
        if length > arguments.max_payload_chars:
            raise UnusableAnswerError(
                f"the payload has {length:,} characters, so no call was made. If the judge's "
                "context can hold that many, raise --max-payload-chars"
            )
        reply = await endpoint.complete(messages)
        try:
            return read_reply(reply, parser)
        except ValueError as reason:
            raise UnusableAnswerError(endpoint.without_key(str(reason))) from None

    log.info("The guarantee will be about the labels that %r gives.", arguments.llm_model)
    return CallBridge(judge, limits)


def _require_classes(model: str, parser: LabelParser) -> None:
    if parser.kind in ("one_class", "several_classes") and not parser.classes:
        raise FatalCallError(
            f"add the key classes to the section of the model {model!r}, so that the judge is "
            "told the classes and any other answer is refused, or leave it out with --model"
        )


def _parameter(text: str) -> tuple[str, Any]:
    """A field's name, and its value as JSON or else as text."""
    name, equals, value = text.partition("=")
    if not name or not equals:
        raise ConfigError("--param takes NAME=VALUE, such as seed=1")
    if name in _RESERVED_PARAMETERS:
        raise ConfigError(f"--param cannot set {name}, which the bridge decides: leave it out")
    try:
        return name, json.loads(value)
    except ValueError as error:
        if value.lstrip().startswith(("{", "[")):
            raise ConfigError(f"--param {name} is not valid JSON: {error}") from None
        return name, value
