"""Products of a block of data with a thin matrix, in a chosen precision.

A block may be stored as anything from bool to big-endian complex. Where it must be converted, that
happens a cache-sized strip at a time, so the converted block never exists. A sparse block
has its own products, which are always in double precision.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from daskrp._core.arrays import STRIP, Array, Scratch, adjoint, double, slabs, spans, squared_norm
from daskrp.linalg.sparse import Block

_PAGE = 4096  # bytes


def _patches(a: Array, dtype: np.dtype[Any]) -> Iterator[tuple[slice, slice, Array]]:
    """Yield (rows, columns, a[rows, columns] as `dtype`) over the matrix `a`. Each overwrites the last."""
    height, convert = max(256, STRIP // max(a.shape[1], 1)), Scratch(dtype).copy
    for rows in spans(a.shape[0], height):
        for columns in spans(a.shape[1], STRIP // (rows.stop - rows.start)):
            yield rows, columns, convert(a[rows, columns])


def _blas_ready(a: Array, dtype: np.dtype[Any]) -> bool:
    return a.dtype == dtype and a.flags.aligned and a.itemsize in a.strides and min(a.strides) > 0


def _gemm(a: Array, v: Array) -> Array:
    # Unless both operands are row-major, OpenBLAS is a third faster on the transposed problem.
    product: Array
    if a.strides[1] % _PAGE == 0 and a.shape[1] <= 1024 and len(a) >= 2**13 and v.shape[1] <= 128:
        return _by_padded_panels(a, v)
    if not a.strides[1] == v.strides[1] == a.itemsize:
        product = (v.T @ a.T).T
        return product
    # It packs thousands of rows at once. Beside a thin v, a strip that stays in the cache is a tenth faster.
    product = np.empty((len(a), v.shape[1]), a.dtype)
    for rows in spans(len(a), max(512, STRIP // 2 // max(a.shape[1], 1)) if v.shape[1] <= 64 else len(a)):
        np.matmul(a[rows], v, out=product[rows])
    return product


def _by_padded_panels(a: Array, v: Array) -> Array:
    """Return a @ v where the columns of `a` lie whole pages apart, and so evict each other from the cache."""
    product, left = np.empty((v.shape[1], len(a)), a.dtype), np.ascontiguousarray(v.T)
    apart = np.empty((a.shape[1], 2048 + 16), a.dtype)
    for rows in spans(len(a), 2048):
        (panel := apart[:, : rows.stop - rows.start])[:] = a[rows].T
        np.matmul(left, panel, out=product[:, rows])
    return product.T


def times(a: Block, v: Array, dtype: np.dtype[Any]) -> Array:
    """Return a @ v, multiplied in `dtype`."""
    if not isinstance(a, np.ndarray):
        return a.times(v)
    v = v.astype(dtype, copy=False)
    if _blas_ready(a, dtype):
        return _gemm(a, v)
    product = np.zeros((a.shape[0], v.shape[1]), dtype, order="C" if a.strides[0] >= a.strides[1] else "F")
    for rows, columns, patch in _patches(a, dtype):
        product[rows] += _gemm(patch, v[columns])
    return product


def adjoint_times(a: Block, y: Array, dtype: np.dtype[Any]) -> Array:
    """Return aᴴ @ y, multiplied in `dtype`, without conjugating the large operand."""
    if not isinstance(a, np.ndarray):
        return a.adjoint_times(y)
    return times(a.T, y.conj(), dtype).conj()


def gram(a: Block, dtype: np.dtype[Any] | None = None) -> Array:
    """Return aᴴ @ a. Strips of rows are multiplied in `dtype`, by default double, and added in double."""
    if not isinstance(a, np.ndarray):
        return a.gram()
    dtype = dtype or double(a.dtype)
    total, convert = None, Scratch(dtype).copy
    height = max(1024, 2 * a.shape[1], STRIP // a.shape[1]) if a.dtype != dtype else max(4096, 2 * a.shape[1])
    for rows in spans(len(a), len(a) if a.dtype == dtype == double(dtype) and dtype.kind != "c" else height):
        strip = a[rows] if a.dtype == dtype else convert(a[rows])
        term = adjoint(strip) @ strip
        total = term.astype(double(dtype), copy=False) if total is None else np.add(total, term, out=total)
    return np.zeros((a.shape[1],) * 2, double(dtype)) if total is None else total


def column_squares(a: Block) -> Array:
    """Return the squared norm of each column, in double precision."""
    total = np.zeros(a.shape[1])
    if not isinstance(a, np.ndarray):
        return total + np.bincount(a.matrix.indices, np.abs(a.matrix.data) ** 2, len(total))
    for (_, start), slab in slabs(a, STRIP):
        values = slab.astype(double(a.dtype), copy=False)
        total[start : start + slab.shape[1]] += np.einsum("ij,ij->j", values.conj(), values).real
    return total


def squared_distance(a: Block, left: Array, right: Array) -> float:
    """Return ‖a - left rightᵀ‖² in double precision."""
    if not isinstance(a, np.ndarray):
        return a.squared_distance(left, right)
    dtype = double(a.dtype)
    left, right = left.astype(dtype, copy=False), right.astype(dtype, copy=False)
    return sum(squared_norm(patch - left[i] @ right[j].T) for i, j, patch in _patches(a, dtype))
