"""Catch a dataflow's exceptions in Python, before Bytewax's Rust sees them."""

from collections.abc import Callable
from typing import Any, NoReturn

from bytewax.dataflow import Dataflow

_CALLED_BY_BYTEWAX = (
    *("list_parts", "build", "build_part", "next_batch", "next_awake", "write_batch", "snapshot"),
    *("on_batch", "on_notify", "on_eof", "notify_at"),
)


def wrap_step_errors(flow: Dataflow, fail: Callable[[Exception], NoReturn]) -> None:
    """Have every step of a finished flow call `fail` in place of raising."""

    def wrapped(function: Callable[..., Any], then: Callable[[Any], Any] | None = None) -> Any:
        def call(*arguments: Any) -> Any:
            try:
                result = function(*arguments)
                return then(result) if then else result
            except StopIteration:  # a source's way to end
                raise
            except Exception as error:
                fail(error)

        return call

    def wrap_methods(target: Any) -> Any:
        for name in _CALLED_BY_BYTEWAX:
            method = getattr(target, name, None)
            if method:
                then = wrap_methods if name == "build_part" else None
                setattr(target, name, wrapped(method, then))
        return target

    def visit(step: Any) -> None:
        for substep in step.substeps:
            visit(substep)
        if step.substeps:
            return
        for name in ("source", "sink"):
            wrap_methods(getattr(step, name, None))
        # A mapper may be a generator, which raises only when it is read.
        for name, then in (("mapper", list), ("builder", wrap_methods), ("inspector", None)):
            function = getattr(step, name, None)
            if function:
                object.__setattr__(step, name, wrapped(function, then))

    visit(flow)
