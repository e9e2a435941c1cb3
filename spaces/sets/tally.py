"""Counts the projections that a method makes onto a problem's own sets, by whatever route."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any

PROJECTING_METHODS = ("project", "linearized_projection", "fused_step", "fused_natural_map")


class Tally:
    """It counts while it `is_open`. A projection that is made of others counts once."""

    def __init__(self, sets: Iterable[Any]) -> None:
        self.count, self.is_open = 0, False
        self._sets: dict[int, Any] = {}
        self.include(sets)

    def include(self, sets: Iterable[Any]) -> None:
        self._sets.update({id(C): C for C in sets})

    def counted(self, C: Any, project: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        if id(C) not in self._sets:
            return project(*arguments, **options)
        self.is_open = False
        try:
            found = project(*arguments, **options)
        finally:
            self.is_open = True
        self.count += found is not None  # a shortcut may decline
        return found


TALLY: ContextVar[Tally | None] = ContextVar("tally", default=None)


def tallied(project: Callable[..., Any], set_of: Callable[[Any], Any] | None = None) -> Callable[..., Any]:
    """For a method of a set, or of an object whose set `set_of` gives."""

    @functools.wraps(project)
    def wrapped(self: Any, *arguments: Any, **options: Any) -> Any:
        tally = TALLY.get()
        if tally is None or not tally.is_open:
            return project(self, *arguments, **options)
        return tally.counted(self if set_of is None else set_of(self), project, self, *arguments, **options)

    return wrapped
