"""A CountSketch (Charikar, Chen and Farach-Colton) to thousands of columns, at the cost of about twenty."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from daskrp._core.arrays import STRIP, Array, Offset, spans
from daskrp.linalg.moments import by_rows
from daskrp.linalg.sparse import SparseBlock, dense
from daskrp.maps.base import RandomMap
from daskrp.maps.entries import Table

_REPEATS = 3


@dataclass(frozen=True, init=False)
class CountSketch(RandomMap):
    """A sparse map S with E[S Sᵀ] = I and a k just above `least`, for whole samples.

    It is repeated three times, with entry j of a sample going to bin j mod p for three primes p.
    Two entries that are less than p² apart share one bin at most, so they cannot cancel. And the bins of
    one prime are a product of a vector with a reshaped view, which needs no index arrays.
    """

    periods: tuple[int, ...]

    _whole_samples = True

    def __init__(self, shape: int | Sequence[int], least: int, seed: int) -> None:
        numbers = itertools.count(max(2, -(-least // _REPEATS)))
        primes = (p for p in numbers if all(p % d for d in range(2, math.isqrt(p) + 1)))
        self._define(periods=tuple(itertools.islice(primes, _REPEATS)))
        super().__init__(shape, sum(self.periods), seed)

    @property
    def stored(self) -> int:
        return self._signs.size

    @cached_property
    def _signs(self) -> Array:
        """Row 0 has the sign of each entry, and the other rows, for each prime, that of each period."""
        return Table(self.seed, 0, "rademacher", 1 + _REPEATS, math.prod(self.shape)).rows(
            np.arange(1 + _REPEATS)
        )

    def _contract_sparse(self, block: SparseBlock, offset: Offset) -> Array:
        return self._contract(dense(block), offset, block.dtype)

    def _contract(self, block: Array, offset: Offset, dtype: np.dtype[Any]) -> Array:
        """The result is large, and so stays in `dtype`."""
        a, length = block.reshape(len(block), -1), math.prod(self.shape)
        order: Literal["C", "F"] = "C" if by_rows(a) else "F"
        image, margin = np.zeros((len(a), self.k), dtype, order), self.periods[-1]
        bins = np.split(image, np.cumsum(self.periods[:-1]), axis=1)
        height = min(len(a), max(1, STRIP // length) if order == "C" else 64)
        for columns in spans(length, max(STRIP // height, 8 * margin)):
            signs = np.multiply(self._signs[0, columns], _REPEATS**-0.5, dtype=dtype)
            # The margins of zeros fill up the first period and the last.
            padded = np.zeros((0, 0), dtype)
            for rows in spans(len(a), height):
                if len(padded) != rows.stop - rows.start:
                    padded = np.zeros((rows.stop - rows.start, len(signs) + 2 * margin), dtype, order)
                np.multiply(a[rows, columns], signs, out=padded[:, margin:-margin], dtype=dtype)
                for total, period, turns in zip(bins, self.periods, self._signs[1:], strict=True):
                    weights = turns[columns.start // period : -(-columns.stop // period)].astype(dtype)
                    periods = padded[:, margin - columns.start % period :][:, : len(weights) * period]
                    total[rows] += _add_periods(periods, weights)
        return image


def _add_periods(a: Array, weights: Array) -> Array:
    """Cut the columns of `a` into an equal piece for each weight, and return their weighted sum."""
    total: Array
    if by_rows(a):
        total = weights @ a.reshape(len(a), len(weights), -1)
    else:
        total = (weights @ a.T.reshape(len(weights), -1)).reshape(-1, len(a)).T
    return total
