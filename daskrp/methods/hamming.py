"""Hamming distances between all pairs of samples: the popcount of their exclusive or, a word at a time.

Between signs of Gaussian projections they estimate angles, as in Charikar's SimHash.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array, spans
from daskrp.engine.lazy import rebuild
from daskrp.engine.source import Chunks, Source
from daskrp.labels.pairs import label_pairs
from daskrp.labels.view import View
from daskrp.linalg.formats import is_sparse

_PAIRS = 2**15  # are compared together, in the cache
_WIDTH = 2**12  # rows of the second array in such a batch; NumPy is fastest along a long last axis
_CHUNK_PAIRS = 2**24
_DTYPE = np.dtype(np.int32)


def hamming(a: Any, b: Any = None) -> Any:
    """Count the bits in which each sample of a differs from each sample of b.

    For k bits from ``embed(..., kernel="angular", packed=True)``, a distance d estimates the angle
    between two samples as π d/k, and their angular kernel as 1 - 2 d/k.

    Parameters
    ----------
    a, b : NumPy, Dask or xarray arrays of uint8
        Packed bits from one map, along the dimension "byte" or else the last axis. By default b is a.

    Returns
    -------
    int32 array of shape (*samples of a, *samples of b)
        Lazy if either is, and labelled if either is. A name of b that a has too gains the suffix "_other".

    Examples
    --------
    >>> import daskrp as rp
    >>> bits = rp.embed([[1.0, 2.0], [3.0, 6.0], [-1.0, -2.0]], 100, kernel="angular", packed=True)
    >>> rp.hamming(bits[0], bits)
    array([  0,   0, 100], dtype=int32)
    """
    left = _bits(a)
    right = left if b is None else _bits(b)
    ours, theirs = ({**view.labels.attrs, "bytes": view.array.shape[-1]} for view in (left, right))
    for name in ("bytes", "bits", "seed", "map"):
        if name in ours and name in theirs and ours[name] != theirs[name]:
            raise ValueError(
                f"a and b differ in their {name}, {ours[name]} and {theirs[name]}; embed both with one map"
            )
    return label_pairs(_table(Source(left.array), Source(right.array)), left, right, "hamming")


def _bits(x: Any) -> View:
    """Return packed bits with their bytes last, and all lengths known."""
    view = View.of(x)
    if view.array.dtype != np.uint8 or is_sparse(view.array):
        raise TypeError(
            f"expected packed bits in a dense array of uint8, not {type(x).__name__} of {view.array.dtype}; "
            "make them with embed(..., kernel='angular', packed=True) or numpy.packbits"
        )
    if np.ma.is_masked(view.array):
        raise ValueError("some of the bits are masked, and have no distance; leave those samples out")
    if "byte" in (view.labels.dims or ())[:-1]:
        view = View.of(x.transpose(..., "byte"))
    return replace(view, array=Source.of(view.array).array)


def _table(a: Source, b: Source) -> Any:
    """Return the distances, of shape (*a's samples, *b's samples), and lazily if either side is lazy."""
    shape, split = a.shape[:-1] + b.shape[:-1], len(a.shape) - 1
    chunks = _sample_chunks(a) + _sample_chunks(b) if a.lazy or b.lazy else None
    if chunks is None:
        checks.fits_machine("the table of distances", math.prod(shape) * _DTYPE.itemsize, "pass Dask arrays")
    left, right = (x.array if x.lazy else np.asarray(x.array[(slice(None),) * len(x.shape)]) for x in (a, b))
    axes = tuple(range(len(shape)))
    return rebuild(_distances, [(left, axes[:split]), (right, axes[split:])], chunks, _DTYPE, "hamming")


def _sample_chunks(bits: Source) -> Chunks:
    """Return the chunks along the samples, cut where two of them would make too large a table."""
    chunks = list(bits.chunks[:-1]) if bits.lazy else [(n,) for n in bits.shape[:-1]]
    room = math.isqrt(_CHUNK_PAIRS)
    for axis in reversed(range(len(chunks))):
        if (longest := max(chunks[axis])) > room:
            chunks[axis] = tuple(span.stop - span.start for span in spans(bits.shape[axis], room))
        room = max(1, room // longest)
    return tuple(chunks)


def _distances(a: Array, b: Array) -> Array:
    left, right = _words(a), _words(b)
    table = np.zeros((left.shape[1], right.shape[1]), _DTYPE)
    for columns in spans(right.shape[1], _WIDTH):
        for rows in spans(left.shape[1], _PAIRS // (columns.stop - columns.start)):
            part = table[rows, columns]
            for u, v in zip(left[:, rows], right[:, columns], strict=True):
                part += np.bitwise_count(u[:, None] ^ v)
    return table.reshape(a.shape[:-1] + b.shape[:-1])


def _words(bits: Array) -> Array:
    """Return the bits as 64-bit words, with one sample in each column."""
    padded = np.zeros((math.prod(bits.shape[:-1]), -(-bits.shape[-1] // 8) * 8), np.uint8)
    padded[:, : bits.shape[-1]] = bits.reshape(-1, bits.shape[-1])
    return np.ascontiguousarray(padded.view(np.uint64).T)
