"""Partial sums: what a task knows of each output after some of the tiles."""

import operator
from collections.abc import Collection
from typing import Any, Protocol, Self, TypeAlias

import numpy as np
from dask.sizeof import sizeof

from daskrp._core.arrays import Array, Offset, box, double


class Mergeable(Protocol):
    """A term whose sum is more than that of its entries, such as a variance."""

    @property
    def nbytes(self) -> int: ...

    def __add__(self, other: Self) -> Self: ...

    def finish(self) -> Array: ...


Term: TypeAlias = Array | Mergeable


class Sums(dict[tuple[str, Offset], Any]):
    """The slots that a task has met.

    An output keeps some axes of the data and is summed over the others. Its slots are the pieces that
    tiles touch, named by the output and their offset along the axes kept.
    """


def _exact_size(sums: Sums) -> int:
    # Dask sizes a dict from a sample of its values. Among many small slots, hitting the one large slot
    # would multiply its size, and make a worker spill for nothing.
    return sum(term.nbytes for term in sums.values())


sizeof.register(Sums, _exact_size)


class Accumulator:
    """Sums in double precision. A slot's first term may be anyone's array, so it is never written to."""

    def __init__(self) -> None:
        self.sums = Sums()
        self._owned: set[tuple[str, Offset]] = set()

    def add(self, slot: tuple[str, Offset], term: Term) -> None:
        if slot not in self.sums:
            self.sums[slot] = term
        elif slot in self._owned:
            self.sums[slot] += term
        else:
            self.sums[slot] = add(self.sums[slot], term)
            self._owned.add(slot)


def add(a: Any, b: Any) -> Any:
    return np.add(a, b, dtype=double(np.result_type(a, b))) if isinstance(a, np.ndarray) else a + b


def merge(a: Sums, b: Sums) -> Sums:
    """Add two tasks' sums, leaving both as they are: a retry may need them again."""
    return Sums({**a, **b, **{slot: add(a[slot], b[slot]) for slot in a.keys() & b.keys()}})


def without(sums: Sums, names: Collection[str]) -> Sums:
    return Sums({slot: term for slot, term in sums.items() if slot[0] not in names})


def only(sums: Sums, slots: Collection[tuple[str, Offset]]) -> Sums:
    return Sums({slot: sums[slot] for slot in slots})


def block(name: str, start: Offset, lengths: tuple[int, ...], dtype: Any, *parts: Sums) -> Any:
    """Return the block at `start` of one output. Between them, `parts` have each of its slots once."""
    slots = (slot for part in parts for slot in part.items())
    moved = {(name, tuple(map(operator.sub, offset, start))): term for (_, offset), term in slots}
    return assemble(Sums(moved), name, lengths, dtype)


def finish(term: Term, dtype: Any) -> Array:
    """Return a complete sum as `dtype`, by default in double precision."""
    array = term if isinstance(term, np.ndarray) else term.finish()
    return array.astype(dtype or double(array.dtype), copy=False)


def assemble(sums: Sums, name: str, lengths: tuple[int, ...], dtype: Any = None) -> Any:
    """Take the slots of one output out of `sums`, and join them to shape (*lengths, *its own axes).

    Slots that no tile has touched are zeros. If there is no other, the result is None.
    """
    whole = None
    for offset in [offset for output, offset in sums if output == name]:
        term = sums.pop((name, offset))
        piece = term if isinstance(term, np.ndarray) else term.finish()
        if piece.shape[: len(lengths)] == lengths:
            return finish(piece, dtype)
        if whole is None:
            whole = np.zeros(lengths + piece.shape[len(lengths) :], dtype or double(piece.dtype))
        whole[box(offset, piece.shape[: len(offset)])] = piece
    return whole
