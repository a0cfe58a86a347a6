"""The sparse Johnson-Lindenstrauss map of Kane and Nelson, in its block form. Its entries are hashed."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from daskrp._core import checks
from daskrp._core.arrays import STRIP, Array, Offset, spans
from daskrp.linalg.statistics.moments import by_rows
from daskrp.maps import variance
from daskrp.maps.base import RandomMap
from daskrp.maps.entries import derive_seed, split_mix
from daskrp.maps.folding import Box

_HASHES = 2**17  # nonzeros made at a time, so that the hash works in the cache
_SAMPLES = 32  # that share each nonzero, as one vector addition


@dataclass(frozen=True, init=False)
class SparseSignMap(RandomMap):
    """A map with a few entries ±1/√nonzeros in each row, which stores nothing and costs the same at any k.

    The components are cut into `nonzeros` groups, and each feature is added to one component of every group.
    The variance of a squared norm is that of a `DenseMap` of signs. It is the map for sparse samples, such
    as text, and for a large k.

    Parameters
    ----------
    shape : int or sequence of int
        The shape of one sample.
    k : int
        The number of components.
    seed : int or None
        Fixes the map. None draws a seed, which the map records.
    nonzeros : int
        How many components a feature is added to, or k if that is less. The time grows with it. With 1 the
        map is a CountSketch, in which two heavy features may cancel.

    Examples
    --------
    >>> SparseSignMap(3, 8, nonzeros=4).matrix()
    array([[ 0.5,  0. , -0.5,  0. ,  0.5,  0. ,  0. ,  0.5],
           [ 0. , -0.5,  0. , -0.5,  0. , -0.5, -0.5,  0. ],
           [-0.5,  0. ,  0. ,  0.5,  0. , -0.5,  0.5,  0. ]])
    """

    nonzeros: int

    _shares_rows = False

    def __init__(self, shape: int | Sequence[int], k: int, seed: int | None = 0, nonzeros: int = 8) -> None:
        super().__init__(shape, k, seed)
        if self.k >= 2**31:
            raise ValueError(f"k must be below 2**31, not {self.k}")
        self._define(nonzeros=min(checks.integer("nonzeros", nonzeros), self.k))

    @property
    def stored(self) -> int:
        """How many random numbers define the map: none, but for the seed."""
        return 0

    @property
    def _edges(self) -> Array:
        """The first component of each group, and then k."""
        return np.arange(self.nonzeros + 1) * self.k // self.nonzeros

    def _variance(self, x: Array) -> float:
        # Two features meet in a group with one over its width as the probability.
        return variance.of_signs(x) * float(np.mean(1 / np.diff(self._edges))) / self.nonzeros

    def _entries(self, index: Array) -> tuple[Array, Array]:
        """Return the columns and the values of the nonzeros in Ω[index], with a row for each group."""
        edges, count = self._edges.astype(np.uint64)[:, None], -(-self.nonzeros // 2)
        counters = index.astype(np.uint64) * np.uint64(count) + np.arange(count, dtype=np.uint64)[:, None]
        words = split_mix(derive_seed(self.seed, "sparse sign"), counters).astype("<u8", copy=False)
        halves = words.view("<u4").reshape(count, len(index), 2).mT
        draws = halves.astype(np.uint64, order="C").reshape(2 * count, len(index))[: self.nonzeros]
        values = draws << 63  # the lowest bit becomes the sign of a float
        values |= np.float64(1 / math.sqrt(self.nonzeros)).view(np.uint64)
        draws >>= 1
        draws *= np.diff(edges, axis=0)
        draws >>= 31
        draws += edges[:-1]
        return draws.astype(np.int32), values.view(np.float64)

    def _sparse_rows(self, index: Array, dtype: np.dtype[Any]) -> Any:
        """Return Ω[index] as a CSR array."""
        columns, values = self._entries(index)
        starts = np.arange(0, columns.size + 1, self.nonzeros)
        return csr_array(
            (values.T.astype(dtype, "C").ravel(), columns.T.ravel(), starts), (len(index), self.k)
        )

    def _rows(self, index: Array) -> Array:
        rows: Array = self._sparse_rows(index, np.dtype(float)).toarray()
        return rows

    def _contract(self, block: Array, offset: Offset, dtype: np.dtype[Any]) -> Array:
        box = Box(self.shape, offset, block.shape[1:])
        samples, total = block.reshape(len(block), box.size), np.zeros((len(block), self.k), dtype)
        for span in spans(box.size, max(STRIP // _SAMPLES, self.k)):
            omega = self._sparse_rows(box.flat(span), dtype).T
            for rows, strip in _transposed(samples[:, span], dtype):
                total[rows] += (omega @ strip).T
        return total

    def _times_sparse(self, matrix: Any, box: Box) -> Array:
        """Each stored entry becomes `nonzeros` entries of a sparse result, whose duplicates add up."""
        total = np.empty((matrix.shape[0], self.k), matrix.dtype)
        for rows in spans(len(total), _HASHES * len(total) // max(1, self.nonzeros * matrix.nnz)):
            starts, part = matrix.indptr[rows.start : rows.stop + 1], total[rows]
            stored = slice(starts[0], starts[-1])
            columns, values = self._entries(box.flat(matrix.indices[stored]))
            samples = np.tile(np.repeat(np.arange(len(part), dtype=np.int32), np.diff(starts)), self.nonzeros)
            terms = (values * matrix.data[stored]).ravel()
            coo_array((terms, (samples, columns.ravel())), part.shape).toarray(out=part)
        return total


def _transposed(a: Array, dtype: np.dtype[Any]) -> Iterator[tuple[slice, Array]]:
    """Yield (rows, a[rows].T) in C order and as `dtype`, for a few rows at a time."""
    height = max(_SAMPLES, STRIP // 8 // a.shape[1])
    # Rows that lie a power of two apart evict each other from the cache, so they are moved apart first.
    apart = np.empty((min(height, len(a)), a.shape[1] + 16), dtype)[:, :-16]
    for rows in spans(len(a), height):
        strip = a[rows]
        if by_rows(a):
            strip = apart[: len(strip)]
            strip[:] = a[rows]
        yield rows, np.ascontiguousarray(strip.T, dtype)
