"""An array times a random map: lazy for a Dask array, and computed at once for any other."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.layers import ArrayBlockIdDep, ArraySliceDep

from daskrp.engine.blas import sharing_cores
from daskrp.engine.source import Source, count
from daskrp.engine.sweep import Output, Sweeper
from daskrp.engine.values import NETCDF_FILL, Place, as_block, refuse_bad_values
from daskrp.engine.workers import check_maps
from daskrp.linalg.products import Array, Axes, Block, Offset, double, floating, pick
from daskrp.maps import RandomMap, entries

_SAMPLES_PER_TILE = 256  # this many share each slice of a map, which hides the cost of making it


def contract(source: Source, rows: Axes, columns: Axes, omega: RandomMap) -> Any:
    """Return the array times the map over the axes `columns`, of shape (*rows, k)."""
    dtype = floating(source.dtype)
    if not source.lazy:
        return _contract_now(source, rows, columns, omega).astype(dtype, copy=False)

    x, axes = source.array, tuple(range(len(source.shape)))
    # Each chunk gives a term of shape (*rows, 1, …, 1, k). Where there are several, they add in double.
    summed = count(pick(source.chunks, columns)) > 1
    shared = count(source.chunks) > 1
    term = _Term(omega, rows, columns, source.dtype, source.names, summed, shared, entries.VERSION)
    terms = da.blockwise(
        term,
        (*rows, *columns, len(axes)),
        *(x, axes, ArraySliceDep(x.chunks), axes, ArrayBlockIdDep(x.chunks), axes),
        name=f"daskrp-project-{tokenize(x, rows, omega, source.names)}",
        new_axes={len(axes): omega.k},
        adjust_chunks=dict.fromkeys(columns, 1),
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0,) * (len(axes) + 1), double(dtype) if summed else dtype),
    )
    if summed:
        return terms.sum(axis=tuple(range(len(rows), len(axes)))).astype(dtype)
    return terms[(slice(None),) * len(rows) + (0,) * len(columns)]


def contract_tall(x: Any, omega: RandomMap) -> Array:
    """Return xᵀ Ω for a tall matrix x, wherever it lives, in double precision."""
    rows = tuple(range(x.ndim - 1))
    if isinstance(x, da.Array):
        return np.asarray(contract(Source(x.astype(double(x.dtype))), (len(rows),), rows, omega))
    return omega._apply(np.moveaxis(x, -1, 0), (0,) * len(rows), double(x.dtype))


def _contract_now(source: Source, rows: Axes, columns: Axes, omega: RandomMap) -> Array:
    # A tile of an array in memory is a view, so it may as well be long on both sides.
    row_bytes = math.prod(omega.shape) * source.dtype.itemsize
    grid = source.tiles(first=rows if row_bytes * _SAMPLES_PER_TILE > 2**25 else columns)
    kernel = partial(_kernel, omega, rows, columns, source.names)
    result: Array = Sweeper(source, grid, survey=False).sweep("project", kernel, {"y": Output(rows)})["y"]
    return result


def _kernel(
    omega: RandomMap, rows: Axes, columns: Axes, names: Any, block: Block, offset: Offset, dtype: Any
) -> dict[str, Array]:
    return {"y": checked_product(omega, rows, columns, block, Place(offset, None, names))}


@dataclass(frozen=True)
class _Term:
    """The task of one chunk in a lazy projection."""

    omega: RandomMap
    rows: Axes
    columns: Axes
    dtype: np.dtype[Any]
    names: tuple[str, ...] | None
    summed: bool  # whether other chunks' terms are added to this one
    shared: bool  # whether other tasks run beside this one
    maps_version: int

    def __call__(self, chunk: Any, where: tuple[slice, ...], index: tuple[int, ...]) -> Array:
        check_maps(self.maps_version)
        extent = tuple(span.stop - span.start for span in where)
        shape = (*pick(extent, self.rows), *[1] * len(self.columns), self.omega.k)
        result = double(self.dtype) if self.summed else floating(self.dtype)
        if 0 in extent:
            return np.zeros(shape, result)
        place = Place(tuple(span.start for span in where), index, self.names)
        block = as_block(chunk, extent, self.dtype, place, gaps=False)
        with sharing_cores(self.shared):
            term = checked_product(self.omega, self.rows, self.columns, block, place)
        return term.astype(result, copy=False).reshape(shape)


def checked_product(omega: RandomMap, rows: Axes, columns: Axes, block: Block, place: Place) -> Array:
    """Project a block. Bad values spread to its small result, so only that needs looking at."""
    apply = partial(omega._apply, block.transpose(rows + columns), pick(place.offset, columns))
    with np.errstate(invalid="ignore", over="ignore"):
        term = apply()
    if np.abs(term).max() < 1e-12 * NETCDF_FILL:
        return term
    refuse_bad_values(block, place)
    return apply(double(block.dtype))  # the values are merely large
