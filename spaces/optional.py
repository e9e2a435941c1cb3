"""Packages that only some features need."""

import importlib
from typing import Any


def optional(module: str, how: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(f"this needs {error.name}, which is not installed: {how}") from None
