"""Sharing tiles out as batches. A task adds up its batch in place, so few partial sums travel.

The shares follow from the grid and from `Source.sides`, so a plan can ask it without making a tile.
"""

import contextlib
import itertools
import math
import pickle
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from daskrp._core.arrays import Array, Axes, pick
from daskrp.engine.read.tiles import Tile
from daskrp.engine.source import Chunks, Side, Source, count, joined, largest

_BATCHES_PER_THREAD = 3  # above two, a distributed scheduler queues them, and gives each to a free worker
_BATCH_BYTES = 2**30  # so much is read again when a task fails, unless that makes too many batches
_MOST_BATCHES = 4096  # a scheduler gets through these in seconds
_LEAST_BLOCKS = 256  # of a side whose tiles are joined, so that its algebra still spreads over the workers
_BLOCK_BYTES = 2**25  # or up to four times this, if there would be more blocks than `_MOST_BATCHES`
CUT_BLOCKS = 16  # beside one tile, of a side that is cut; every batch hands each on in a task of its own
_PIECE_BYTES = (
    2**24
)  # of a piece's rows of such a side; a worker is slow to get smaller arrays from the system
_LEAST_FIXED = 12  # batches, where their number must not depend on the scheduler
_PICKLE_BYTES = 2**14  # of a batch, and an eighth of this for each chunk

Sent: TypeAlias = bytes | Sequence[Tile]


def number(source: Source, grid: Chunks, fixed: bool = False) -> int:
    """Return how many batches to make: more for a large array, unless their sums would rival the data.

    If the number is `fixed`, it does not depend on the scheduler.
    """
    tiles, once = count(grid), _sums(source.sides, source.shape)
    if fixed:
        nbytes = max(_BATCH_BYTES, 8 * _sums(source.sides, largest(grid)))
        return min(max(int(source.nbytes // nbytes), _LEAST_FIXED), _MOST_BATCHES, tiles)
    threads = source.capacity.threads
    each = -(-min(source.nbytes // _BATCH_BYTES, _MOST_BATCHES) // threads)
    least = 1 if any(side.cut for side in source.sides) else _BATCHES_PER_THREAD
    each = each if least > 1 else max(each, _BATCHES_PER_THREAD)
    while each > least:
        batches = min(each * threads, tiles)
        if batches * _sums(source.sides, _halve(source, grid, batches)[1]) - once <= source.nbytes / 8:
            break
        each = 2 * each // 3
    if source.capacity.local and each < least and tiles in (4 * threads, 8 * threads):
        return 2 * threads  # three batches each would be unequal, and leave threads idle at the end
    return min(max(each, least) * threads, tiles)


def share_out(source: Source, grid: Chunks, batches: int) -> list[Array]:
    """Return the tiles of each batch, by their numbers in C order. Batches are even, and compact."""
    shape, tiles = tuple(map(len, grid)), count(grid)
    order, index = np.arange(tiles), np.indices(shape).reshape(len(shape), tiles)
    edges, parts = [tiles * i // batches for i in range(batches + 1)], [0, batches]
    for axis in _halve(source, grid, batches)[0] if source.sides else ():
        for first, last in itertools.pairwise(parts):
            part = order[edges[first] : edges[last]]
            part[:] = part[np.lexsort((part, index[axis, part]))]
        parts = sorted({*parts, *((first + last) // 2 for first, last in itertools.pairwise(parts))})
    return [np.sort(batch) for batch in np.split(order, edges[1:-1])]


def extent(source: Source, grid: Chunks, batches: int) -> tuple[int, ...]:
    """Return about the shape of the box that a batch spans, with the block that a ragged edge adds."""
    box = _halve(source, grid, batches)[1]
    ragged = largest(_joined(source, grid)) if batches < count(grid) else (0,) * len(grid)
    return tuple(
        min(n, math.ceil(part) + more) for n, part, more in zip(source.shape, box, ragged, strict=True)
    )


def _halve(source: Source, grid: Chunks, batches: float) -> tuple[list[int], list[float]]:
    """Return the axes across which to halve the array in turn, and the mean shape of the parts.

    A cut repeats the sums that do not batch along its axis, so it goes where those are least.
    """
    cuts, box, tile = list[int](), list(map(float, source.shape)), largest(grid)

    def halved(axis: int) -> list[float]:
        return [*box[:axis], box[axis] / min(batches, 2), *box[axis + 1 :]]

    while batches > 1:
        axis = min(
            range(len(box)), key=lambda i: (max(1, tile[i] / halved(i)[i]), _sums(source.sides, halved(i)))
        )
        cuts, box, batches = [*cuts, axis], halved(axis), batches / 2
    return cuts, box


def _sums(sides: Sequence[Side], box: Sequence[float]) -> float:
    return sum(side.bytes_of(box) for side in sides)


def blocks(source: Source, grid: Chunks) -> Chunks:
    """Return the grid of the tall matrices: that of the tiles, unless they are very many or very long."""
    found = _joined(source, grid)
    for side in source.sides:
        if side.cut:
            found = _cut(found, side.axes, CUT_BLOCKS)
    return found


def pieces(source: Source, grid: Chunks) -> Chunks:
    """Return the grid of what kernels see. Each piece lies within one tile and one block."""
    found = grid
    for side in source.sides:
        if side.cut:
            found = _cut(found, side.axes, CUT_BLOCKS)
            found = _cut(found, side.axes, -(-side.bytes_of(largest(found)) // _PIECE_BYTES))
    return found


def _cut(grid: Chunks, axes: Axes, parts: int) -> Chunks:
    """Cut each box of a grid into about so many `parts`, across the first axes, so that they stay compact."""
    fine = list(grid)
    for axis in axes:
        longest = max(grid[axis])
        numbers = (-(-length * min(parts, longest) // longest) for length in grid[axis])
        fine[axis] = tuple((n + i) // k for n, k in zip(grid[axis], numbers, strict=True) for i in range(k))
        parts = -(-parts // longest)
    return tuple(fine)


def _joined(source: Source, grid: Chunks) -> Chunks:
    """A tile's rows of a tall matrix may be few, and each block is a task in every step of the algebra."""
    coarse = list(grid)
    for side in (side for side in source.sides if not side.cut):
        total = side.bytes_of(source.shape)
        nbytes = min(max(_BLOCK_BYTES, total // _MOST_BATCHES), 4 * _BLOCK_BYTES, total // _LEAST_BLOCKS)
        for axis in reversed(side.axes):
            across = math.prod(largest(pick(coarse, side.axes))) // max(coarse[axis])
            coarse[axis] = joined(coarse[axis], nbytes // (side.nbytes * across))
    return tuple(coarse)


def pickled(batches: Sequence[Sequence[Tile]]) -> list[Sent]:
    """Pickle each batch once for all passes, so that the scheduler hands it on unopened.

    That stops at reads which hold arrays or large objects: one graph has those only once.
    """
    from distributed.protocol.pickle import dumps  # slow to import, and not needed without a cluster

    sent: list[Sent] = []
    arrays: list[Any] = []
    with contextlib.suppress(pickle.PicklingError, TypeError):  # Dask explains what cannot be pickled
        for batch in batches:
            dumped = dumps(batch, buffer_callback=arrays.append)
            if arrays or len(dumped) > _PICKLE_BYTES * (1 + sum(len(tile.parts) for tile in batch) / 8):
                break
            sent.append(dumped)
    return [*sent, *batches[len(sent) :]]


def opened(batch: Sent) -> Sequence[Tile]:
    tiles: Sequence[Tile] = pickle.loads(batch) if isinstance(batch, bytes) else batch
    return tiles
