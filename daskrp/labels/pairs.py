"""Results with a value for each pair of samples, one from each of two arrays: products and distances."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from daskrp._core.arrays import Axes, pick
from daskrp.labels.labels import Labels
from daskrp.labels.view import View


def shared_axes(a: View, b: View) -> tuple[Axes, Axes]:
    """Return the axes of each that a @ b sums over: those of the same name, or else as in NumPy."""
    if a.labels.dims is None or b.labels.dims is None:
        if b.ndim > 2:
            raise ValueError(
                f"b has shape {tuple(b.array.shape)}, and stacks of matrices are not supported; give a "
                "matrix or a vector, or name the axes of both with xarray"
            )
        return (a.ndim - 1,), (0,)
    shared = [dim for dim in a.labels.dims if dim in b.labels.dims]
    if not shared:
        raise ValueError(
            f"a has the dimensions {a.labels.dims} and b has {b.labels.dims}, so there is none to sum "
            "over; give the shared one the same name in both"
        )
    return tuple(map(a.labels.dims.index, shared)), tuple(map(b.labels.dims.index, shared))


def label_product(
    array: Any, left: Labels, left_rows: Axes, right: Labels, right_rows: Axes, **attrs: Any
) -> Any:
    """Label an array whose axes are the `left_rows` of one operand and then the `right_rows` of another."""
    if left.dims is None and right.dims is None:
        return array
    import xarray as xr  # workers import this package too, and have no use for xarray

    names = [
        labels.dims and labels.dims[axis]
        for labels, rows in ((left, left_rows), (right, right_rows))
        for axis in rows
    ]
    free = (name for n in range(2 * len(names)) if (name := f"dim_{n}") not in names)
    dims = [next(free) if name is None else name for name in names]
    kept = [
        labels.coords.drop_dims(set(labels.coords.dims) - set(pick(labels.dims, rows)))
        for labels, rows in ((left, left_rows), (right, right_rows))
        if labels.dims is not None
    ]
    coords = kept[0].coords.merge(kept[-1].coords).coords  # as in arithmetic, those that disagree are dropped
    return xr.DataArray(array, coords, dims, attrs=attrs).rename(None)


def label_pairs(table: Any, a: View, b: View, name: str) -> Any:
    """Label `table` with all axes but the last of a, then of b. A name of b that a has gains "_other"."""
    if a.labels.dims is None and b.labels.dims is None:
        return table
    import xarray as xr  # workers import this package too, and have no use for xarray

    left, right = (_samples(xr, view) for view in (a, b))
    mine, theirs = ([*side.dims, *side.coords] for side in (left, right))
    renamed: dict[Hashable, Hashable] = {}
    for old in dict.fromkeys(key for key in theirs if key in mine):
        new = f"{old}_other"
        while new in (*mine, *theirs, *renamed.values()):
            new += "_other"
        renamed[old] = new
    right = right.rename(renamed)
    labelled = xr.DataArray(table, dims=(*left.dims, *right.dims))
    return labelled.assign_coords(left.coords).assign_coords(right.coords).rename(name)


def _samples(xr: Any, view: View) -> Any:
    """Return a DataArray with the labels of the samples, and no data to speak of."""
    blank = np.broadcast_to(False, view.array.shape[:-1])
    return xr.DataArray(view.labels.attach(blank, range(blank.ndim), None))
