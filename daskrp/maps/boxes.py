"""Where a block lies in a flattened sample, and how it falls across the modes of a folding."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskrp._core.arrays import Array, Offset


class Box(NamedTuple):
    """The part of an array of `shape` that starts at `offset` and has the lengths `extent`."""

    shape: tuple[int, ...]
    offset: Offset
    extent: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.extent)

    def flat(self, span: slice) -> Array:
        """Return where the entries `span` of the flattened box lie in the flattened array."""
        return self.locate(np.arange(span.start, span.stop))

    def locate(self, index: Array) -> Array:
        """Return where the entries `index` of the flattened box lie in the flattened array."""
        rest = index.astype(np.int64, copy=False)
        shape, offset, extent = self.merged()
        flat, stride = np.zeros_like(rest), 1
        for axis in range(len(shape) - 1, 0, -1):
            rest, within = np.divmod(rest, extent[axis])
            flat += (within + offset[axis]) * stride
            stride *= shape[axis]
        flat += (rest + offset[0]) * stride
        return flat

    def merged(self) -> "Box":
        """Return the same entries, with each axis that the box spans joined to the one before it."""
        axes: list[tuple[int, int, int]] = []
        for length, start, count in zip(*self, strict=True):
            if axes and count == length:
                outer = axes.pop()
                axes.append((outer[0] * length, outer[1] * length, outer[2] * length))
            else:
                axes.append((length, start, count))
        return Box(*zip(*axes, strict=True))


class Piece(NamedTuple):
    """Data of shape (samples, leading.size, trailing.size), and its place among the modes."""

    values: Array
    leading: Box
    trailing: Box


def seam(box: Box, period: int) -> int | None:
    """Return the axis at which the box separates into (flat // period, flat % period), if any does."""
    for axis in reversed(range(len(box.shape))):
        unit, remainder = divmod(period, math.prod(box.shape[axis + 1 :]))
        if unit and not remainder and (axis == 0 or box.shape[axis] % unit == 0):
            return axis
    return None


def pieces(block: Array, box: Box, period: int, axis: int) -> Iterator[Piece]:
    """Cut `block` at its seam into a ragged head, a body of whole periods, and a ragged tail."""
    shape, offset, extent = box
    unit = period // math.prod(shape[axis + 1 :])
    start, stop = offset[axis], offset[axis] + extent[axis]
    body_start = min(stop, -(-start // unit) * unit)
    body_stop = max(body_start, stop // unit * unit)
    for low, high in ((start, body_start), (body_start, body_stop), (body_stop, stop)):
        if low == high:
            continue
        within = min(unit, high - low)
        leading = Box(
            (*shape[:axis], -(-shape[axis] // unit)),
            (*offset[:axis], low // unit),
            (*extent[:axis], (high - low) // within),
        )
        trailing = Box(
            (unit, *shape[axis + 1 :]), (low % unit, *offset[axis + 1 :]), (within, *extent[axis + 1 :])
        )
        values = block[(slice(None),) * (axis + 1) + (slice(low - start, high - start),)]
        yield Piece(values.reshape(len(block), leading.size, trailing.size), leading, trailing)
