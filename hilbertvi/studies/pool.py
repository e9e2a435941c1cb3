"""A pool of processes in which one that dies takes only its own task with it.

Pebble's pool does not do here: a worker that dies before it has accepted a task, as when it cannot unpickle it, fails
the tasks that are waiting too.
"""

from __future__ import annotations

import contextlib
import functools
import os
import signal
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
Task = tuple[Future[Any], Callable[[], object]]  # a call, with the future that gets its outcome


class IsolatedPool(Executor):
    """An executor that outlives a lost worker.

    Each lane is a thread with one worker process, made with these `options` of a ProcessPoolExecutor.
    Workers do not see Ctrl-C; leaving a `with` block ends those that are still busy. The first lane takes
    the tasks from the last to the first, so that if the largest come first, the small ones still finish early.
    """

    def __init__(self, workers: int, **options: Any) -> None:
        self._options, self._closed = options, False
        self._tasks: deque[Task] = deque()
        self._busy: set[int] = set()  # process ids
        self._changed = threading.Condition()
        self._lanes = [threading.Thread(target=self._serve, args=(i == 0,), daemon=True) for i in range(workers)]
        for lane in self._lanes:
            lane.start()

    def submit(self, task: Callable[..., T], /, *arguments: object, **keywords: object) -> Future[T]:
        future: Future[T] = Future()
        with self._changed:
            self._tasks.append((future, functools.partial(task, *arguments, **keywords)))
            self._changed.notify_all()
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._changed:
            self._closed = True
            for future, _ in self._tasks:
                future.cancel()
            for process in self._busy:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(process, signal.SIGTERM)
            self._changed.notify_all()
        for lane in self._lanes if wait else ():
            lane.join()

    def _serve(self, from_the_end: bool) -> None:
        while not self._closed:
            with ProcessPoolExecutor(1, **self._options) as worker:
                if hasattr(signal, "pthread_sigmask"):  # the process inherits it from this thread
                    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
                self._use_until_broken(worker, from_the_end)

    def _use_until_broken(self, worker: ProcessPoolExecutor, from_the_end: bool) -> None:
        try:
            process = worker.submit(os.getpid).result()
        except (BrokenExecutor, OSError) as error:  # each failure to start costs one task, so that the queue ends
            if (taken := self._next(from_the_end, None)) is not None:
                taken[0].set_exception(error)
            return
        while (taken := self._next(from_the_end, process)) is not None:
            future, task = taken
            try:
                outcome = worker.submit(task)
                failure = outcome.exception()
            except BrokenExecutor as error:
                failure = error
            with self._changed:
                self._busy.discard(process)
            if failure is None:
                future.set_result(outcome.result())
                continue
            future.set_exception(failure)
            if isinstance(failure, BrokenExecutor):
                return

    def _next(self, from_the_end: bool, process: int | None) -> Task | None:
        with self._changed:
            while self._changed.wait_for(lambda: self._closed or self._tasks) and not self._closed:
                future, task = self._tasks.pop() if from_the_end else self._tasks.popleft()
                if future.set_running_or_notify_cancel():
                    self._busy.update([] if process is None else [process])
                    return future, task
        return None


def replacement_for(broken: ProcessPoolExecutor, workers: int) -> IsolatedPool:
    """A pool with workers like those of a broken one. The standard library has no public way to ask for them."""
    settings = {"mp_context": "_mp_context", "initializer": "_initializer", "initargs": "_initargs"}
    options = {name: getattr(broken, attribute) for name, attribute in settings.items() if hasattr(broken, attribute)}
    return IsolatedPool(min(workers, getattr(broken, "_max_workers", 1)), **options)
