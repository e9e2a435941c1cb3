"""Functions and classes in a user's file."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib.machinery
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from hilbertvi.solvers.method import Method


class FromFile:
    """A function in a user's file, which a worker process loads for itself."""

    def __init__(self, file: str, function: str) -> None:
        self._place, self.__wrapped__ = (file, function), load_name(file, function)

    def __call__(self, *arguments: object, **parameters: object) -> Any:
        return self.__wrapped__(*arguments, **parameters)

    def __reduce__(self) -> tuple[type[FromFile], tuple[str, str]]:
        return FromFile, self._place


def load_name(file: str, function: str) -> Any:
    if not Path(file).is_file():
        raise FileNotFoundError(f"there is no file {file}")
    module = _module_of(Path(file), Path(file).read_bytes())
    if not (callable(build := getattr(module, function, None)) or isinstance(build, Method)):
        own = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == module.__name__]
        raise ValueError(f"{file} has no function or class {function!r}; it defines {', '.join(own) or 'none'}")
    return build


@functools.cache
def _module_of(file: Path, content: bytes) -> ModuleType:
    """The file as a module. It is run once for each content, so that a class that is named twice is one class."""
    name = f"hilbertvi_user_{hashlib.sha256(bytes(file.resolve())).hexdigest()[:8]}"
    loader = importlib.machinery.SourceFileLoader(name, str(file))
    module = importlib.util.module_from_spec(importlib.util.spec_from_loader(name, loader))  # type: ignore[arg-type]
    sys.modules[name] = module
    sys.path.insert(0, str(file.resolve().parent))
    with contextlib.redirect_stdout(sys.stderr):
        loader.exec_module(module)
    return module


def place_of(text: str) -> tuple[str, str] | None:
    """The file and the name in FILE.py:NAME, or None if the text is not of that form."""
    file, _, name = text.rpartition(":")
    if text.lower().endswith(".py"):
        raise ValueError(f"say which function or class of the file is meant: {text}:NAME")
    return (file, name) if file.lower().endswith(".py") else None
