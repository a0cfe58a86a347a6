"""Stopping on Ctrl-C or SIGTERM, after cleaning up."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from daskrp._core.signals import STOPPING


@contextmanager
def stoppable() -> Iterator[None]:
    """On a signal, unwind the block as for an error, and end the process with 128 plus its number."""
    received: list[int] = []

    def stop(number: int, frame: object) -> None:
        received.append(number)
        if len(received) == 1:  # another must not cut the cleaning up short
            raise KeyboardInterrupt

    try:
        with _handling(stop):
            yield
    except BaseException:  # on its way, a library may have turned the interrupt into an error of its own
        if not received:
            raise
        with suppress(OSError):  # the terminal may be gone
            print(f"Stopped by {signal.Signals(received[0]).name}.", file=sys.stderr, flush=True)
        os._exit(128 + received[0])  # sys.exit would wait for the threads that are still reading


@contextmanager
def _handling(handler: Callable[[int, Any], None]) -> Iterator[None]:
    numbers = STOPPING if threading.current_thread() is threading.main_thread() else []
    # A signal that the parent ignores, as nohup does, stays ignored.
    before = {n: signal.signal(n, handler) for n in numbers if signal.getsignal(n) != signal.SIG_IGN}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)
