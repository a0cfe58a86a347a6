"""Second moments of the features, in one pass and in double precision."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import STRIP, Array, Axes, Offset, as_matrix, double, pick, slabs
from daskrp.engine.passes import Passes
from daskrp.engine.read.values import advice_on_gaps
from daskrp.engine.reduction import Output
from daskrp.engine.source import Chunks, Samples
from daskrp.linalg.products import gram
from daskrp.linalg.sparse import Block, SparseBlock
from daskrp.operators.array import ChunkedArray

FILL = (
    "Fill them first. Cells that are always missing, such as land, drop out once they are zeros: "
    "use fillna(0), numpy.nan_to_num or numpy.ma.filled(x, 0)"
)
_SQUARE_MATRICES = 10  # alive at once in a full balance: moments, eigenvectors, an SVD and its workspace


def mean_squares(x: Samples) -> Array:
    """Return E|x|² for each feature, as a vector."""
    return _mean(x, x.source.tiles(first=x.rows), _squares, x.columns).ravel()


def second_moments(x: Samples) -> Array:
    """Return the real part of E[x xᴴ], which is all that the norm of x under a real map depends on."""
    return _mean(x, x.source.tiles(whole=x.columns), _products, ())


def check_room(x: Samples, k: int, argument: str) -> None:
    """Refuse a full balance that is too large, before anything is read."""
    length = math.prod(x.shape)
    remedy = f'use {argument}="diagonal"'
    checks.fits_machine(f"a full balance of {length} features", _SQUARE_MATRICES * 8 * length**2, remedy)
    checks.fits_machine(
        f"a full balance to {k} components", 3 * 8 * length * k, f"ask for fewer, or {remedy}"
    )
    checks.fits_machine(
        "a full balance reads whole samples, and the smallest band of chunks that holds them",
        x.source.bytes_of(x.source.least_tile(x.columns)),
        f"use shorter chunks along the samples, or {remedy}",
    )


def _mean(x: Samples, grid: Chunks, term: Callable[..., Array], axes: Axes) -> Array:
    kernel = partial(_kernel, term, x.rows, x.columns)
    with advice_on_gaps(FILL):
        array = ChunkedArray(Passes(x.source, grid))
        total: Array = array.reduce("moments", kernel, {"sum": Output(axes)}, precise=False)["sum"]
    return total / x.size


def _kernel(
    term: Callable[..., Array], rows: Axes, columns: Axes, block: Block, offset: Offset, dtype: Any
) -> dict[str, Array]:
    return {"sum": term(as_matrix(block, rows, columns), pick(block.shape, columns))}


def _squares(a: Block, shape: tuple[int, ...]) -> Array:
    if isinstance(a, SparseBlock):
        return (
            np.bincount(a.matrix.indices, np.abs(a.matrix.data) ** 2, a.shape[1]).astype(float).reshape(shape)
        )
    total = np.zeros(a.shape[1])
    for (_, start), slab in slabs(a, STRIP):
        values = slab.astype(double(a.dtype), copy=False)
        total[start : start + slab.shape[1]] += np.einsum("ij,ij->j", values.conj(), values).real
    return total.reshape(shape)


def _products(a: Block, shape: tuple[int, ...]) -> Array:
    return np.ascontiguousarray(gram(a).real)
