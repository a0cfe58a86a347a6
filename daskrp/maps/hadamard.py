"""The Walsh-Hadamard transform, as a few GEMMs.

Sylvester's matrix of order N = 2ᵖ has the entries H[i, j] = (-1)^popcount(i & j). It is symmetric, H² = N·I,
and it is the Kronecker product of any smaller ones whose orders multiply to N.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import Array

_FACTOR_BITS = 4  # a larger factor costs more multiply-adds than the pass over the data that it saves
_LEAST_FINE = 32  # GEMMs with shorter rows are slow
_MOST_COARSE = 32  # rows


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
    done = shape[-1] if shape[-1] <= 2 * _LEAST_FINE else _LEAST_FINE
    x = x.reshape(-1, done) @ _factor(done, x.dtype)
    while bits := (shape[-1] // done).bit_length() - 1:
        order = 2 ** (bits // -(-bits // _FACTOR_BITS))  # the factors left are nearly equal
        x = _factor(order, x.dtype) @ x.reshape(-1, order, done)
        done *= order
    return x.reshape(shape)


class RowBlock(NamedTuple):
    """Consecutive rows of H from `start` on: a few rows of a coarse H, ⊗ all of the H of order `fine`.

    Multiplying by them skips the zeros around a chunk of a sample, and the padding after a whole one.
    """

    start: int
    fine: int
    coarse: Array  # (rows, N / fine)

    @classmethod
    def around(cls, start: int, stop: int, order: int, dtype: np.dtype[Any]) -> "RowBlock":
        """Return a row block of the H of `order` that holds the rows `start` to `stop`."""
        fine = min(order, max(_LEAST_FINE, 1 << ((stop - start - 1) // _MOST_COARSE).bit_length()))
        rows = np.arange(start // fine, -(-stop // fine))
        return cls(start // fine * fine, fine, _entries(rows, np.arange(order // fine), dtype))

    @property
    def height(self) -> int:
        return len(self.coarse) * self.fine

    def times(self, x: Array) -> Array:
        """Return x times the block: the last axis goes from `height` to N."""
        parts = hadamard(x.reshape(-1, len(self.coarse), self.fine))
        return _mix(self.coarse.T, parts).reshape(*x.shape[:-1], -1)

    def transposed_times(self, x: Array) -> Array:
        """Return x times the transposed block: the last axis goes from N to `height`."""
        parts = _mix(self.coarse, x.reshape(-1, self.coarse.shape[1], self.fine))
        return hadamard(parts).reshape(*x.shape[:-1], -1)


def _mix(coarse: Array, parts: Array) -> Array:
    # NumPy has no fast product for an inner length of 1.
    mixed: Array = coarse * parts if coarse.shape[1] == 1 else coarse @ parts
    return mixed
