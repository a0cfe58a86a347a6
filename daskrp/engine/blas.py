"""One BLAS thread per Dask thread.

Dask's threaded scheduler runs a task on every core, and BLAS would start a thread per core for each.
The limit acts on the whole process, so the first task to arrive sets it and the last to leave lifts it.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_tasks = 0
_limiter: Any = None


@cache
def _controller() -> Any:
    return ThreadpoolController()


@contextmanager
def sharing_cores(shared: bool = True) -> Iterator[None]:
    """Hold BLAS to one thread, if this task is one of several and runs in a pool of threads."""
    global _tasks, _limiter
    if not shared or threading.current_thread() is threading.main_thread():
        yield
        return
    with _lock:
        if _tasks == 0:
            _limiter = _controller().limit(limits=1, user_api="blas")
        _tasks += 1
    try:
        yield
    finally:
        with _lock:
            _tasks -= 1
            if _tasks == 0:
                _limiter.restore_original_limits()
