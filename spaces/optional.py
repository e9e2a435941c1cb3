"""Packages that only some features need."""

import importlib
import re
import sys
from typing import Any


def optional(module: str, how: str, least: tuple[int, ...] = ()) -> Any:
    """`least` is the oldest version of its package that will do."""
    try:
        found = importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(f"this needs {error.name}, which is not installed: {how}") from None
    package = module.partition(".")[0]
    version = str(getattr(sys.modules[package], "__version__", ""))
    if least and version and tuple(map(int, re.findall(r"\d+", version)[: len(least)])) < least:
        raise ImportError(f"this needs {package} {'.'.join(map(str, least))} or later, not {version}: {how}")
    return found
