"""Shares work among threads. How it is cut up depends on its size alone, so any number of them give the same answer."""

from __future__ import annotations

import contextvars
import functools
import itertools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")

MIN_PIECE = 2**15  # rows, whose product takes a few times as long as waking a thread
MAX_PIECES = 16  # sparse loops are bound by memory long before so many cores are busy
THREAD_VARIABLES = "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"

_IS_SHARING = contextvars.ContextVar("is_sharing", default=False)


def thread_count() -> int:
    """How many may work on a task of the calling thread."""
    if _IS_SHARING.get():
        return 1
    for name in THREAD_VARIABLES:
        if setting := os.environ.get(name, "").partition(",")[0].strip():  # OpenMP lists one for each level
            if not setting.isdecimal():
                raise ValueError(f"{name} must be a whole number of threads, not {setting!r}")
            return max(int(setting), 1)
    return _available_cores()


def pieces(count: int, most: int = MAX_PIECES) -> list[tuple[int, int]]:
    """The starts and stops of equal runs that cover range(count). Their number is a power of two."""
    number = 1
    while 2 * number <= min(count // MIN_PIECE, most):
        number *= 2
    return list(itertools.pairwise(count * k // number for k in range(number + 1)))


def in_threads(task: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """As ``list(map(task, items))``. The calling thread takes part, so Ctrl-C waits for one item at most."""
    helpers = 0 if len(items) < 2 else min(thread_count(), len(items), MAX_PIECES) - 1
    if not helpers:
        return [task(item) for item in items]
    results: dict[int, U] = {}
    waiting = list(enumerate(items))[::-1]

    def work() -> None:
        _IS_SHARING.set(True)
        try:
            while (taken := _next_of(waiting)) is not None:
                results[taken[0]] = task(taken[1])
        finally:
            waiting.clear()

    # A copy of the context carries NumPy's handling of errors along.
    futures = [_pool(os.getpid()).submit(contextvars.copy_context().run, work) for _ in range(helpers)]
    contextvars.copy_context().run(work)
    for future in futures:
        if not future.cancel():
            future.result()
    return [results[k] for k in range(len(items))]


def in_one_thread(task: Callable[[], U]) -> U:
    """For a task that runs beside others, which already keep the cores busy."""
    token = _IS_SHARING.set(True)
    try:
        return task()
    finally:
        _IS_SHARING.reset(token)


def _next_of(waiting: list[T]) -> T | None:
    try:
        return waiting.pop()
    except IndexError:
        return None


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork takes no thread along."""
    return ThreadPoolExecutor(MAX_PIECES - 1, "hilbertvi")


@functools.cache
def _available_cores() -> int:
    import loky  # it knows the limits of containers and of batch systems

    return int(loky.cpu_count())
