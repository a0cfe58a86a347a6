"""Telling a listener how far a pass has come. Without a listener, nothing is counted."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeAlias

from dask.typing import Key

from daskrp.engine.notebook import Line


class Progress(NamedTuple):
    """In pass `number` of a call, from 1, `done` of `total` tasks have read their share of the data."""

    number: int
    label: str
    done: int
    total: int


OPENING = 0  # the number of no pass: `done` of `total` files have been opened

Listener: TypeAlias = Callable[[Progress], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Call `listener`, in this thread, as each pass starts and as each of its tasks ends.

    >>> import numpy as np, daskrp as rp
    >>> with listening(print):
    ...     _ = rp.svd(np.eye(3), 1, passes=1)
    Progress(number=1, label='gather', done=0, total=1)
    Progress(number=1, label='gather', done=1, total=1)
    """
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


class Tally:
    """The tasks of one pass that have yet to end."""

    def __init__(self, listener: Listener, number: int, label: str, keys: Iterable[Key]) -> None:
        self.waiting = set(keys)
        self._listener, self._start = listener, Progress(number, label, 0, len(self.waiting))
        listener(self._start)

    @classmethod
    def start(cls, number: int, label: str, keys: Iterable[Key], lazy: bool = True) -> "Tally | None":
        """Announce a pass made of the tasks `keys`, if anyone is listening.

        A notebook is, unless the array is small and in memory.
        """
        keys = set(keys)
        listener = _listener.get() or (Line.of_cell() if lazy or len(keys) > 1 else None)
        return None if listener is None else cls(listener, number, label, keys)

    def count(self, *keys: Key) -> None:
        """Note that tasks have ended. Those that were counted before, or are not the pass's, are ignored."""
        if not self.waiting.isdisjoint(keys):
            self.waiting.difference_update(keys)
            self._listener(self._start._replace(done=self._start.total - len(self.waiting)))
