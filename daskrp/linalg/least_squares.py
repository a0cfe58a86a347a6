"""Least squares from sums over the rows, as accurate as by QR.

The normal equations square the condition number κ, so alone they serve only where it is small. But a Cholesky
factorisation with pivoting also sorts the columns of A. On the *independent* ones the Gram matrix has most of
its digits, and one step of refinement with the true residual brings the rest (Björck's corrected seminormal
equations). What the other columns add is too small for it to show. So the second pass forms those remainders
from A itself, along nearly orthogonal directions, and takes their Gram matrix, as in CholeskyQR2 (Fukaya,
Nakatsukasa, Yanagisawa and Yamamoto). It costs little where they are few, and a sparse A stays sparse.

All is done for columns of unit length, so that their units have no say in the accuracy or the rank.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from daskrp._core.arrays import STRIP, Array, adjoint, spans
from daskrp.linalg.accuracy import relative
from daskrp.linalg.products import adjoint_times, column_squares, gram, times
from daskrp.linalg.sparse import Block, SparseBlock, dense

STRIP_ROWS = 1024

_EPS = float(np.finfo(float).eps)
_NOISE = 1e-13  # below this, an eigenvalue of a Gram matrix or a singular value of A may be all rounding
_INDEPENDENT = 1e-3  # the least singular value of the independent columns; refinement leaves (ε/σ²)²
_MOST_LOSS = 16  # the normal equations may have an error of this many ε, about as QR has
_LEAST_SQUARES = 1e-280  # of a column; products of smaller ones underflow, so they count as zeros
_RESIDUAL_ERROR = 1e-7  # relative


class Sums(NamedTuple):
    """For Y = [A W, B - A X]: AᴴY, (A W)ᴴY, and the squared norm of each residual B - A X."""

    ay: Array
    wy: Array
    squares: Array


class Solution(NamedTuple):
    x: Array
    residual: Array  # ‖A x - b‖ for each right-hand side
    rank: int
    error: float  # ‖A X - B‖ / ‖B‖
    accurate: bool


def first_sums(a: Block, b: Block) -> Sums:
    """Return the sums of a row block for W = I and X = 0. The first two are then the same, and kept once."""
    n, dtype = a.shape[1], np.result_type(a.dtype, b.dtype, float)
    total = np.zeros((n, n + b.shape[1]), dtype)
    # Sparse rows can be far fewer products than the n² sums that they are added to.
    least = min(a.size * n // (a.matrix.nnz + 1), STRIP // b.shape[1]) if isinstance(a, SparseBlock) else n
    for left, right in _strips(a, b, dtype, max(STRIP_ROWS, least)):
        total[:, :n] += gram(left)
        total[:, n:] += adjoint_times(left, right, dtype)
    return Sums(total, np.zeros(0), column_squares(b))


def second_sums(a: Block, b: Block, wx: Array) -> Sums:
    """Return the sums of a row block, given [W, -X]."""
    k = wx.shape[1] - b.shape[1]
    ay, wy, squares = np.zeros_like(wx), np.zeros_like(wx[:k]), np.zeros(b.shape[1])
    for left, right in _strips(a, b, wx.dtype, STRIP_ROWS):
        y = times(left, wx, wx.dtype)
        y[:, k:] += right
        ay += adjoint_times(left, y, wx.dtype)
        wy += adjoint(y[:, :k]) @ y
        squares += column_squares(y[:, k:])
    return Sums(ay, wy, squares)


def _strips(a: Block, b: Block, dtype: np.dtype[Any], height: int) -> Iterator[tuple[Block, Array]]:
    """Yield a few rows of both at a time. They stay in the cache, and short sums round less."""
    for rows in spans(a.shape[0], height):
        left = a[rows, :]
        yield left if left.dtype == dtype else left.astype(dtype), dense(b[rows, :])


def joint_r_factor(a: Block, b: Block) -> Array:
    """Return R in the QR factorisation of a row block [A B], of which only strips are made dense."""
    width, dtype = a.shape[1] + b.shape[1], np.result_type(a.dtype, b.dtype, float)
    r = np.zeros((0, width), dtype)
    for rows in spans(a.shape[0], 4 * max(STRIP_ROWS, width)):
        r = r_factor(r, np.hstack([dense(a[rows, :]), dense(b[rows, :])]))
    return r


def r_factor(*blocks: Array) -> Array:
    """Return R in the QR factorisation of row blocks, one under the other."""
    return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))


def solve(
    first: Sums, second: Callable[[Array], Sums] | None, ridge: float, rounding: float, dtype: Any
) -> Solution:
    """Minimise ‖A x - b‖² + ridge ‖x‖², and ‖x‖ among equals.

    `second([W, -X])` makes the second pass, and is called only if that is needed. `rounding` is the ε of
    the entries of A, and `dtype` is that of the result.
    """
    n, eps = len(first.ay), float(np.finfo(dtype).eps)
    lengths = first.ay.diagonal().real
    total, used = first.squares.sum(), np.flatnonzero(lengths > _LEAST_SQUARES)
    if not used.size:
        zeros = np.zeros_like(first.ay[:, n:])
        return Solution(zeros, np.sqrt(first.squares), n if ridge else 0, relative(total, total), True)
    scale = 1 / np.sqrt(lengths[used] + ridge)[:, None]
    g, ab = first.ay[np.ix_(used, used)] * scale * scale.T, first.ay[used, n:] * scale
    penalty = ridge * scale**2

    def unscaled(z: Array) -> Array:
        whole = np.zeros((n, z.shape[1]), z.dtype)
        whole[used] = z * scale
        return whole

    # The normal equations, on the independent columns and along the directions W that they can resolve.
    factor = _Cholesky.of(g + np.diagflat(penalty))
    values, w = factor.values, factor.directions
    clear = values > _NOISE * factor.largest
    x = factor.solve(ab) + w[:, clear] @ (adjoint(w[:, clear]) @ ab / values[clear, None])
    least = min(factor.least, values.min(initial=1))
    accurate = bool(clear.all() and _EPS * np.sqrt(factor.largest) <= _MOST_LOSS * eps * least)
    if accurate or not second:
        x = _least_norm(x, null := w[:, ~clear], scale)
        squares = first.squares - 2 * _dots(x, ab) + _dots(x, g @ x)
        doubt = _EPS * (first.squares + _dots(x, x))  # of those squares, which cancel where the fit is close
        allowed = np.maximum(_RESIDUAL_ERROR * squares, eps**2 * first.squares)
        accurate = accurate and bool(np.all(doubt <= allowed))
    if second and not accurate:
        sums = second(unscaled(np.hstack([w, -x])))
        x, squares, null = _refined(
            factor, x, sums._replace(ay=sums.ay[used] * scale), g, scale, ridge, rounding
        )
        accurate = True
    rank = (n if ridge else len(used)) - null.shape[1]
    squares = squares.clip(min=0)
    return Solution(unscaled(x), np.sqrt(squares), rank, relative(squares.sum(), total), accurate)


class _Cholesky(NamedTuple):
    """A Gram matrix G as RᴴR on its independent `columns`, and the directions that are left."""

    r: Array
    columns: Array
    directions: Array  # W: orthonormal, with G W = 0 on those columns, and Wᴴ G W diagonal
    values: Array  # that diagonal
    least: float  # eigenvalue of RᴴR
    largest: float  # eigenvalue of G

    @classmethod
    def of(cls, g: Array) -> "_Cholesky":
        (pstrf,) = scipy.linalg.get_lapack_funcs(["pstrf"], [g])
        factor, order, k, _ = pstrf(g, tol=10 * _INDEPENDENT**2)
        while True:  # the pivots bound the singular values only from above
            r = np.asfortranarray(factor[:k, :k])  # of which only the upper triangle is read
            if (least := 1 / _largest(partial(_solve, r), k)) >= _INDEPENDENT**2:
                break
            k = 3 * k // 4
        (columns, others), beside = np.split(order - 1, [k]), factor[:k, k:]
        w = np.zeros((len(g), len(others)), g.dtype)
        w[columns], w[others] = -scipy.linalg.solve_triangular(r, beside), np.eye(len(others))
        schur = g[np.ix_(others, others)] - adjoint(beside) @ beside
        values, turn = scipy.linalg.eigh(schur, adjoint(w) @ w)
        return cls(r, columns, w @ turn, values, least, _largest(g.__matmul__, len(g)))

    def solve(self, ab: Array) -> Array:
        """Return the solution of G x = AᴴB that uses only the independent columns."""
        x = np.zeros_like(ab)
        x[self.columns] = _solve(self.r, ab[self.columns])
        return x


def _refined(
    factor: _Cholesky, x: Array, sums: Sums, g: Array, scale: Array, ridge: float, rounding: float
) -> tuple[Array, Array, Array]:
    """Return a better x, its squared residuals, and the null space of A. The ridge is n more rows."""
    w, penalty = factor.directions, ridge * scale**2
    k, wx = w.shape[1], np.hstack([w, -x])
    ay, wy = sums.ay + penalty * wx, sums.wy + adjoint(w) @ (penalty * wx)

    # Take out of Y what the independent columns still explain, and factor the rest of A W as F = U Σ Vᴴ.
    # Each entry of its Gram matrix is exact to ε of its own two columns, however small those are.
    explained = factor.solve(ay)
    rest = wy - adjoint(ay[:, :k]) @ explained
    lengths = np.sqrt(wy.diagonal().real.clip(min=_EPS**2))
    values, turn = np.linalg.eigh(rest[:, :k] / lengths / lengths[:, None])
    roots, turn = np.sqrt(values.clip(min=_EPS))[:, None], adjoint(turn)
    u, s, vh = np.linalg.svd(roots * turn * lengths)
    kept = s > max(_NOISE, 10 * rounding)
    c = turn @ (rest[:, k:] / lengths[:, None]) / roots  # the residuals, in the rows of F
    z = adjoint(vh[kept]) @ (adjoint(u[:, kept]) @ c / s[kept, None])

    directions = w - explained[:, :k]
    null = directions @ adjoint(vh[~kept])
    better = _least_norm(x + explained[:, k:] + directions @ z, null, scale)

    # The step is W z + d, with d on the independent columns, so ‖A step - r‖² is known from the sums.
    others = np.delete(np.arange(len(w)), factor.columns)
    z = np.linalg.solve(w[others], (better - x)[others])
    d = better - x - w @ z
    d[others] = 0
    squares = sums.squares + _dots(z, sums.wy[:, :k] @ z - 2 * sums.wy[:, k:])
    squares += _dots(d, g @ d + 2 * (sums.ay[:, :k] @ z - sums.ay[:, k:]))
    return better, squares, null


def _least_norm(x: Array, null: Array, scale: Array) -> Array:
    """Return the x + null t that is shortest in the user's units, in which it is scale x.

    Those units magnify the rounding of `null` in short columns. In echelon form it has zeros for the columns
    that take no part in a dependency, and they can be made exact.
    """
    if not null.size:
        return x
    pivots = scipy.linalg.qr(adjoint(null), mode="r", pivoting=True)[1][: null.shape[1]]
    null = np.linalg.solve(null[pivots].T, null.T).T
    null[np.abs(null) < _NOISE] = 0
    order = np.argsort(-np.abs(null * scale).max(axis=1))  # with pivoting, keeps each row's own accuracy
    q, r, columns = scipy.linalg.qr((null * scale)[order], mode="economic", pivoting=True)
    shortest: Array = x - null[:, columns] @ scipy.linalg.solve_triangular(r, adjoint(q) @ (x * scale)[order])
    return shortest


def _solve(r: Array, b: Array) -> Array:
    x: Array = scipy.linalg.cho_solve((r, False), b, check_finite=False)
    return x


def _largest(product: Callable[[Array], Array], n: int) -> float:
    """Estimate the largest eigenvalue of a positive definite matrix, by the power method."""
    v = np.cos(np.square(np.arange(4.0 * n))).reshape(n, 4)
    for _ in range(5):
        v = product(v / np.linalg.norm(v, axis=0))
    return float(np.linalg.norm(v, axis=0).max())


def _dots(a: Array, b: Array) -> Array:
    dots: Array = np.vecdot(a.T, b.T).real
    return dots
