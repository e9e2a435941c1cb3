"""A pool of processes in which one that dies takes only its own task with it."""

from __future__ import annotations

import functools
import pickle
import signal
from collections.abc import Callable
from concurrent import futures
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from queue import SimpleQueue
from typing import Any, TypeVar

import cloudpickle
import loky

T = TypeVar("T")


class IsolatedPool(Executor):
    """An executor that outlives a lost worker. Leaving a `with` block ends the workers that are still busy.

    A loky executor fails all its tasks when a worker dies, so each worker is an executor of its own, which a thread
    gives one task at a time. `prepare` is called in the worker before it unpickles a task.
    """

    def __init__(self, workers: int, prepare: Callable[[], object] = lambda: None) -> None:
        self.workers, self._prepare, self._threads = workers, prepare, ThreadPoolExecutor(workers)
        self._closed: Future[None] = Future()
        self._idle: SimpleQueue[loky.ProcessPoolExecutor] = SimpleQueue()
        for _ in range(workers):
            self._idle.put(_new_worker())

    def submit(self, task: Callable[..., T], /, *arguments: object, **keywords: object) -> Future[T]:
        return self._threads.submit(self._run, functools.partial(task, *arguments, **keywords))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        if not self._closed.done():
            self._closed.set_result(None)
        self._threads.shutdown()
        while not self._idle.empty():
            self._idle.get().shutdown(wait)

    def _run(self, task: Callable[[], T]) -> T:
        worker = self._idle.get()
        try:
            outcome = worker.submit(_call, self._prepare, cloudpickle.dumps(task))
            futures.wait([outcome, self._closed], return_when=futures.FIRST_COMPLETED)
            if not outcome.done():
                worker.shutdown(kill_workers=True)
            return outcome.result()
        except BrokenProcessPool as error:
            worker.shutdown()
            worker = _new_worker()
            # loky's message runs over several lines, and this one goes into a table.
            raise BrokenProcessPool("the worker was lost, as by a crash or a lack of memory") from error
        finally:
            self._idle.put(worker)


def _new_worker() -> loky.ProcessPoolExecutor:
    """Its process starts with its first task, and leaves Ctrl-C to this one."""
    return loky.ProcessPoolExecutor(1, initializer=signal.signal, initargs=(signal.SIGINT, signal.SIG_IGN))


def _call(prepare: Callable[[], object], pickled_task: bytes) -> Any:
    prepare()
    return pickle.loads(pickled_task)()
