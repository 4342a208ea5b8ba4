"""Load a user's own class or function, named as `module:name`."""

import importlib
import sys
from pathlib import Path
from typing import Any

from rcps_ops.errors import ConfigError


def load_object(path: str, *, subclass_of: type | None = None) -> Any:
    module_name, _, name = path.partition(":")
    # A console script, unlike `python -m`, does not look in the working directory.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        found = getattr(importlib.import_module(module_name), name)
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise ConfigError(
            f"cannot load {path!r} ({error}): write module:name, with the module "
            "installed or in the working directory"
        ) from error
    except Exception as error:  # Importing runs the user's code.
        raise ConfigError(f"importing {module_name} raised {error!r}: fix that module") from error
    if subclass_of and not (isinstance(found, type) and issubclass(found, subclass_of)):
        raise ConfigError(f"{path!r} must be a subclass of {subclass_of.__name__}")
    return found
