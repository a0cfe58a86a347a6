"""The Johnson-Lindenstrauss map, with independent entries; sparse ones as in Achlioptas, and Li et al."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import STRIP, Array, Offset, double, spans
from daskrp.linalg.products import times
from daskrp.maps import variance
from daskrp.maps.base import RandomMap
from daskrp.maps.entries import INDEPENDENT_KINDS, Table
from daskrp.maps.folding import Box


@dataclass(frozen=True, init=False)
class DenseMap(RandomMap):
    """A map with prod(shape) x k independent entries, of which a chunk makes only its own rows.

    Parameters
    ----------
    shape : int or sequence of int
        The shape of one sample.
    k : int
        The number of components.
    seed : int or None
        Fixes the map. None draws a seed, which the map records.
    entries : {"rademacher", "gaussian", "sparse", "very-sparse"}
        The distribution of the entries.

    Examples
    --------
    >>> DenseMap(3, 4).matrix()
    array([[-0.5, -0.5,  0.5, -0.5],
           [ 0.5, -0.5,  0.5,  0.5],
           [-0.5,  0.5,  0.5, -0.5]])
    """

    entries: str

    def __init__(
        self, shape: int | Sequence[int], k: int, *, seed: int | None = 0, entries: str = "rademacher"
    ) -> None:
        super().__init__(shape, k, seed)
        if entries == "spherical":
            raise ValueError(
                "a spherical column needs its whole length, and DenseMap makes only the rows that a "
                "chunk needs; use entries='gaussian', or a KhatriRaoMap"
            )
        self._define(entries=checks.choice("entries", entries, INDEPENDENT_KINDS))

    @property
    def stored(self) -> int:
        """How many random numbers define the map."""
        return math.prod(self.shape) * self.k

    @property
    def _table(self) -> Table:
        return Table(self.seed, 0, self.entries, math.prod(self.shape), self.k)

    def _variance(self, x: Array) -> float:
        return variance.of_columns(x.ravel(), [self._table], replicates=1) / self.k

    def _rows(self, index: Array) -> Array:
        return self._table.rows(index) / math.sqrt(self.k)

    def _contract(self, block: Array, offset: Offset, dtype: np.dtype[Any]) -> Array:
        box = Box(self.shape, offset, block.shape[1:])
        samples = block.reshape(len(block), box.size)
        total = np.zeros((len(block), self.k), double(dtype))
        for span in spans(box.size, STRIP // self.k):
            total += times(samples[:, span], self._table.rows(box.flat(span)), dtype)
        total /= math.sqrt(self.k)
        return total
