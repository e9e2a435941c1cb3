"""What a set remembers from one projection to the next. It belongs to a run, since sets are shared."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any
from weakref import WeakKeyDictionary

_MEMORY: ContextVar[WeakKeyDictionary[object, dict[str, Any]] | None] = ContextVar("warm_starts", default=None)


@contextlib.contextmanager
def remembering() -> Iterator[None]:
    """Notes last for the block, in this thread. An inner block shares those of the outer one."""
    outer = _MEMORY.get()
    token = _MEMORY.set(WeakKeyDictionary() if outer is None else outer)
    try:
        yield
    finally:
        _MEMORY.reset(token)


def is_in_run() -> bool:
    return _MEMORY.get() is not None


class Notebook:
    """An empty handle that an object holds, so that the object itself need not be hashable or change."""

    def notes(self) -> dict[str, Any]:
        """Those of the current run. Outside a run they are empty and are not kept."""
        memory = _MEMORY.get()
        return {} if memory is None else memory.setdefault(self, {})
