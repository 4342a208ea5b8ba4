"""Answer label requests with a function of yours.

It takes a LabelRequest, and returns the label, or None to give up. It may be async.
"""

import inspect
from argparse import ArgumentParser, Namespace
from contextlib import suppress

from rcps_ops._util.plugins import load_object
from rcps_ops.annotation.calls import CallBridge, CallLimits, add_call_arguments
from rcps_ops.annotation.model_filter import ModelFilter
from rcps_ops.config import Config
from rcps_ops.errors import ConfigError


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "function", metavar="MODULE:FUNCTION", help="installed, or in the working directory"
    )
    add_call_arguments(parser, timeout="10m")


def build(arguments: Namespace, config: Config, model_filter: ModelFilter) -> CallBridge:
    limits = CallLimits.from_arguments(arguments)
    function = load_object(arguments.function)
    try:
        with suppress(ValueError):  # some built-in functions do not tell their signature
            inspect.signature(function).bind("request")
    except TypeError:
        raise ConfigError(
            f"{arguments.function} must be a function of one argument, the request"
        ) from None
    return CallBridge(function, limits)
