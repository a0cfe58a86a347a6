"""The features that something was fitted to: finding them in new data, and giving them other samples."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskrp._core.arrays import Axes, other_axes, pick
from daskrp._core.warn import warn
from daskrp.labels import tables
from daskrp.labels.coordinates import first_difference, same_values
from daskrp.labels.labels import Dims, Labels
from daskrp.labels.variables import Variable
from daskrp.labels.view import View
from daskrp.storage import Packer, Unpacker


@dataclass(frozen=True)
class Features:
    """The shape and the labels of one sample."""

    shape: tuple[int, ...]
    labels: Labels

    @classmethod
    def of(cls, labels: Labels, shape: tuple[int, ...], columns: Axes) -> "Features":
        if labels.dims is None:
            table = {columns.index(axis): names for axis, names in labels.table_along(columns).items()}
            return cls(pick(shape, columns), Labels(table=table))
        coords = labels.coords_along(columns)
        coords = coords.drop_vars([name for name, each in coords.variables.items() if not each.dims])
        return cls(pick(shape, columns), Labels(pick(labels.dims, columns), coords.compute()))

    def named_like(self, other: "Features") -> "Features":
        """Return these features, with the names of the other's table where these have none but numbers."""
        own = {axis: self.labels.index(axis) for axis in other.labels.table}
        new = [axis for axis, index in own.items() if index is None or tables.is_numbering(index)]
        table = {**self.labels.table, **other.labels.table_along(new)}
        return replace(self, labels=replace(self.labels, table=table))

    def find(self, view: View, sample_dims: Dims, name: str, *, others: bool = False) -> Variable:
        """Return the array `name` with these features in order, and its sample and feature axes.

        If both have names, those say where the features are. Otherwise they are the axes that
        `sample_dims` leaves, by default the last. With `others`, a table may have more features.
        """
        dims, wanted = view.labels.dims, self.labels.dims
        if dims is None or wanted is None:
            rows, columns = view.split(sample_dims, default=max(0, view.ndim - len(self.shape)))
        else:
            columns, samples = _named_axes(view, wanted, name), [dim for dim in dims if dim not in wanted]
            rows, rest = view.split(samples if sample_dims is None else sample_dims, default=0)
            if set(rest) != set(columns):
                raise ValueError(f"the samples of {name} lie along {samples}; leave sample_dims out")
        axes = tuple(range(len(self.shape)))
        view = _on_grid(view, columns, self.labels, axes, self.shape, name, others=others)
        return Variable(view, rows, columns)

    def pack(self, packer: Packer) -> dict[str, Any]:
        table = tables.pack(self.labels.table, packer)
        return {"shape": self.shape, "labels": self.labels.pack(packer), "table": table}

    @classmethod
    def unpack(cls, state: Mapping[str, Any], unpacker: Unpacker) -> "Features":
        labels = Labels.unpack(state["labels"], unpacker)
        return cls(tuple(state["shape"]), replace(labels, table=tables.unpack(state, unpacker)))


def match(x: Any, labels: Labels, rows: Axes, columns: Axes, grid: tuple[int, ...]) -> Variable:
    """Find in x the feature axes `columns` of shape `grid` that a PCA's array with `labels` had.

    All other axes count samples. Names are used if both have them, and otherwise positions.
    """
    if tables.is_table(x) and x.ndim == 2 and columns[-1:] == (len(rows + columns) - 1,):
        x = _without_text(x, labels.index(columns[-1]))
    view, found = View.of(x), columns
    if (dims := view.labels.dims) is not None and labels.dims is not None:
        found, known = _named_axes(view, pick(labels.dims, columns), "the new data"), pick(labels.dims, rows)
        rows = other_axes(found, view.ndim)
        if set(known) == set(pick(dims, rows)):
            rows = tuple(map(dims.index, known))
    elif view.ndim != len(rows + columns):
        extra = max(0, view.ndim - len(columns))
        rows, found = tuple(range(extra)), tuple(range(extra, view.ndim))
    view = _on_grid(view, found, labels, columns, grid, "the new data", others=True)
    if labels.units and view.labels.units not in ({}, labels.units):
        warn(
            f"the new data has the units {view.labels.units['units']!r}, and the PCA has "
            f"{labels.units['units']!r}; its scores are wrong unless those are the same"
        )
    return Variable(view, rows, found)


def _named_axes(view: View, wanted: tuple[Hashable, ...], name: str) -> Axes:
    """Return the axes of the labelled array `name` that have the dimensions `wanted`."""
    dims = view.labels.dims or ()
    if not set(wanted) <= set(dims):
        raise ValueError(f"{name} has the dimensions {dims}, and needs {wanted}; rename them")
    return tuple(map(dims.index, wanted))


def _on_grid(
    view: View, columns: Axes, fitted: Labels, axes: Axes, grid: tuple[int, ...], name: str, *, others: bool
) -> View:
    """Check that the `columns` of the array `name` are the `axes`, of shape `grid`, of a `fitted` one.

    If either is a table, the array is returned in the other's order; with `others`, it may have more names.
    A labelled axis that runs the other way is turned round.
    """
    if len(columns) == len(axes) and (view.labels.table or fitted.table):
        view = view.ordered(dict(zip(columns, map(fitted.index, axes), strict=True)), name, others=others)
    if pick(shape := tuple(view.array.shape), columns) != grid:
        raise ValueError(
            f"the features have shape {grid}, but in {name}, of shape {shape}, they have shape "
            f"{pick(shape, columns)}; transpose or regrid them to {grid}"
        )
    dims = pick(fitted.dims, axes) if fitted.dims and view.labels.dims else ()
    for dim in (dim for dim in dims if dim in fitted.coords.indexes and dim in view.labels.coords.indexes):
        mine, theirs = fitted.coords[dim].values, view.labels.coords[dim].values
        if not same_values(mine, theirs) and same_values(mine, theirs[::-1]):
            view = view.flipped(view.labels.axis(dim, view.ndim))
    if dims and (other := first_difference(fitted.coords, view.labels.coords, dims)) is not None:
        raise ValueError(
            f"{name} is on another grid of shape {grid}: its coordinate {other!r} differs; "
            "use reindex_like or interp_like first"
        )
    return view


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
    labels = replace(labels, table=view.labels.table_along(range(view.ndim - 1)))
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
