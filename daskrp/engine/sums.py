"""Partial sums: what a task knows of each output after some of the tiles."""

from collections.abc import Collection
from typing import Any

import numpy as np
from dask.sizeof import sizeof

from daskrp.linalg.products import Array, Offset, box, double


class Sums(dict[tuple[str, Offset], Array]):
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

    def add(self, slot: tuple[str, Offset], term: Array) -> None:
        if slot not in self.sums:
            self.sums[slot] = term
        elif slot in self._owned:
            self.sums[slot] += term
        else:
            self.sums[slot] = add(self.sums[slot], term)
            self._owned.add(slot)


def add(a: Array, b: Array) -> Array:
    total: Array = np.add(a, b, dtype=double(np.result_type(a, b)))
    return total


def merge(a: Sums, b: Sums) -> Sums:
    """Add two tasks' sums, leaving both as they are: a retry may need them again."""
    return Sums({**a, **b, **{slot: add(a[slot], b[slot]) for slot in a.keys() & b.keys()}})


def without(sums: Sums, names: Collection[str]) -> Sums:
    return Sums({slot: term for slot, term in sums.items() if slot[0] not in names})


def finish(term: Array, dtype: Any) -> Array:
    """Return a complete sum as `dtype`, by default in double precision."""
    return term.astype(dtype or double(term.dtype), copy=False)


def assemble(sums: Sums, name: str, lengths: tuple[int, ...], dtype: Any = None) -> Array:
    """Take the slots of one output out of `sums`, and join them to shape (*lengths, *its own axes)."""
    offsets = [offset for output, offset in sums if output == name]
    if len(offsets) == 1:
        return finish(sums.pop((name, offsets[0])), dtype)
    first = sums[name, offsets[0]]
    whole = np.empty(lengths + first.shape[len(lengths) :], dtype or double(first.dtype))
    for offset in offsets:
        piece = sums.pop((name, offset))
        whole[box(offset, piece.shape[: len(offset)])] = piece
    return whole
