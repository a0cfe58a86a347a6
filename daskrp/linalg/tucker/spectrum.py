"""The singular values and left vectors of an unfolding, from its Gram matrix where that resolves them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import Array, adjoint, double, sum_of_squares
from daskrp.linalg.blas import small_algebra
from daskrp.linalg.least_squares import r_factor
from daskrp.linalg.products import times
from daskrp.linalg.tucker.tensor import (
    complete,
    fibres,
    mode_dot,
    mode_gram,
    nearly_leading,
    slice_squares,
    unfold,
)


def blur(dtype: Any) -> float:
    """Return the share of ‖x‖² by which a sum of eigenvalues may be off, after products in `dtype`."""
    return float(np.finfo(dtype).eps) * (50 if dtype == double(dtype) else 1)


def resolves(squared_error: float, total: float, dtype: Any) -> bool:
    """Tell whether a Gram matrix in `dtype` finds an error of this size, and the vectors that give it."""
    return squared_error >= 200 * blur(dtype) * total


class Spectrum(NamedTuple):
    """The squared singular values, largest first, and `basis(k)`, the k leading left vectors."""

    squares: Array
    basis: Callable[[int], Array]

    @classmethod
    def of_gram(cls, gram: Array) -> "Spectrum":
        with small_algebra(len(gram)):  # all vectors at once, since several widths are tried
            squares, vectors = np.linalg.eigh(gram)
        return cls(squares[::-1], lambda k: np.ascontiguousarray(vectors[:, : -k - 1 : -1]))

    @classmethod
    def of(cls, x: Array, mode: int, dtype: np.dtype[Any] | None) -> "Spectrum":
        """Take it from the smaller Gram matrix, multiplied in `dtype`; or with None, by QR, unsquared."""
        if x.shape[mode] ** 2 > x.size:
            a = unfold(x, mode)
            squares, right = cls.of(a, 1, dtype)

            def left(k: int) -> Array:
                return complete(np.linalg.qr(times(a, right(k).conj(), double(x.dtype))).Q, k)

            return cls(squares, left)
        if dtype is not None:
            return cls.of_gram(mode_gram(x, mode, dtype))
        r = np.empty((0, x.shape[mode]))
        for strip in fibres(x, mode, double(x.dtype)):
            r = r_factor(r, adjoint(strip))
        vectors, s, _ = np.linalg.svd(adjoint(r))
        return cls(s**2, lambda k: vectors[:, :k])

    @classmethod
    def of_leading(cls, x: Array, mode: int, count: int, dtype: np.dtype[Any]) -> "Spectrum":
        """Find `count` vectors by power steps. What they leave is shared evenly by the other values."""
        vectors, others = nearly_leading(unfold(x, mode), count, dtype), x.shape[mode] - count
        squares = slice_squares(mode_dot(x, vectors.conj(), mode, dtype).astype(double(dtype)), mode)
        rest = (sum_of_squares(x, dtype) - squares.sum()) / others
        return cls(np.append(squares, np.full(others, rest)), lambda k: vectors[:, :k])

    def tail(self, rank: int) -> float:
        """Return the squared error of keeping `rank` vectors."""
        return max(float(self.squares[rank:].sum()), 0.0)

    def rank_for(self, loss: float) -> int:
        """Return the lowest rank whose `tail` is at most `loss`."""
        return max(1, int(np.count_nonzero(np.cumsum(self.squares[::-1]) > loss)))
