"""Partial sums: what a task knows of each output after some of the tiles."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from daskrp.engine.reading import box
from daskrp.linalg.products import Array, Axes, Offset, double, pick

# An output keeps some axes of the data and is summed over the others. Its slots are the pieces that
# tiles touch, named by their offset along the axes kept, so that a task holds only those that it met.
Sums: TypeAlias = dict[tuple[str, Offset], Array]


def accumulate(sums: Sums, owned: set[tuple[str, Offset]], slot: tuple[str, Offset], term: Array) -> None:
    """Add `term` to a slot, in double precision. Only the slots in `owned` may be written in place."""
    if slot not in sums:
        sums[slot] = term
    elif slot in owned:
        sums[slot] += term
    else:
        sums[slot] = add(sums[slot], term)
        owned.add(slot)


def add(a: Array, b: Array) -> Array:
    total: Array = np.add(a, b, dtype=double(np.result_type(a, b)))
    return total


def merge(a: Sums, b: Sums) -> Sums:
    """Add two tasks' sums, leaving both as they are: a retry may need them again."""
    return {**a, **b, **{slot: add(a[slot], b[slot]) for slot in a.keys() & b.keys()}}


def assemble(sums: Sums, outputs: Mapping[str, Axes], shape: tuple[int, ...]) -> dict[str, Array]:
    """Put the slots of each output together, as an array of shape (*axes kept, *its own axes)."""
    whole: dict[str, Array] = {}
    while sums:
        (name, offset), piece = sums.popitem()
        full = pick(shape, outputs[name]) + piece.shape[len(offset) :]
        if piece.shape == full:
            whole[name] = piece.astype(double(piece.dtype), copy=False)
            continue
        if name not in whole:
            whole[name] = np.zeros(full, double(piece.dtype))
        elif not np.can_cast(piece.dtype, whole[name].dtype):
            whole[name] = whole[name].astype(double(piece.dtype))
        whole[name][box(offset, piece.shape[: len(offset)])] = piece
    return whole
