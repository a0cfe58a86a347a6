"""Mode products and unfoldings of tensors in memory."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from daskrp.linalg.products import STRIP, Array, adjoint, spans, times


def unfold(x: Array, mode: int) -> Array:
    """Return the matrix whose columns are the fibres of x along `mode`."""
    return np.moveaxis(x, mode, 0).reshape(x.shape[mode], -1)


def mode_dot(x: Array, matrix: Array, mode: int, dtype: np.dtype[Any] | None = None) -> Array:
    """Contract axis `mode` of x with the rows of `matrix`: x ×ₙ matrixᵀ, with no transposed copy of x."""
    dtype = dtype or np.result_type(x, matrix)
    before, length, after = math.prod(x.shape[:mode]), x.shape[mode], math.prod(x.shape[mode + 1 :])
    shape = (*x.shape[:mode], matrix.shape[1], *x.shape[mode + 1 :])
    if after == 1:
        return times(x.reshape(before, length), matrix, dtype).reshape(shape)
    if before == 1:
        return times(x.reshape(length, after).T, matrix, dtype).T.reshape(shape)
    stack, transposed = x.reshape(before, length, after), np.ascontiguousarray(matrix.T, dtype)
    result = np.empty((before, matrix.shape[1], after), dtype)
    for span in spans(before, STRIP // (length * after)):
        strip = stack[span].astype(dtype, copy=False)
        if after >= 8:
            np.matmul(transposed, strip, out=result[span])
        else:  # a stack of such thin matrices would starve BLAS
            result[span] = np.tensordot(strip, transposed, (1, 1)).transpose(0, 2, 1)
    return result.reshape(shape)


def _cheapest_order(matrices: Mapping[int, Array]) -> list[int]:
    # Swapping two neighbours in a chain of products pays exactly when this key is out of order.
    return sorted(matrices, key=lambda n: 1 / matrices[n].shape[0] - 1 / matrices[n].shape[1])


def multi_mode_dot(
    x: Array, matrices: Sequence[Array], dtype: np.dtype[Any] | None = None, skip: int | None = None
) -> Array:
    """Contract each axis of x but `skip` with the rows of its matrix, in the cheapest order."""
    for mode in _cheapest_order({n: matrix for n, matrix in enumerate(matrices) if n != skip}):
        x = mode_dot(x, matrices[mode], mode, dtype)
    return x


def all_but_one(
    x: Array, matrices: Sequence[Array], wanted: Iterable[int | None], dtype: np.dtype[Any]
) -> Iterator[tuple[int | None, Array]]:
    """Yield (n, multi_mode_dot(x, matrices, skip=n)) for each n wanted.

    All chains share their first products, as in a dimension tree, so x itself is multiplied only twice.
    """
    order, remaining = _cheapest_order(dict(enumerate(matrices))), set(wanted)
    for position, mode in enumerate(order):
        if mode in remaining:
            branch = x
            for later in order[position + 1 :]:
                branch = mode_dot(branch, matrices[later], later, dtype)
            remaining.remove(mode)
            yield mode, branch.astype(dtype, copy=False)
        if not remaining:
            return
        x = mode_dot(x, matrices[mode], mode, dtype)
    yield None, x


def expand(core: Array, factors: Sequence[Array]) -> Array:
    """Return the Tucker tensor core ×₁ U₁ … ×_N U_N."""
    return multi_mode_dot(core, [factor.T for factor in factors])


def compress(x: Array, factors: Sequence[Array], skip: int | None = None) -> Array:
    """Return x ×ₙ Uₙᴴ over each mode but `skip`."""
    return multi_mode_dot(x, [factor.conj() for factor in factors], skip=skip)


def leading(matrix: Array, count: int) -> Array:
    """Return `count` leading left singular vectors, completed at will where there are fewer."""
    rows, columns = matrix.shape
    if 0 < count <= min(rows, columns):
        wide = rows <= columns
        values, vectors = np.linalg.eigh(matrix @ adjoint(matrix) if wide else adjoint(matrix) @ matrix)
        # The Gram matrix is many times faster than an SVD, but blurs what lies near √ε σ₁.
        if values[-count] > 1e-8 * values[-1]:
            top = vectors[:, : -count - 1 : -1]
            return top if wide else np.linalg.qr(matrix @ top).Q
    if columns > rows:
        matrix = adjoint(np.asarray(np.linalg.qr(adjoint(matrix), mode="r")))
    return complete(np.linalg.svd(matrix, full_matrices=False).U[:, :count], count)


def complete(basis: Array, count: int) -> Array:
    """Return the orthonormal columns of `basis`, followed by random ones up to `count`."""
    rows, known = basis.shape
    if known >= count:
        return basis
    extra = np.random.default_rng(known).standard_normal((rows, count - known))
    return np.hstack([basis, np.linalg.qr(np.hstack([basis, extra])).Q[:, known:]])


def enlarge(basis: Array, candidates: Array, count: int) -> Array:
    """Return `count` orthonormal columns: the span of `basis`, then the most that `candidates` adds."""
    extra = leading(candidates - basis @ (adjoint(basis) @ candidates), count - basis.shape[1])
    return np.linalg.qr(np.hstack([basis, extra])).Q
