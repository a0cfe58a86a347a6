"""Handing results back in the kind of the input: as Dask arrays where it was one."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.graph_manipulation import bind

from daskrp._core.arrays import Array, Axes, pick
from daskrp.engine.distributed import computed
from daskrp.engine.names import prefix, unique
from daskrp.engine.source import Chunks, count
from daskrp.linalg.blas import sharing_cores


def hold(array: Any, chunks: Chunks | None) -> Any:
    """Return a finished factor in the kind of the input: with `chunks`, as a Dask array."""
    if chunks is None or isinstance(array, da.Array):
        return array
    return da.from_array(array, chunks=chunks, name=unique("factor"))


def add_up(terms: da.Array, axes: Axes, label: str, dtype: Any) -> Any:
    """Return terms.sum(axes).astype(dtype), named by `label`: the tasks that make the terms take its name."""
    last, meta = partial(_sum_as, dtype), np.empty((0,) * (terms.ndim - len(axes)), dtype)
    return da.reduction(terms, _sum, last, axes, dtype=dtype, combine=_sum, name=prefix(label), meta=meta)


def _sum(terms: Array, axis: Axes, keepdims: bool) -> Any:  # Dask would give np.sum the result's dtype
    return terms.sum(axis, keepdims=keepdims)


def _sum_as(result: Any, terms: Array, axis: Axes, keepdims: bool) -> Any:
    return _sum(terms, axis, keepdims).astype(result, copy=False)


def rebuild(
    function: Callable[..., Array],
    parts: Sequence[tuple[Any, Axes]],
    chunks: Chunks | None,
    dtype: Any,
    label: str = "reconstruct",
) -> Any:
    """Return function(*parts), lazily and block by block if there are `chunks`.

    Each part is an array whose first axes run along the given axes of the result.
    """
    if chunks is None:
        return function(*(array for array, _ in parts))
    arguments: list[Any] = []
    unused = itertools.count(len(chunks))
    for array, axes in parts:
        own = array.shape[len(axes) :]
        grid = (*pick(chunks, axes), *((length,) for length in own))
        arguments += [hold(array, grid).rechunk(grid), (*axes, *itertools.islice(unused, len(own)))]
    return da.blockwise(
        partial(_rebuild_block, function, count(chunks) > 1),
        tuple(range(len(chunks))),
        *arguments,
        name=unique(label),
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0,) * len(chunks), dtype),
    )


def _rebuild_block(function: Callable[..., Array], shared: bool, *parts: Array) -> Array:
    with sharing_cores(shared):
        return function(*parts)


def read_after(array: da.Array, first: Any) -> Any:
    """Return the array with tasks of its own that wait for `first`, so that it is read again, not held."""
    return bind(array, first)


def detach(array: Any) -> Any:
    """Return the values of a Dask array that lives on a cluster, and anything else as it is."""
    if isinstance(array, da.Array):
        from distributed import futures_of  # slow to import, and seldom needed

        if futures_of(array):
            return computed(array)
    return array
