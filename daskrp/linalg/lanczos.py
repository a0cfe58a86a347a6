"""The leading right singular vectors by the thick-restart block Lanczos method (Wu and Simon), on Aᴴ A.

Narrow blocks need about half the columns of a block as wide as the rank, in three times the products, and
there is no basis on the long side. That suits a matrix in memory: a sparse one, or a Gram matrix.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import Array, adjoint, double
from daskrp.linalg.basis import Basis
from daskrp.linalg.eigen import Eigen
from daskrp.linalg.krylov import Limits
from daskrp.linalg.tall import Tall, rows_of

TARGET = 2e-4  # for a bound on the relative error of each σ², with room to spare for the promised 1e-3
_SAME = 4e-3  # squares that lie this close may be copies of one
_ROUNDING = 1e-14  # of σ₁²


class Ritz(NamedTuple):
    """Values and orthonormal vectors: the rank and a block more, or as many as there are."""

    s: Array
    v: Tall
    converged: bool

    def vectors(self, count: int) -> Array:
        return np.ascontiguousarray(rows_of(self.v)[:, :count])


def lanczos_width(rank: int) -> int:
    return 8 * min(1 + rank // 32, 4)


def suits_gram(n: int, rank: int) -> bool:
    """Tell whether `of_gram` expects Lanczos steps to beat LAPACK."""
    return n >= max(1200, 8 * rank)


def of_gram(gram: Array, rank: int, resolution: float, seed: int) -> Eigen | Ritz:
    """Return at least `rank` values of a Gram matrix, with vectors as good as its `resolution` allows."""
    n, width = len(gram), max(16, lanczos_width(rank))
    if suits_gram(n, rank):
        limits, target = Limits(width, n, n // (2 * width), True, seed), max(resolution, 1e-12) ** 2
        found = lanczos(lambda v: adjoint(adjoint(v) @ gram), (n,), gram.dtype, rank, limits, target)
        if found.converged:
            return found
    return Eigen(gram)


def lanczos(
    normal: Callable[[Tall], Tall],
    shape: tuple[int, ...],
    dtype: Any,
    rank: int,
    limits: Limits,
    target: float = TARGET,
) -> Ritz:
    """Find `rank` vectors of `shape` from the products V ↦ Aᴴ A V, and a random start."""
    n, dtype, width, most = math.prod(shape), double(dtype), limits.width, limits.most_width
    basis, t, known = Basis(), np.zeros((0, 0), dtype), 0
    basis.extend(np.random.default_rng(limits.seed).standard_normal((*shape, width)))
    due = 3 * rank // 2 + width  # the size of T at which to look at it
    settled = 6  # the first step to trust: a lone value just above a wide plateau takes a few to show
    for step in range(1, limits.passes + 1):
        # T = Vᴴ Aᴴ A V gains the block's columns. The rows beyond it are the residuals' coefficients.
        blocks = basis.blocks[known:]
        column = basis.extend(normal(np.concatenate(blocks, axis=-1)))
        new, known = column.shape[1], known + len(blocks)
        t, k = np.pad(t, (0, new)), len(t) + new
        t[:, -new:], t[-new:] = column[:k], adjoint(column[:k])
        basis.pad(min(n, k + width), limits.seed + step)  # where the block has come upon an invariant space
        if k < min(due, most, n) and step < limits.passes:
            continue

        ritz, keep = Eigen(t), min(k, (rank + most) // 2 if k >= most else rank + width)
        squares, z = np.maximum(ritz.squares[:keep], 0), ritz.vectors(keep)
        residuals = np.linalg.norm(column[k:] @ z[-new:], axis=0)
        converged = k == n or (step >= settled and _converged(squares, residuals, rank, width, target))
        if converged and k < n and _may_hide_copies(squares, rank, width):
            width, converged, settled = min(2 * width, rank), False, step + 10
            most = max(most, rank + 8 * width)
            basis.pad(min(n, k + width), limits.seed + step)
        if converged or step == limits.passes:
            break
        if k >= most:
            basis = Basis.of_orthonormal([basis.combine(z, dtype), *basis.blocks[known:]])
            t, known = np.diag(squares).astype(dtype), 1
        due = len(t) + len(t) ** 2 // 4000  # a look costs the cube of the size
    return Ritz(np.sqrt(squares), basis.combine(z, dtype), converged)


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
