"""Optional dependencies."""

from __future__ import annotations

import importlib
from types import ModuleType

from dq_sync_ros.errors import DqSyncError


def require(module: str, extra: str) -> ModuleType:
    """Import a module that comes with one of the package's extras, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise DqSyncError(
            f"this needs {package} ({error}); run `pip install {package}`, "
            f"or install dq_sync_ros with its extra [{extra}]"
        ) from None
