"""A map to thousands of columns that costs as much as a product with about twenty."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from daskrp._core.arrays import STRIP, Array, spans
from daskrp.linalg.moments import by_rows
from daskrp.maps.entries import Table

TEETH = 3


@dataclass(frozen=True)
class Comb:
    """A sparse `length` x k map S with E[S Sᵀ] = I, for a k just above `least`.

    It is a CountSketch three times over, with entry j of a sample going to bin j mod p for three primes p.
    Two entries that are less than p² apart share one bin at most, so they cannot cancel. And the bins of
    one prime are a product of a vector with a reshaped view, which needs no index arrays.
    """

    length: int
    least: int
    seed: int

    @cached_property
    def periods(self) -> tuple[int, ...]:
        numbers = itertools.count(max(2, -(-self.least // TEETH)))
        primes = (p for p in numbers if all(p % d for d in range(2, math.isqrt(p) + 1)))
        return tuple(itertools.islice(primes, TEETH))

    @property
    def k(self) -> int:
        return sum(self.periods)

    @cached_property
    def _signs(self) -> Array:
        """Row 0 has the sign of each entry, and the other rows, for each prime, that of each period."""
        return Table(self.seed, 0, "rademacher", 1 + TEETH, self.length).rows(np.arange(1 + TEETH))

    def apply(self, a: Array, dtype: np.dtype[Any]) -> Array:
        """Return a S, in `dtype`."""
        order: Literal["C", "F"] = "C" if by_rows(a) else "F"
        image, margin = np.zeros((len(a), self.k), dtype, order), self.periods[-1]
        bins = np.split(image, np.cumsum(self.periods[:-1]), axis=1)
        height = min(len(a), max(1, STRIP // self.length) if order == "C" else 64)
        for columns in spans(self.length, max(STRIP // height, 8 * margin)):
            signs = np.multiply(self._signs[0, columns], TEETH**-0.5, dtype=dtype)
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
