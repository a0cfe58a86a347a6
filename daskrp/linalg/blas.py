"""One BLAS thread per thread of ours or Dask's.

Dask's threaded scheduler runs a task on every core, and BLAS would start a thread per core for each.
In most builds the limit acts on the whole process, so the first task to arrive sets it and the last to
leave lifts it. These are different threads, and threadpoolctl lets only the thread that set a limit
lift it; hence a keeper thread does both.
"""

import contextvars
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_T = TypeVar("_T")
_R = TypeVar("_R")


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _Keeper(threading.Thread):
    """Holds the limit from when it is made until `release`."""

    def __init__(self) -> None:
        super().__init__(name="daskrp-blas-limit", daemon=True)
        self._holding, self._released = threading.Event(), threading.Event()
        self.start()
        self._holding.wait()

    def run(self) -> None:
        try:
            with _libraries().limit(limits=1):
                self._holding.set()
                self._released.wait()
        finally:
            self._holding.set()

    def release(self) -> None:
        self._released.set()
        self.join()


_lock = threading.Lock()
_tasks: list[_Keeper] = []  # the one keeper, once for each running task


def sharing_cores(shared: bool = True) -> AbstractContextManager[None]:
    """Hold BLAS to one thread, if this task is one of several and runs in a pool of threads."""
    return one_thread(shared and threading.current_thread() is not threading.main_thread())


def small_algebra(order: int) -> AbstractContextManager[None]:
    """Hold BLAS to one thread for matrices of this order, if it would start threads that gain nothing.

    They spin for a while after their work, and so take cores from the next pass, or from each other: NumPy
    and SciPy each bring a pool of their own.
    """
    return one_thread(32 <= order <= 1024)


@contextmanager
def one_thread(wanted: bool = True) -> Iterator[None]:
    """Hold BLAS to one thread."""
    if not wanted:
        yield
        return
    with _lock:
        _tasks.append(_tasks[0] if _tasks else _Keeper())
    try:
        with _libraries().limit(limits=1):  # for the builds whose limit acts on one thread
            yield
    finally:
        with _lock:
            keeper = _tasks.pop()
            if not _tasks:
                keeper.release()


def in_parallel(function: Callable[[_T], _R], items: Sequence[_T]) -> list[_R]:
    """Return `function` of each item, on as many threads as BLAS may use now, with one BLAS thread each.

    BLAS shares a thin product badly among its threads, and they wait for each other by spinning: if anything
    else runs on the machine, that takes ten times as long.
    """
    allowed = (library.num_threads for library in _libraries().lib_controllers)
    if len(items) < 2 or (threads := min(allowed, default=1)) < 2:
        return list(map(function, items))

    def call(context: contextvars.Context, item: _T) -> _R:
        with one_thread():
            return context.run(function, item)

    contexts = [contextvars.copy_context() for _ in items]  # which hold NumPy's error state
    with one_thread(), ThreadPoolExecutor(threads, "daskrp-algebra") as pool:
        return list(pool.map(call, contexts, items))
