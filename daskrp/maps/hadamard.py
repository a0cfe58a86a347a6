"""The Walsh-Hadamard transform, as a few GEMMs.

Sylvester's matrix of order N = 2ᵖ has the entries H[i, j] = (-1)^popcount(i & j). It is symmetric, H² = N·I,
and it is the Kronecker product of any smaller ones whose orders multiply to N.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import Array

_FACTOR_BITS = 4  # a larger factor costs more multiply-adds than the pass over the data that it saves
_SHORTEST_RUN = 32  # GEMMs with shorter rows are slow
_MOST_RUNS = 32


def _entries(rows: Array, columns: Array, dtype: np.dtype[Any]) -> Array:
    signs: Array = 1 - 2 * (np.bitwise_count(rows[:, None] & columns) & 1).astype(dtype)
    return signs


@cache
def _factor(order: int, dtype: np.dtype[Any]) -> Array:
    return _entries(np.arange(order), np.arange(order), dtype)


def hadamard(x: Array) -> Array:
    """Return x H, unnormalised, along the last axis.

    >>> hadamard(np.array([0.0, 1.0, 0.0, 0.0]))
    array([ 1., -1.,  1., -1.])
    """
    shape = x.shape
    done = shape[-1] if shape[-1] <= 2 * _SHORTEST_RUN else _SHORTEST_RUN
    x = x.reshape(-1, done) @ _factor(done, x.dtype)
    while bits := (shape[-1] // done).bit_length() - 1:
        order = 2 ** (bits // -(-bits // _FACTOR_BITS))  # the factors left are nearly equal
        x = _factor(order, x.dtype) @ x.reshape(-1, order, done)
        done *= order
    return x.reshape(shape)


class Band(NamedTuple):
    """The rows of H in a few neighbouring runs: some rows of a coarse H, ⊗ the H of one run.

    Multiplying by them skips the zeros around a chunk of a sample, and the padding after a whole one.
    """

    start: int
    run: int
    coarse: Array  # (runs, N / run)

    @classmethod
    def around(cls, start: int, stop: int, order: int, dtype: np.dtype[Any]) -> "Band":
        """Return a band of the H of `order` that holds the rows `start` to `stop`."""
        run = min(order, max(_SHORTEST_RUN, 1 << ((stop - start - 1) // _MOST_RUNS).bit_length()))
        runs = np.arange(start // run, -(-stop // run))
        return cls(start // run * run, run, _entries(runs, np.arange(order // run), dtype))

    @property
    def height(self) -> int:
        return len(self.coarse) * self.run

    def spread(self, x: Array) -> Array:
        """Return x times the band: the last axis goes from `height` to N."""
        runs = hadamard(x.reshape(-1, len(self.coarse), self.run))
        return _mix(self.coarse.T, runs).reshape(*x.shape[:-1], -1)

    def gather(self, x: Array) -> Array:
        """Return x times the transposed band: the last axis goes from N to `height`."""
        runs = _mix(self.coarse, x.reshape(-1, self.coarse.shape[1], self.run))
        return hadamard(runs).reshape(*x.shape[:-1], -1)


def _mix(coarse: Array, runs: Array) -> Array:
    # NumPy has no fast product for an inner length of 1.
    mixed: Array = coarse * runs if coarse.shape[1] == 1 else coarse @ runs
    return mixed
