"""A block minus the means of its columns and any fit, times their scales, with zeros for what is missing."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array, Axes, Scratch, as_matrix, double, inverse, pick
from daskrp.linalg.sparse import Block, SparseBlock, dense
from daskrp.linalg.statistics.moments import by_rows, patches
from daskrp.linalg.statistics.regression import Regressors

Fit: TypeAlias = tuple[Regressors, Array]  # with the coefficients of each column


def anomalies(
    block: Block,
    rows: Axes,
    columns: Axes,
    mean: Array,
    scale: Array,
    dtype: np.dtype[Any],
    scattered: bool,
    fit: Fit | None = None,
) -> Block:
    """Return (block - mean - fit) scale in `dtype`, for a `mean` and a `scale` along the axes `columns`.

    NaN becomes 0. It may stand only in columns whose scale is 0, unless it is `scattered`.
    """
    a, mean, scale = as_matrix(block, rows, columns), mean.ravel(), scale.ravel()
    fit = fit and (fit[0], fit[1].reshape(len(mean), -1))
    if isinstance(a, SparseBlock) and block.ndim == 2:
        a = _of_sparse(a, mean, scale)
        if fit:
            numbers, z = fit[0].matrix()
            a = a.minus_outer(z, fit[1][:, numbers] * scale[:, None])
        return a.transpose(rows + columns)
    if isinstance(a, SparseBlock):
        checks.fits_machine("centring this sparse block", 16 * a.size, "give it two axes, or smaller chunks")
    if not 1e-10 < (scale.max() or 1) < 1e10:
        dtype = double(dtype)
    result = _of_dense(dense(a), mean, scale, dtype, scattered, fit)
    return result.reshape(pick(block.shape, rows + columns)).transpose(inverse(rows + columns))


def _of_sparse(a: SparseBlock, mean: Array, scale: Array) -> SparseBlock:
    # Only a column without zeros can have a mean far above its spread, and it can be centred as it is.
    matrix, columns = a.matrix, a.matrix.indices
    # Counting takes as long as a product, so first see whether any value of one row is near its mean.
    first, direct = slice(0, matrix.indptr[1]), np.zeros_like(mean)
    if np.isclose(matrix.data[first], mean[columns[first]], rtol=1e-2, atol=0).any():
        direct = np.where(np.bincount(columns, minlength=len(mean)) == a.shape[0], mean, 0)
    values, implicit = matrix.data, (mean - direct) * scale
    if direct.any() or np.any(scale != 1):
        values = (values - direct[columns]) * scale[columns]
    block = replace(a, matrix=type(matrix)((values, columns, matrix.indptr), matrix.shape))
    return block.minus_outer(np.ones(a.shape[0]), implicit) if implicit.any() else block


def _of_dense(
    a: Array, mean: Array, scale: Array, dtype: np.dtype[Any], scattered: bool, fit: Fit | None
) -> Array:
    # A mean of 288 is good to 1e-5 in single precision, so it is subtracted as two numbers.
    high = mean.astype(dtype)
    low, factors = (mean - high).astype(dtype), scale.astype(np.finfo(dtype).dtype)
    # fmax takes the number over a NaN, and unlike a masked store it has no branches.
    floor = np.where(factors == 0, 0, -np.inf).astype(factors.dtype)
    has_low, has_factors, has_floor = low.any(), np.any(factors != 1), not factors.all()
    scattered = scattered or (has_floor and dtype.kind == "c")

    subtract_fit = fit and _subtracting(*fit, dtype)
    result = np.empty(a.shape, dtype, order="C" if by_rows(a) else "F")
    with np.errstate(invalid="ignore", over="ignore"):
        for rows, columns in patches(a, run=2**16, tallest=len(a)):
            patch = np.subtract(a[rows, columns], high[columns], out=result[rows, columns], dtype=dtype)
            if has_low:
                patch -= low[columns]
            if subtract_fit:
                subtract_fit(patch, rows, columns)
            if has_factors:
                patch *= factors[columns]
            if scattered:
                np.copyto(patch, 0, where=np.isnan(patch))
            elif has_floor:
                np.fmax(patch, floor[columns], out=patch)
    return result


def _subtracting(
    z: Regressors, coefficients: Array, dtype: np.dtype[Any]
) -> Callable[[Array, slice, slice], None]:
    """Return a function that takes the fit off a patch: a look-up for the groups, and a thin product."""
    (groups, position), dense_columns = z.used(), z.columns.astype(dtype)
    levels, slopes = (
        np.ascontiguousarray(coefficients[:, at].T, dtype) for at in (groups, np.s_[z.groups :])
    )

    scratch = Scratch(dtype)

    def subtract(patch: Array, rows: slice, columns: slice) -> None:
        if (at := position[rows]).min() == at.max():
            patch -= levels[at[0], columns]
        else:
            patch -= np.take(levels[:, columns], at, axis=0, out=scratch.like(patch), mode="clip")
        if len(slopes) == 1:  # for which BLAS is slow
            patch -= np.multiply(dense_columns[rows], slopes[:, columns], out=scratch.like(patch))
        elif len(slopes):
            patch -= np.matmul(dense_columns[rows], slopes[:, columns], out=scratch.like(patch))

    return subtract


def without_nan(block: Block, rows: Axes, columns: Axes, kept: Array, scattered: bool) -> Block:
    """Return a block with 0 for NaN, which fills the columns not `kept`, and is `scattered` or not."""
    if isinstance(block, SparseBlock) or (kept.all() and not scattered):
        return block
    if scattered or block.dtype.kind == "c":
        return np.where(np.isnan(block), 0, block)
    floor = (
        np.where(kept, -np.inf, 0).astype(block.dtype).reshape(*[1] * len(rows), *pick(block.shape, columns))
    )
    filled: Array = np.fmax(block, floor.transpose(inverse(rows + columns)))
    return filled
