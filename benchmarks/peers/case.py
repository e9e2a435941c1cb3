"""One row of the comparison."""

import contextlib
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Case(NamedTuple):
    """Each contender maps a size to an answer. `error(size, answer)`, the same for all, must be at most one.

    `rivals` pairs the names of peers with the most that our time may be, over that of the best of them.
    """

    name: str
    size: Any
    warm_up: Any
    contenders: dict[str, Callable]
    error: Callable
    rivals: list[tuple[tuple[str, ...], float]]
    is_compiled: bool = False  # whether our loops are, and so are loaded with the imports


SOLVING = []


@contextlib.contextmanager
def solving():
    """Marks the part of a contender's time that is the solve alone, without meshes and matrices."""
    began = time.perf_counter()
    yield
    SOLVING.append(time.perf_counter() - began)
