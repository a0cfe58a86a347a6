"""Sharing tiles out as runs. A task adds up its run in place, so few partial sums travel.

All here follows from the grid and from `Source.sides`, so a plan can ask it without making a tile.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from daskrp._core.arrays import Array, pick
from daskrp.engine.source import Chunks, Side, Source, count, joined, largest

_RUNS_PER_THREAD = 3  # above two, a distributed scheduler queues them, and gives each to a free worker
_RUN_BYTES = 2**30  # so much is read again when a task fails, unless that makes too many runs
_MOST_RUNS = 4096  # a scheduler gets through these in seconds
_LEAST_BLOCKS = 256  # of a side whose tiles are joined, so that its algebra still spreads over the workers
_BLOCK_BYTES = 2**25  # or up to four times this, if there would be more blocks than `_MOST_RUNS`


def number(source: Source, grid: Chunks) -> int:
    """Return how many runs to make: more for a large array, unless their sums would rival the data."""
    threads, tiles = source.capacity.threads, count(grid)
    each = -(-min(source.nbytes // _RUN_BYTES, _MOST_RUNS) // threads)
    once = _sums(source.sides, source.shape)
    while each > _RUNS_PER_THREAD:
        runs = min(each * threads, tiles)
        if runs * _sums(source.sides, _halve(source, grid, runs)[1]) - once <= source.nbytes / 8:
            break
        each = 2 * each // 3
    if source.capacity.local and each < _RUNS_PER_THREAD and tiles in (4 * threads, 8 * threads):
        return 2 * threads  # three runs each would be unequal, and leave threads idle at the end
    return min(max(each, _RUNS_PER_THREAD) * threads, tiles)


def share_out(source: Source, grid: Chunks, runs: int) -> list[Array]:
    """Return the tiles of each run, by their numbers in C order. Runs are as equal and compact as can be."""
    shape, tiles = tuple(map(len, grid)), count(grid)
    order, index = np.arange(tiles), np.indices(shape).reshape(len(shape), tiles)
    edges, pieces = [tiles * i // runs for i in range(runs + 1)], [0, runs]
    for axis in _halve(source, grid, runs)[0] if source.sides else ():
        for first, last in itertools.pairwise(pieces):
            piece = order[edges[first] : edges[last]]
            piece[:] = piece[np.lexsort((piece, index[axis, piece]))]
        pieces = sorted({*pieces, *((first + last) // 2 for first, last in itertools.pairwise(pieces))})
    return [np.sort(run) for run in np.split(order, edges[1:-1])]


def extent(source: Source, grid: Chunks, runs: int) -> tuple[int, ...]:
    """Return about the shape of the box that a run spans, with the block that a ragged edge adds."""
    box = _halve(source, grid, runs)[1]
    ragged = largest(blocks(source, grid)) if runs < count(grid) else (0,) * len(grid)
    return tuple(
        min(n, math.ceil(part) + more) for n, part, more in zip(source.shape, box, ragged, strict=True)
    )


def _halve(source: Source, grid: Chunks, runs: float) -> tuple[list[int], list[float]]:
    """Return the axes across which to halve the array in turn, and the mean shape of the pieces.

    A cut repeats the sums that do not run along its axis, so it goes where those are least.
    """
    cuts, box, tile = list[int](), list(map(float, source.shape)), largest(grid)

    def halved(axis: int) -> list[float]:
        return [*box[:axis], box[axis] / min(runs, 2), *box[axis + 1 :]]

    while runs > 1:
        axis = min(
            range(len(box)), key=lambda i: (max(1, tile[i] / halved(i)[i]), _sums(source.sides, halved(i)))
        )
        cuts, box, runs = [*cuts, axis], halved(axis), runs / 2
    return cuts, box


def _sums(sides: Sequence[Side], box: Sequence[float]) -> float:
    return sum(side.bytes_of(box) for side in sides)


def blocks(source: Source, grid: Chunks) -> Chunks:
    """Return the grid by which tall matrices are cut: that of the tiles, joined where they are very many.

    A tile's rows of a tall matrix are small, and each block is a task in every step of the algebra.
    """
    coarse = list(grid)
    for side in source.sides:
        total = side.bytes_of(source.shape)
        nbytes = min(max(_BLOCK_BYTES, total // _MOST_RUNS), 4 * _BLOCK_BYTES, total // _LEAST_BLOCKS)
        for axis in reversed(side.axes):
            across = math.prod(largest(pick(coarse, side.axes))) // max(coarse[axis])
            coarse[axis] = joined(coarse[axis], nbytes // (side.nbytes * across))
    return tuple(coarse)
