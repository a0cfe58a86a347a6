"""Steps that an interrupt must not cut in half."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back, until the block has ended, the signals whose handlers could raise an exception in it."""
    numbers = STOPPING if threading.current_thread() is threading.main_thread() else []
    received: list[int] = []
    before = {
        number: signal.signal(number, lambda number, frame: received.append(number))
        for number in numbers
        if callable(signal.getsignal(number))
    }
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)
        if received:
            signal.raise_signal(received[0])
