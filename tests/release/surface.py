"""Describe the public surface as plain data, so that it can be compared with a release's.

To record a release, run `python -m tests.release.surface > tests/release/surface-VERSION.json`.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import typing

from pydantic import BaseModel

from rcps_ops.cli import _build_parser
from rcps_ops.config import Config
from rcps_ops.service.monitoring import status
from rcps_ops.service.monitoring.metrics import model_metrics

MODULES = ["rcps_ops", "rcps_ops.dataflow", "rcps_ops.messages", "rcps_ops.serving"]
ERRORS = ["RcpsOpsError", "BrokerError", "ConfigError", "InvalidRowsError", "StateError"]


def parameters(function):
    """Each public parameter's position (None if keyword-only) and default."""
    return {
        name: {
            "position": None if each.kind is each.KEYWORD_ONLY else position,
            "default": "required" if each.default is each.empty else repr(each.default),
        }
        for position, (name, each) in enumerate(inspect.signature(function).parameters.items())
        if not name.startswith("_")
    }


def fields(model):
    """Each field's default. The keys of nested sections are joined with dots."""
    found = {}
    for name, field in model.model_fields.items():
        name = field.alias or name
        sections = list(sections_in(field.annotation))
        default = "section" if sections else repr(field.get_default(call_default_factory=True))
        found[name] = "required" if field.is_required() else default
        for section in sections:
            found |= {f"{name}.{key}": value for key, value in fields(section).items()}
    return found


def sections_in(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from sections_in(argument)


def describe(value):
    if not inspect.isclass(value):
        return {"parameters": parameters(value)}
    members = {
        name: parameters(member) if inspect.isfunction(member) else {}
        for base in value.__mro__
        if base.__module__.startswith("rcps_ops")
        for name, member in inspect.getmembers(value)
        if name in vars(base) and (not name.startswith(("_", "model_")) or name == "__init__")
    }
    if issubclass(value, BaseModel):
        return {"members": members, "fields": fields(value)}
    if dataclasses.is_dataclass(value):
        return {"members": {each.name: {} for each in dataclasses.fields(value)}}
    bases = [base.__name__ for base in value.__mro__[1:]]
    return {"members": members, "bases": dict.fromkeys(bases, True)}


def names():
    found = {}
    for module in map(importlib.import_module, MODULES):
        found |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    errors = importlib.import_module("rcps_ops.errors")
    found |= {f"rcps_ops.errors.{name}": getattr(errors, name) for name in ERRORS}
    calibrator = found["rcps_ops.Calibrator"](found["rcps_ops.make_risk"]("false_positive", 0.1))
    found["Calibrator.observe()"] = type(calibrator.observe([0.5]))
    found["Calibrator.progress"] = type(calibrator.progress)
    return {name: describe(value) for name, value in found.items()}


def flags(parser):
    """A command's options and positional arguments, and those of its subcommands."""
    found = {}
    for position, action in enumerate(parser._get_positional_actions()):
        if isinstance(action, argparse._SubParsersAction):
            found |= {name: flags(subparser) for name, subparser in action.choices.items()}
        else:
            found[f"<{position}>"] = dict.fromkeys(action.choices or (), True)
    for action in parser._get_optional_actions():
        choices = dict.fromkeys(map(str, action.choices or ()), True)
        found |= dict.fromkeys(action.option_strings, choices)
    return found


def bridge_flags(kind):
    parser = argparse.ArgumentParser()
    module = f"rcps_ops.annotation.bridges.{kind.replace('-', '_')}"
    importlib.import_module(module).add_arguments(parser)
    return flags(parser)


def metrics():
    """Each model metric's type and labels. `test_routes` covers those of the process."""
    return {
        family.name: f"{family.type} {' '.join(family._labelnames)}"
        for family in model_metrics([], now=0, quiet_after=1)
    }


def status_fields():
    """The fields of `status --json`, by the object that has them."""
    objects = [status.ServiceStatus, status.ModelStatus, status.ThresholdStatus, status.BandStatus]
    return {each.__name__: describe(each) for each in objects}


def surface():
    commands = flags(_build_parser())
    return {
        "names": names(),
        "commands": commands,
        "bridges": {kind: bridge_flags(kind) for kind in commands["bridge"]["<0>"]},
        "config": fields(Config),
        "metrics": metrics(),
        "status": status_fields(),
    }


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1, sort_keys=True))
