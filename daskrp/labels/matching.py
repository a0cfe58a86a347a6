"""Matching new data, and scores, to the array that something was fitted to."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from daskrp._core.arrays import Axes, other_axes, pick
from daskrp._core.warn import warn
from daskrp.labels import tables
from daskrp.labels.coordinates import first_difference
from daskrp.labels.labels import Labels
from daskrp.labels.variables import Variable
from daskrp.labels.view import View


def named_axes(view: View, wanted: tuple[Hashable, ...], name: str) -> Axes:
    """Return the axes of the labelled array `name` that have the dimensions `wanted`."""
    dims = view.labels.dims or ()
    if not set(wanted) <= set(dims):
        raise ValueError(f"{name} has the dimensions {dims}, and needs {wanted}; rename them")
    return tuple(map(dims.index, wanted))


def on_grid(
    view: View, columns: Axes, fitted: Labels, axes: Axes, grid: tuple[int, ...], name: str, *, others: bool
) -> View:
    """Check that the `columns` of the array `name` are the `axes`, of shape `grid`, of a `fitted` one.

    If either is a table, the array is returned in the other's order; with `others`, it may have more names.
    """
    if len(columns) == len(axes) and (view.labels.table or fitted.table):
        view = view.ordered(dict(zip(columns, map(fitted.index, axes), strict=True)), name, others=others)
    if pick(shape := tuple(view.array.shape), columns) != grid:
        raise ValueError(
            f"the features have shape {grid}, but in {name}, of shape {shape}, they have shape "
            f"{pick(shape, columns)}; transpose or regrid them to {grid}"
        )
    dims = pick(fitted.dims, axes) if fitted.dims and view.labels.dims else ()
    if dims and (other := first_difference(fitted.coords, view.labels.coords, dims)) is not None:
        raise ValueError(
            f"{name} is on another grid of shape {grid}: its coordinate {other!r} differs; "
            "use reindex_like or interp_like first"
        )
    return view


def match(x: Any, labels: Labels, rows: Axes, columns: Axes, grid: tuple[int, ...]) -> Variable:
    """Find in x the feature axes `columns` of shape `grid` that a PCA's array with `labels` had.

    All other axes count samples. Names are used if both have them, and otherwise positions.
    """
    if tables.is_table(x) and x.ndim == 2 and columns[-1:] == (len(rows + columns) - 1,):
        x = _without_text(x, labels.index(columns[-1]))
    view, found = View.of(x), columns
    if (dims := view.labels.dims) is not None and labels.dims is not None:
        found, known = named_axes(view, pick(labels.dims, columns), "the new data"), pick(labels.dims, rows)
        rows = other_axes(found, view.ndim)
        if set(known) == set(pick(dims, rows)):
            rows = tuple(map(dims.index, known))
    elif view.ndim != len(rows + columns):
        extra = max(0, view.ndim - len(columns))
        rows, found = tuple(range(extra)), tuple(range(extra, view.ndim))
    view = on_grid(view, found, labels, columns, grid, "the new data", others=True)
    if labels.units and view.labels.units not in ({}, labels.units):
        warn(
            f"the new data has the units {view.labels.units['units']!r}, and the PCA has "
            f"{labels.units['units']!r}; its scores are wrong unless those are the same"
        )
    return Variable(view, rows, found)


def _without_text(table: Any, wanted: Any) -> Any:
    """Leave out the columns that are neither numbers nor `wanted`."""
    if wanted is None:
        return table
    kept = tables.as_index(table.columns).isin(wanted) | [dtype.kind in "biufc" for dtype in table.dtypes]
    return table if kept.all() else table.iloc[:, np.flatnonzero(kept).tolist()]


def modes_last(scores: Any, rank: int) -> tuple[Any, Labels, Any]:
    """Return scores as an array whose last axis is the mode, the labels of the others, and its modes."""
    labels, modes = Labels(), None
    if hasattr(scores, "dims"):
        if "mode" not in scores.coords and "mode" not in scores.dims:
            raise ValueError(f"scores need the dimension 'mode', and these have {scores.dims}; rename it")
        scores = (scores if "mode" in scores.dims else scores.expand_dims("mode")).transpose(..., "mode")
        modes, labels = scores["mode"].values, Labels.of(scores.isel(mode=0, drop=True))
        scores = scores.data
    view = View.of(scores)
    array, names = view.array, view.labels.index(view.ndim - 1)
    if names is not None and names.dtype.kind in "iu" and names.isin(range(rank)).all():
        modes = names.to_numpy()
    if np.ma.is_masked(array):
        array = np.where(array.mask, np.nan, array.data)
    array = array if hasattr(array, "compute") else np.asarray(array)
    modes = np.arange(array.shape[-1]) if modes is None else modes
    if not np.isin(modes, np.arange(rank)).all():
        raise ValueError(
            f"the scores have the modes {modes.tolist()}, and the PCA has 0 to {rank - 1}; select those"
        )
    return array, labels, modes.astype(int)


def with_samples(
    labels: Labels, rows: Axes, columns: Axes, samples: Labels, ndim: int
) -> tuple[Labels, Axes]:
    """Return the labels of an array that has other `samples`, of `ndim` axes, and where those axes go."""
    first = tuple(range(ndim))
    if labels.dims is None:
        return labels, rows if ndim == len(rows) else first
    known, features = pick(labels.dims, rows), pick(labels.dims, columns)
    names = samples.dims
    if names is None:
        names = known if ndim == len(rows) else tuple(f"sample_{n}" for n in first)
    dims = labels.dims if set(names) == set(known) else (*names, *features)
    coords = labels.coords_along(columns)
    if samples.dims is not None:
        coords = coords.assign_coords(samples.coords.coords)
    return replace(labels, dims=dims, coords=coords), tuple(map(dims.index, names))
