"""Public names that load on first use, so that a process imports only what it needs."""

import importlib
import sys
from collections.abc import Callable
from typing import Any


def lazy_exports(
    package: str, names_by_module: dict[str, list[str]]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The `__getattr__` and `__dir__` of a package that exports these names."""
    modules = {name: module for module, names in names_by_module.items() for name in names}

    def get(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(modules[name]), name)

    def list_names() -> list[str]:
        special = [name for name in vars(sys.modules[package]) if name.startswith("__")]
        return [*modules, *(name for name in special if name not in ("__getattr__", "__dir__"))]

    return get, list_names
