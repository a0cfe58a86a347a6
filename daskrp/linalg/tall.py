"""Algebra on tall matrices, which may be too long for one machine.

A tall matrix is an array of shape (*axes, width): its rows keep the axes of the data. Everything here
is built on three primitives. This module gives them for NumPy; the engine adds them for arrays that
stay on a cluster, and only width x width results ever reach the client.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce, singledispatch
from typing import Any, TypeAlias

import numpy as np

from daskrp._core import arrays
from daskrp._core.arrays import STRIP, Array, adjoint, double, spans
from daskrp.linalg.blas import in_parallel

Tall: TypeAlias = Any

_MOST_SHARES = 16


def rows_of(x: Array) -> Array:
    """View an array of shape (*axes, width) as a matrix."""
    return x.reshape(math.prod(x.shape[:-1]), x.shape[-1])


@singledispatch
def rowwise(first: Tall, *others: Tall, apply: Callable[..., Array], width: int, dtype: Any) -> Tall:
    """Return the tall matrix whose rows are `apply` of the same rows of the arguments."""
    matrices = [rows_of(x) for x in (first, *others)]
    result = np.empty((len(matrices[0]), width), dtype)

    def fill(strips: list[slice]) -> None:
        for span in strips:
            result[span] = apply(*(matrix[span] for matrix in matrices))

    in_parallel(fill, _shares(matrices))
    return result.reshape(*first.shape[:-1], width)


@singledispatch
def summarize(first: Tall, *others: Tall, apply: Callable[..., Array], merge: Callable[..., Array]) -> Array:
    """Return `apply` of each row block of the arguments, combined pairwise, in order, by `merge`."""
    matrices = [rows_of(x) for x in (first, *others)]

    def fold(strips: list[slice]) -> Array:
        return reduce(merge, (apply(*(matrix[span] for matrix in matrices)) for span in strips))

    return reduce(merge, in_parallel(fold, _shares(matrices)))


@singledispatch
def noise(like: Tall, width: int, seed: int) -> Tall:
    """Return Gaussian columns with the rows of `like`, for where any new direction will do."""
    return np.random.default_rng(seed).standard_normal((*like.shape[:-1], width))


def _shares(matrices: Sequence[Array]) -> list[list[slice]]:
    """Cut the rows into strips, and those into shares. Rounding does not depend on the number of threads."""
    length, width = len(matrices[0]), max(1, sum(matrix.shape[1] for matrix in matrices))
    strips = list(spans(length, max(1024, STRIP // 2 // width)))
    return [strips[span] for span in spans(len(strips), -(-len(strips) // _MOST_SHARES))]


def inner(blocks: Sequence[Tall], x: Tall) -> Array:
    """Return [B₁ … Bⱼ x]ᴴ x in double precision."""
    return summarize(x, *blocks, apply=_inner, merge=np.add)


def _inner(x: Array, *blocks: Array) -> Array:
    x = x.astype(double(x.dtype), copy=False)
    return np.concatenate([adjoint(block) @ x for block in (*blocks, x)])


def sum_of_squares(x: Tall) -> float:
    return float(summarize(x, apply=_squares, merge=np.add))


def _squares(x: Array) -> Array:
    return np.array(arrays.sum_of_squares(x, x.dtype))


def departure(x: Tall) -> float:
    """Estimate the largest norm of a row of xᴴ x - I, from a few random columns in the precision of x."""
    z = np.random.default_rng(0).standard_normal((x.shape[-1], 4)).astype(x.dtype)
    return float(np.linalg.norm(summarize(x, apply=partial(_twice, z), merge=np.add) - z, axis=1).max()) / 2


def _twice(z: Array, x: Array) -> Array:
    return np.asarray(adjoint(adjoint(x @ z) @ x), double(x.dtype))


def combine(blocks: Sequence[Tall], coefficients: Array, dtype: Any = None) -> Tall:
    """Return [B₁ … Bⱼ] @ coefficients, computed in double precision and stored as `dtype`."""
    dtype = dtype or np.result_type(np.float64, coefficients.dtype, *(block.dtype for block in blocks))
    apply = partial(_combine, coefficients)
    return rowwise(*blocks, apply=apply, width=coefficients.shape[1], dtype=dtype)


def _combine(coefficients: Array, first: Array, *others: Array) -> Array:
    stop = first.shape[1]
    product: Array = (first @ coefficients[:stop]).astype(
        np.result_type(coefficients, first, *others), copy=False
    )
    for block in others:
        start, stop = stop, stop + block.shape[1]
        product += block @ coefficients[start:stop]
    return product


def scale(x: Tall, factors: Array | float, dtype: Any, *, conjugate: bool = False) -> Tall:
    """Return x, or its conjugate, with its columns multiplied by `factors`, as `dtype`."""
    return rowwise(x, apply=partial(_scale, factors, conjugate), width=x.shape[-1], dtype=dtype)


def _scale(factors: Array | float, conjugate: bool, x: Array) -> Array:
    return (x.conj() if conjugate else x) * factors


def update(x: Tall, by: Array) -> Tall:
    """Return x times a small matrix, or times a factor for each column. It may take the place of x."""
    if not isinstance(x, np.ndarray) or by.shape[-1] != x.shape[-1] or not x.flags.writeable:
        return combine([x], by, x.dtype) if by.ndim == 2 else scale(x, by, x.dtype)
    matrix, factors = rows_of(x), by.astype(np.result_type(x.real, by.dtype.kind == "c" and 1j))

    def change(strips: list[slice]) -> None:
        for span in strips:
            if by.ndim == 2:
                matrix[span] = matrix[span] @ by
            else:
                matrix[span] *= factors

    in_parallel(change, _shares([matrix]))
    return matrix.reshape(x.shape)


def phases(x: Tall) -> Array:
    """Return, for each column, the unit number that makes its largest entry real and positive."""
    peak = summarize(x, apply=_peaks, merge=_peaks)[0]
    unit: Array = np.sign(np.where(peak == 0, 1, peak).astype(double(peak.dtype))).conj()
    return unit


def _clear_peaks(x: Array) -> Array | None:
    """Return each column's largest entry, if x is real and none of the other sign ties with it."""
    if x.dtype.kind == "c":
        return None
    high, low = x.max(axis=0, keepdims=True), x.min(axis=0, keepdims=True)
    clear = np.all(np.abs(high + low) > 4 * _tie(high) * (high - low))
    return np.where(high > -low, high, low) if clear else None


def _peaks(*blocks: Array) -> Array:
    x = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    if (peaks := _clear_peaks(x)) is not None:
        return peaks
    return np.take_along_axis(x, _first_largest(np.abs(x)), axis=0)


def _first_largest(size: Array) -> Array:
    # An antisymmetric mode has two largest entries of opposite sign. Were rounding to choose between
    # them, the sign would change with the chunking; so entries this close count as tied.
    first: Array = np.argmax(size >= (1 - _tie(size)) * size.max(axis=0), axis=0, keepdims=True)
    return first


def _tie(size: Array) -> float:
    return 2e-6 if size.dtype == np.float32 else 1e-12


def settle_peaks(x: Array) -> None:
    """After `phases`, make each peak exactly real and no smaller than those it tied with, in place."""
    matrix = rows_of(x)
    if _clear_peaks(matrix) is not None:
        return
    largest = np.abs(matrix).max(axis=0, keepdims=True)
    # Rounding has moved the edge of the tie, so the peak is known by its phase as well as by its size.
    distance = np.maximum(np.abs(matrix - largest), 2 * _tie(largest) * largest)
    np.put_along_axis(matrix, distance.argmin(axis=0, keepdims=True), largest, axis=0)
