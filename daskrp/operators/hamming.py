"""Hamming distances between all pairs of rows of packed bits: lazy if either side is."""

import math
from typing import Any

import dask.array as da
import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array, spans
from daskrp.engine.lazy import hold
from daskrp.engine.names import unique
from daskrp.engine.source import Source, largest

_PAIRS = 2**15  # are compared together, in the cache
_WIDTH = 2**12  # rows of the second array in such a batch; NumPy is fastest along a long last axis
_CHUNK_PAIRS = 2**24
_DTYPE = np.dtype(np.int32)


def distances(a: Source, b: Source) -> Any:
    """Return the distances, of shape (*a's samples, *b's samples)."""
    if not (a.lazy or b.lazy):
        pairs = math.prod(a.shape[:-1] + b.shape[:-1])
        checks.fits_machine("the table of distances", pairs * _DTYPE.itemsize, "pass Dask arrays")
        return _distances(_read(a), _read(b))
    left, right = _banded(a), _banded(b)
    ndim = left.ndim + right.ndim - 2
    return da.blockwise(
        _distances,
        tuple(range(ndim)),
        left,
        (*range(left.ndim - 1), ndim),
        right,
        (*range(left.ndim - 1, ndim), ndim),
        name=unique("hamming"),
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0,) * ndim, _DTYPE),
    )


def _read(source: Source) -> Array:
    return np.asarray(source.array[(slice(None),) * len(source.shape)])


def _banded(source: Source) -> Any:
    """Return the bits in chunks of whole samples, few enough that two chunks make a modest table."""
    bits = source.array if source.lazy else hold(_read(source), tuple((n,) for n in source.shape))
    room, chunks = math.isqrt(_CHUNK_PAIRS), {bits.ndim - 1: -1}
    for axis, length in reversed(list(enumerate(largest(bits.chunks[:-1])))):
        if length > room:
            chunks[axis] = room
        room = max(1, room // length)
    return bits.rechunk(chunks)


def _words(bits: Array) -> Array:
    """Return the bits as 64-bit words, with one sample in each column."""
    padded = np.zeros((math.prod(bits.shape[:-1]), -(-bits.shape[-1] // 8) * 8), np.uint8)
    padded[:, : bits.shape[-1]] = bits.reshape(-1, bits.shape[-1])
    return np.ascontiguousarray(padded.view(np.uint64).T)


def _distances(a: Array, b: Array) -> Array:
    left, right = _words(a), _words(b)
    table = np.zeros((left.shape[1], right.shape[1]), _DTYPE)
    for columns in spans(right.shape[1], _WIDTH):
        for rows in spans(left.shape[1], _PAIRS // (columns.stop - columns.start)):
            part = table[rows, columns]
            for u, v in zip(left[:, rows], right[:, columns], strict=True):
                part += np.bitwise_count(u[:, None] ^ v)
    return table.reshape(a.shape[:-1] + b.shape[:-1])
