"""The leading right singular vectors by the thick-restart block Lanczos method (Wu and Simon), on Aᴴ A.

Narrow blocks need about half the columns of a block as wide as the rank, in three times the products, and
there is no basis on the long side. That suits a matrix in memory: a sparse one, or a Gram matrix.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import Array, adjoint, double, squared_norm
from daskrp.linalg.blas import one_thread
from daskrp.linalg.eigen import Eigen
from daskrp.linalg.solvers.krylov import Limits

TARGET = 2e-4  # for a bound on the relative error of each σ², with room to spare for the promised 1e-3
_THREADED = 2**20  # entries of a basis; for fewer, BLAS threads would only spin during the next product
_SAME = 1e-3  # squares that lie this close may be copies of one
_ROUNDING = 1e-14  # of σ₁²


class Ritz(NamedTuple):
    """Values and orthonormal vectors: the rank and a block more, or as many as there are."""

    s: Array
    v: Array
    converged: bool

    def vectors(self, count: int) -> Array:
        return np.ascontiguousarray(self.v[:, :count])


def lanczos_width(rank: int) -> int:
    return 8 * min(1 + rank // 32, 4)


def suits_gram(n: int, rank: int) -> bool:
    """Tell whether `of_gram` expects Lanczos steps to beat LAPACK."""
    return n >= max(1200, 8 * rank)


def of_gram(gram: Array, rank: int, residual: float, seed: int) -> Eigen | Ritz:
    """Return at least `rank` values of a Gram matrix, and vectors with about that relative `residual`."""
    n, width = len(gram), max(16, lanczos_width(rank))
    if suits_gram(n, rank):
        limits = Limits(width, n // 2, n // (2 * width), True, seed)
        found = lanczos(lambda v: adjoint(adjoint(v) @ gram), n, gram.dtype, rank, limits, residual**2)
        if found.converged:
            return found
    return Eigen(gram)


def lanczos(
    normal: Callable[[Array], Array], n: int, dtype: Any, rank: int, limits: Limits, target: float = TARGET
) -> Ritz:
    """Find `rank` vectors from the products V ↦ Aᴴ A V and a random start. The basis must fit in n / 2."""
    width, most, rng = limits.width, limits.most_width, np.random.default_rng(limits.seed)
    basis, t = np.empty((most + 2 * width, n), double(dtype)).T, np.zeros((0, 0), double(dtype))
    basis[:, :width] = np.linalg.qr(rng.standard_normal((n, width))).Q
    due = 5 * rank // 2 + width  # the size of T at which to look at it
    settled = 6  # the first step to trust: a lone value just above a wide plateau takes a few to show
    for step in range(1, limits.passes + 1):
        # T = Vᴴ Aᴴ A V gains the block's columns, and R has the coefficients of their residuals.
        k = len(t) + width
        along, basis[:, k : k + width], r = _orthonormalise(basis[:, :k], normal(basis[:, len(t) : k]), rng)
        t = np.block([[t, along[: len(t)]], [adjoint(along)]])
        if k < min(due, most) and step < limits.passes:
            continue

        ritz, keep = Eigen(t), min(k, (rank + most) // 2 if k >= most else rank + width)
        squares, z = np.maximum(ritz.squares[:keep], 0), ritz.vectors(keep)
        residuals = np.linalg.norm(r @ z[-width:], axis=0)
        converged = step >= settled and _converged(squares, residuals, rank, width, target)
        doubtful = converged and _may_hide_copies(squares, rank, width)
        if converged or step == limits.passes:
            break
        if k >= most:
            basis[:, : keep + width] = np.hstack([basis[:, :k] @ z, basis[:, k : k + width]])
            t = np.diag(squares).astype(t.dtype)
        due = len(t) + len(t) ** 2 // 3000  # a look costs the cube of the size
    return Ritz(np.sqrt(squares), basis[:, :k] @ z, converged and not doubtful)


def _orthonormalise(v: Array, w: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Return C, Q and R with W = V C + Q R, by block Gram-Schmidt, repeated until little cancels.

    Where W lies within the span of V, noise the size of its rounding gives Q a new direction.
    """
    noise, along = 1e-16 * np.abs(w).max(), np.zeros((v.shape[1], w.shape[1]), v.dtype)
    q, r = w + (noise or 1) * (rng.random(w.shape) - 0.5), np.eye(w.shape[1]) * bool(noise)
    with one_thread(v.size < _THREADED):
        for rounds in itertools.count():
            step = adjoint(adjoint(q) @ v)
            q, along = q - v @ step, along + step @ r
            if rounds and squared_norm(step) < 0.25:  # so Q is still well conditioned
                break
            with one_thread():
                q, lengths = np.linalg.qr(q)
            r = lengths @ r
        lengths = np.linalg.cholesky(adjoint(q) @ q, upper=True)
        return along, q @ np.linalg.inv(lengths), lengths @ r


def _converged(squares: Array, residuals: Array, rank: int, width: int, target: float) -> bool:
    """A value is off by at most its residual, and by the square of that over the gap to those not found.

    A cluster comes out a block at a time, so such values may lie as near as half a block further on.
    """
    if len(squares) < rank + width // 2:
        return False
    wanted, r = squares[:rank], residuals[:rank]
    gap = np.maximum(wanted - (squares + residuals)[width // 2 : rank + width // 2], r)
    return bool(np.all((r**2 <= target * wanted * gap) | (r <= _ROUNDING * squares[0])))


def _may_hide_copies(squares: Array, rank: int, width: int) -> bool:
    """A block finds no more copies of a repeated value than it has columns. More would displace the last."""
    first, last = squares[: max(0, rank - width)], squares[width - 1 : rank - 1]
    above = first > (1 + 1e-10) * squares[rank - 1] + _ROUNDING * squares[0]
    return len(first) > 0 and bool(np.any(above & (last >= (1 - _SAME) * first)))
