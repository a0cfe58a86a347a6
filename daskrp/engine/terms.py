"""Each block's share of a few numbers per sample.

`term(block, place, **operands)` returns that share, of shape (*the block's rows, width).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.layers import ArrayBlockIdDep, ArraySliceDep

from daskrp._core import checks
from daskrp._core.arrays import Array, Axes, Offset, double, floating, pick
from daskrp.engine.lazy import hold
from daskrp.engine.read.values import Place, as_block
from daskrp.engine.source import Chunks, Source, count, largest
from daskrp.engine.sweep import Operand, Output, Sweeper
from daskrp.engine.workers import check_maps
from daskrp.linalg.blas import sharing_cores
from daskrp.linalg.sparse import Block
from daskrp.maps import RandomMap, entries

SAMPLES_PER_TILE = 256  # this many share each slice of a map, which hides the cost of making it
BAND_BYTES = 2**27  # the most for a tile of several whole samples


def check_size(source: Source, rows: Axes, omega: RandomMap, each: int) -> None:
    """Refuse, before any read, a map or a result of `each` bytes a sample that this machine cannot hold."""
    omega._check_size(floating(source.dtype))
    if source.lazy:
        what, shape, remedy = "a chunk of the result", largest(source.chunks), "chunk the samples"
    else:
        what, shape, remedy = "the result", source.shape, "pass a Dask array"
    checks.fits_machine(what, math.prod(pick(shape, rows)) * each, f"lower k, or {remedy}")


def sample_bytes(source: Source, rows: Axes) -> int:
    """Return the size of one sample."""
    return source.bytes_of([1 if axis in rows else n for axis, n in enumerate(source.shape)])


@dataclass(frozen=True)
class Terms:
    """It travels with every task, so anything large belongs among the operands, which run along `columns`."""

    term: Callable[..., Array]
    rows: Axes
    columns: Axes
    width: int
    omega: RandomMap | None = None  # the map that `term` applies, which has a say in tiles and sizes

    def total(self, source: Source, label: str, **operands: Any) -> Array:
        """Return the sum for an array that Dask does not hold, at once and in double precision."""
        self._check_size(source)
        grid = self._tiles(source)
        along = {name: Operand(np.asarray(array), self.columns) for name, array in operands.items()}
        kernel, outputs = partial(_kernel, self.term, source.names), {"y": Output(self.rows)}
        total: Array = Sweeper(source, grid, survey=False).sweep(label, kernel, outputs, **along)["y"]
        return total

    def lazy(self, source: Source, name: str, dtype: np.dtype[Any], **operands: Any) -> Any:
        """Return the Dask array in which each chunk has become its term, of shape (*rows, 1, …, 1, width)."""
        self._check_size(source)
        x, ndim = source.array, len(source.shape)
        axes = tuple(range(ndim))
        arguments = [x, axes, ArraySliceDep(x.chunks), axes, ArrayBlockIdDep(x.chunks), axes]
        for number, array in enumerate(operands.values(), ndim + 1):
            own = array.shape[len(self.columns) :]  # at most one axis
            grid = (*pick(x.chunks, self.columns), *((length,) for length in own))
            arguments += [hold(array, grid).rechunk(grid), (*self.columns, *[number] * len(own))]
        shared = count(x.chunks) > 1
        task = _Task(
            self, tuple(operands), source.dtype, dtype, source.names, source.gaps, shared, entries.VERSION
        )
        return da.blockwise(
            task,
            (*self.rows, *self.columns, ndim),
            *arguments,
            name=name,
            new_axes={ndim: self.width},
            adjust_chunks=dict.fromkeys(self.columns, 1),
            align_arrays=False,
            concatenate=True,
            meta=np.empty((0,) * (ndim + 1), dtype),
        )

    def _check_size(self, source: Source) -> None:
        if self.omega:
            check_size(source, self.rows, self.omega, self.width * double(source.dtype).itemsize)

    def _tiles(self, source: Source) -> Chunks:
        """A tile of an array in memory is a view, so it may as well have the shape that suits the map."""
        sample = sample_bytes(source, self.rows)
        if self.omega and self.omega._whole_samples:
            band = min(source.bytes_of(source.least_tile(self.columns)), max(sample, BAND_BYTES))
            return source.tiles(first=self.columns, nbytes=max(band, source.tile_bytes))
        short = self.omega and sample * SAMPLES_PER_TILE <= 2**25
        return source.tiles(first=self.columns if short else self.rows)


def _kernel(
    term: Callable[..., Array], names: Any, block: Block, offset: Offset, dtype: Any, **operands: Array
) -> dict[str, Array]:
    return {"y": term(block, Place(offset, None, names), **operands)}


@dataclass(frozen=True)
class _Task:
    terms: Terms
    operands: tuple[str, ...]
    declared: np.dtype[Any]  # of the array
    dtype: np.dtype[Any]  # of a term
    names: tuple[str, ...] | None
    gaps: bool
    shared: bool  # whether other tasks run beside this one
    maps_version: int

    def __call__(
        self, chunk: Any, where: tuple[slice, ...], index: tuple[int, ...], *operands: Array
    ) -> Array:
        check_maps(self.maps_version)
        terms, extent = self.terms, tuple(span.stop - span.start for span in where)
        shape = (*pick(extent, terms.rows), *[1] * len(terms.columns), terms.width)
        if 0 in extent:
            return np.zeros(shape, self.dtype)
        place = Place(tuple(span.start for span in where), index, self.names)
        block = as_block(chunk, extent, self.declared, place, self.gaps)
        with sharing_cores(self.shared):
            term = terms.term(block, place, **dict(zip(self.operands, operands, strict=True)))
        return term.astype(self.dtype, copy=False).reshape(shape)
