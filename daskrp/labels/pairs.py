"""Two arrays: the axes that they share, and labels for results that have axes of both."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from daskrp._core.arrays import Axes, other_axes, pick
from daskrp.labels.coordinates import first_difference
from daskrp.labels.labels import Dims, Labels, listed, unused
from daskrp.labels.variables import Variable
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

    sides = (left, left_rows), (right, right_rows)
    names = [labels.dims and labels.dims[axis] for labels, rows in sides for axis in rows]
    free = (name for n in range(2 * len(names)) if (name := f"dim_{n}") not in names)
    dims = [next(free) if name is None else name for name in names]
    kept = [labels.coords_along(rows) for labels, rows in sides if labels.dims is not None]
    coords = kept[0].coords.merge(kept[-1].coords).coords  # as in arithmetic, those that disagree are dropped
    return xr.DataArray(array, coords, dims, attrs=attrs).rename(None)


def label_pairs(table: Any, a: View, b: View, name: str) -> Any:
    """Label `table` with all axes but the last of a, then of b. A name of b that a has gains "_other"."""
    if a.labels.dims is None and b.labels.dims is None:
        return table
    import xarray as xr  # workers import this package too, and have no use for xarray

    left, right = (  # the labels of the samples, on no data to speak of
        xr.DataArray(x.labels.attach(np.broadcast_to(False, x.array.shape[:-1]), range(x.ndim - 1), None))
        for x in (a, b)
    )
    mine, theirs = ([*side.dims, *side.coords] for side in (left, right))
    renamed: dict[Hashable, Hashable] = {}
    for old in dict.fromkeys(key for key in theirs if key in mine):
        renamed[old] = unused(old, (*mine, *theirs, *renamed.values()), "_other")
    right = right.rename(renamed)
    labelled = xr.DataArray(table, dims=(*left.dims, *right.dims))
    return labelled.assign_coords(left.coords).assign_coords(right.coords).rename(name)


def same_samples(a: View, b: View, sample_dims: Dims) -> tuple[Variable, Variable]:
    """Return the sample axes and the other axes of both, with the samples of b in the order of a's.

    Those axes are `sample_dims` of a, or else the dimensions that both have, or else the first.
    """
    mine, theirs = a.labels.dims, b.labels.dims
    shared = [dim for dim in mine if dim in theirs] if mine and theirs else None
    if shared == []:
        raise ValueError(
            f"a has the dimensions {mine} and b has {theirs}, so they share no samples; give that "
            "dimension the same name in both"
        )
    given = shared if sample_dims is None else listed(sample_dims)
    rows = (0,) if given is None else tuple(a.labels.axis(dim, a.ndim) for dim in given)
    if not rows or len(set(rows)) < len(rows):
        raise ValueError(f"sample_dims={sample_dims!r} must name at least one axis, and none twice")
    their_rows = tuple(range(min(len(rows), b.ndim)))
    if mine and theirs and shared:
        if set(pick(mine, rows)) != set(shared):
            raise ValueError(
                f"a and b share the dimensions {shared}, so those are the samples; leave sample_dims out, "
                "or rename the others in one of them"
            )
        their_rows = tuple(map(theirs.index, pick(mine, rows)))
    b = b.ordered(dict(zip(their_rows, map(a.labels.index, rows), strict=False)), "b")
    if (ours := pick(a.array.shape, rows)) != (found := pick(b.array.shape, their_rows)):
        raise ValueError(
            f"a, of shape {tuple(a.array.shape)}, has samples of shape {ours}, and b, of shape "
            f"{tuple(b.array.shape)}, has {found}; select the same samples in both, or transpose one"
        )
    if shared and (other := first_difference(a.labels.coords, b.labels.coords, shared)) is not None:
        raise ValueError(f"the coordinate {other!r} differs between a and b; select the same samples in both")
    return Variable(a, rows, other_axes(rows, a.ndim)), Variable(
        b, their_rows, other_axes(their_rows, b.ndim)
    )
