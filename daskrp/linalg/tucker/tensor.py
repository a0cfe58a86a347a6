"""Mode products and unfoldings of tensors in memory, dense or sparse."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from daskrp._core.arrays import STRIP, Array, adjoint, double, slabs, spans, squared_norm
from daskrp.linalg.eigen import Eigen
from daskrp.linalg.products import adjoint_times, squared_distance, times
from daskrp.linalg.sparse import Block, Coordinates, SparseBlock, dense, distinct

_RUN = 2**14  # columns in one product that needs no copy; a longer sum in single precision loses digits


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


def fibres(x: Array, mode: int, dtype: np.dtype[Any], least: int = 0) -> Iterator[Array]:
    """Yield the columns of the unfolding as `dtype`, in strips, so that x is never copied whole."""
    length = x.shape[mode]
    stack, width = (
        x.reshape(math.prod(x.shape[:mode]), length, -1),
        max(STRIP // 2 // length, 4 * length, least),
    )
    for columns in spans(stack.shape[2], width):
        for rows in spans(len(stack), width // stack.shape[2]):
            strip = stack[rows, :, columns].swapaxes(0, 1)
            is_view = 1 in strip.shape[1:]
            yield strip.astype(dtype, order="K" if is_view else "C", copy=False).reshape(length, -1)


def mode_gram(x: Array, mode: int, dtype: np.dtype[Any]) -> Array:
    """Return A Aᴴ for the unfolding A: multiplied in `dtype`, and summed in double precision."""
    total = np.zeros((x.shape[mode],) * 2, double(dtype))
    as_it_is = x.dtype == dtype and dtype.kind != "c" and mode in (0, x.ndim - 1)
    for strip in fibres(x, mode, dtype, _RUN * as_it_is):
        if dtype.kind == "c":  # NumPy saves half the work only for a real matrix times its own transpose
            parts = np.concatenate([strip.real, strip.imag])
            (aa, ab), (ba, bb) = (parts @ parts.T).reshape(2, len(strip), 2, -1).swapaxes(1, 2)
            total += aa + bb + 1j * (ba - ab)
        else:
            total += strip @ strip.T
    return total


def slice_squares(x: Array, mode: int) -> Array:
    """Return the squared norms of the slices of x across `mode`."""
    stack = x.reshape(math.prod(x.shape[:mode]), x.shape[mode], -1)
    squares: Array = np.einsum("ijk,ijk->j", stack.conj(), stack).real.astype(float)
    return squares


def _cheapest_order(matrices: Mapping[int, Array]) -> list[int]:
    # Swapping two neighbours in a chain of products pays exactly when this key is out of order.
    return sorted(matrices, key=lambda n: 1 / matrices[n].shape[0] - 1 / matrices[n].shape[1])


def multi_mode_dot(
    x: Block, matrices: Sequence[Array], dtype: np.dtype[Any] | None = None, skip: int | None = None
) -> Array:
    """Contract each axis of x but `skip` with the rows of its matrix, in the cheapest order."""
    if isinstance(x, SparseBlock):
        return _sparse_chains(x, matrices, {skip})[skip]
    return mode_dots(x, {n: matrix for n, matrix in enumerate(matrices) if n != skip}, dtype)


def mode_dots(x: Array, matrices: Mapping[int, Array], dtype: np.dtype[Any] | None = None) -> Array:
    """Contract the axes that have a matrix, in the cheapest order."""
    for mode in _cheapest_order(matrices):
        x = mode_dot(x, matrices[mode], mode, dtype)
    return x


def all_but_one(
    x: Block, matrices: Sequence[Array], wanted: Iterable[int | None], dtype: np.dtype[Any]
) -> Iterator[tuple[int | None, Array]]:
    """Yield (n, multi_mode_dot(x, matrices, skip=n)) for each n wanted.

    All chains share their first products, as in a dimension tree, so x itself is multiplied only twice.
    """
    if isinstance(x, SparseBlock):
        yield from _sparse_chains(x, matrices, set(wanted)).items()
        return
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


def _sparse_chains(
    x: SparseBlock, matrices: Sequence[Array], wanted: set[int | None]
) -> dict[int | None, Array]:
    """Do as `all_but_one` does: by sparse products for a matrix, and else a small dense piece at a time."""
    dtype = double(np.result_type(x.dtype, *matrices))
    if x.ndim == 2:
        y = times(x, matrices[1], dtype)
        chains = {0: lambda: y, 1: lambda: times(x.T, matrices[0], dtype).T, None: lambda: matrices[0].T @ y}
        return {n: chains[n]() for n in wanted}
    totals = {
        n: np.zeros([len(m) if axis == n else m.shape[1] for axis, m in enumerate(matrices)], dtype)
        for n in wanted
    }
    for used, piece in _dense_pieces(*x.entries(), x.shape):
        rows = [matrix[index] for matrix, index in zip(matrices, used, strict=True)]
        for n, term in all_but_one(piece, rows, wanted, dtype):
            if n is None:
                totals[n] += term
            else:
                np.moveaxis(totals[n], n, 0)[used[n]] += np.moveaxis(term, n, 0)
    return totals


def _dense_pieces(
    index: Coordinates, values: Array, shape: tuple[int, ...]
) -> Iterator[tuple[Coordinates, Array]]:
    """Yield (used, x[np.ix_(*used)]) for pieces that share out the entries, and have no empty slices."""
    if not len(values):
        return
    used, within = zip(*map(distinct, index, shape), strict=True)
    lengths = [len(kept) for kept in used]
    if math.prod(lengths) <= STRIP:
        piece = np.zeros(lengths, values.dtype)
        piece[within] = values
        yield used, piece
        return
    lower = within[np.argmax(lengths)] < max(lengths) // 2
    for half in (lower, ~lower):
        yield from _dense_pieces(tuple(i[half] for i in index), values[half], shape)


def contiguous(x: Block) -> Block:
    """Return x in the layout in which mode products need no copies."""
    return x if isinstance(x, SparseBlock) else np.ascontiguousarray(x)


def squared_residual(x: Block, core: Array, factors: Sequence[Array]) -> float:
    """Return ‖x - core ×ₙ factors[n]‖² as a sum of squares, so that a tiny one is accurate."""
    total = 0.0
    if isinstance(x, SparseBlock):
        if x.ndim == 2:
            return squared_distance(x, factors[0] @ core, factors[1])
        # Over the empty slices of x, the residual is a Tucker tensor, whose norm needs only R factors.
        (index, values), factors = x.entries(), list(factors)
        used, within = zip(*map(distinct, index, x.shape), strict=True)
        for n, kept in enumerate(used):
            outside = [*factors[:n], np.delete(factors[n], kept, axis=0), *factors[n + 1 :]]
            if all(map(len, outside)):
                total += squared_norm(expand(core, [np.asarray(np.linalg.qr(u, mode="r")) for u in outside]))
            factors[n] = factors[n][kept]
        if not len(values):
            return total
        x = SparseBlock.from_entries(within, values, tuple(map(len, used)))
    for start, slab in slabs(x, max(2 * STRIP, core.size)):
        rows = [u[i : i + length] for u, i, length in zip(factors, start, slab.shape, strict=True)]
        total += squared_norm(expand(core, rows) - dense(slab))
    return total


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
        found = Eigen(matrix @ adjoint(matrix) if wide else adjoint(matrix) @ matrix)
        # The Gram matrix is many times faster than an SVD, but blurs what lies near √ε σ₁.
        if found.s[count - 1] > 1e-4 * found.s[0]:
            return found.vectors(count) if wide else np.linalg.qr(matrix @ found.vectors(count)).Q
    if columns > rows:
        matrix = adjoint(np.asarray(np.linalg.qr(adjoint(matrix), mode="r")))
    return complete(np.linalg.svd(matrix, full_matrices=False).U[:, :count], count)


def nearly_leading(matrix: Array, count: int, dtype: np.dtype[Any] | None = None) -> Array:
    """Return columns that hold nearly as much of `matrix` as `leading`: by power steps, where those pay."""
    width, dtype, precise = count + 10, dtype or matrix.dtype, double(matrix.dtype)
    if 8 * width > min(matrix.shape):
        return leading(matrix.astype(precise, copy=False), count)
    right = np.random.default_rng(width).standard_normal((matrix.shape[1], width))
    for step in range(3):
        right = np.linalg.qr(right).Q if step else right
        basis = np.linalg.qr(times(matrix, right, dtype).astype(precise, copy=False)).Q
        right = adjoint_times(matrix, basis, dtype).astype(precise, copy=False)
    rotated: Array = basis @ leading(adjoint(right), count)
    return rotated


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
