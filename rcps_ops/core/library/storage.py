"""Keep a calibrator in a file, and refuse what is not its state."""

import os
import shutil
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np

from rcps_ops.core.risks import make_risk
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.state.packing import DamagedStateError, pack, unpack
from rcps_ops.errors import ArgumentTypeError, StateError

_SIGNATURE = b"rcps-ops calibrator\n"
_HOW_TO_STORE = "store a calibrator with save(path), and read it with Calibrator.load(path)"
OLD_PICKLE = (
    "a Calibrator that an earlier release pickled cannot be loaded. With that release installed, "
    "load it and pickle its snapshot(). Then give that snapshot to restore() of a new Calibrator "
    "with the same arguments"
)


class _NoRiskError(StateError, TypeError):
    """Raised both for an old pickle and for a call without arguments, which look alike."""


class RefusesOldPickles:
    """Stops a pickle of the objects inside a calibrator, before it asks for classes that are gone.

    Such a pickle begins by calling `__new__` without arguments.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # A user's subclass may well take no arguments.
        if not args and not kwargs and RefusesOldPickles in cls.__bases__:
            raise _NoRiskError(f"no risk was given. If this is a pickle: {OLD_PICKLE}")
        return super().__new__(cls)

    def __getnewargs__(self) -> tuple[str]:
        return ("from a snapshot",)


def not_a_snapshot(cause: str) -> StateError:
    return StateError(f"this is not a snapshot of a calibrator ({cause}): {_HOW_TO_STORE}")


def check_snapshot(state: Any) -> None:
    """Refuse the usual mistakes by name."""
    if not isinstance(state, dict):
        raise not_a_snapshot(f"it is a {type(state).__name__}, and snapshot() gives a dict")
    if type(state.get("format")) is not int or state["format"] < 1:
        raise not_a_snapshot("it has no format number")
    if state.get("controllers") == []:
        raise not_a_snapshot("it holds no threshold")
    runs = state.get("seen")
    if isinstance(runs, list) and not all(isinstance(run, np.ndarray) for run in runs):
        raise not_a_snapshot("its arrays are no longer arrays, as happens in JSON")


def write(path: Path, state: dict[str, Any]) -> None:
    """Store a calibrator's `arguments`, `budget` and `snapshot`."""
    arguments = state["arguments"] | {"risk": _describe(state["arguments"]["risk"])}
    packed = pack(state | {"arguments": arguments})
    _replace(path.resolve(), _SIGNATURE + msgspec.msgpack.encode(packed))


def read(path: Path, changes: dict[str, Any]) -> dict[str, Any]:
    """What `write` stored, with `changes` in place of those arguments."""
    with path.open("rb") as file:
        if file.read(len(_SIGNATURE)) != _SIGNATURE:
            raise StateError(f"{path} was not written by Calibrator.save")
        try:
            state = unpack(msgspec.msgpack.decode(file.read()))
        except (msgspec.DecodeError, UnicodeDecodeError, DamagedStateError):
            raise StateError(f"{path} is damaged or cut short: load a backup") from None
    arguments = state["arguments"]
    # A file must not choose which code is imported.
    if arguments["predictor"] is not None and "predictor" not in changes:
        raise ArgumentTypeError(
            f"a file holds no code: call load(path, predictor={arguments['predictor']!r})"
        )
    if "risk" not in changes:
        arguments["risk"] = _build(arguments["risk"])
    arguments |= changes
    state["budget"] = changes.get("budget", state["budget"])
    return state


def _describe(risk: Risk | Mapping[str, Risk]) -> dict[str | None, Any]:
    """The arguments of `make_risk` by each threshold's name, or None for a custom risk."""
    risks = risk if isinstance(risk, Mapping) else {None: risk}
    return {
        name: None if each.label_kind == "custom" else each.arguments
        for name, each in risks.items()
    }


def _build(described: dict[str | None, Any]) -> Any:
    if any(each is None or ":" in each["risk"] for each in described.values()):
        raise ArgumentTypeError(
            "a file holds no code, so give the custom risk again: load(path, risk=make_risk(...))"
        )
    risks = {name: make_risk(**each) for name, each in described.items()}
    return risks[None] if list(risks) == [None] else risks


def _replace(path: Path, data: bytes) -> None:
    """After a crash, the file is either the old one or the new one."""
    temporary = path.with_name(f"{path.name}.{uuid.uuid4().hex[:12]}.tmp")
    try:
        with temporary.open("xb") as file:
            with suppress(FileNotFoundError):
                shutil.copymode(path, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    if os.name == "posix":  # The new name is durable only once its directory is.
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)
