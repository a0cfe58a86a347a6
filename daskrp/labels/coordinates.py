"""xarray's coordinates and indexes as plain arrays and names, and back."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from daskrp._core.arrays import Array

Indexes: TypeAlias = dict[Hashable, tuple[Hashable, ...]]  # the levels of each index; none for a simple one


class Coordinate(NamedTuple):
    dims: tuple[Hashable, ...]
    values: Array
    attrs: Mapping[Hashable, Any]
    dtype: Any  # of pandas, if NumPy has none for it


def take_apart(coords: Any) -> tuple[dict[Hashable, Coordinate], Indexes]:
    """Return the coordinates of a Dataset, with a MultiIndex as its levels, and the indexes."""
    indexes: Indexes = {}
    for index, covered in coords.xindexes.group_by_index():
        if type(index).__name__ == "PandasMultiIndex":
            indexes[index.dim] = tuple(index.index.names)
        else:
            indexes |= {name: () for name, variable in covered.items() if variable.ndim == 1}
    found = {}
    for name, variable in coords.variables.items():
        if not indexes.get(name):
            # An index of pandas's text says that it holds objects.
            held = variable.to_index() if name in indexes and variable.dtype == object else variable.data
            foreign = None if isinstance(held.dtype, np.dtype) else held.dtype
            values = np.asarray(variable.values if foreign is None else held.astype(object))
            found[name] = Coordinate(variable.dims, values, dict(variable.attrs), foreign)
    return found, indexes


def put_together(found: Mapping[Hashable, Coordinate], indexes: Indexes) -> Any:
    """Undo `take_apart`. An index that lacks one of its coordinates is left out."""
    import pandas as pd  # workers import this package too, and have no use for these
    import xarray as xr

    variables = {}
    for name, (dims, values, attrs, dtype) in found.items():
        variables[name] = xr.Variable(dims, values if dtype is None else pd.Index(values, dtype), attrs)
        if dtype is None and variables[name].dtype != values.dtype:  # xarray took objects for dates or text
            variables[name] = xr.Variable(dims, values, attrs, fastpath=bool(dims))
    coords = xr.Dataset(coords=xr.Coordinates(variables, indexes={}))
    for name, levels in indexes.items():
        if all(each in found for each in levels or (name,)):
            coords = coords.set_xindex(levels or [name])
    return coords


def same_values(a: Any, b: Any) -> bool:
    """Tell whether two coordinates are equal, but for rounding that is far less than a step."""
    a, b = np.asarray(a), np.asarray(b)
    if a.shape != b.shape:
        return False
    if a.dtype.kind == b.dtype.kind == "f":
        coarser = min(a.dtype, b.dtype, key=lambda dtype: dtype.itemsize)
        if np.array_equal(a.astype(coarser), b.astype(coarser), equal_nan=True):
            return True
        known = a[np.isfinite(a)].astype(float)
        size, step = (abs(known).max(), np.ptp(known) / max(a.shape or (1,))) if known.size else (0, 0)
        return np.allclose(a, b, rtol=1e-15, atol=min(2.0**-23 * size, step / 100), equal_nan=True)
    return equal(a, b)


def equal(a: Array, b: Array) -> bool:
    """Tell whether two arrays of one shape are equal, and have the same entries missing."""
    try:
        return bool(np.all((a == b) | ((a != a) & (b != b))))
    except TypeError:  # dates of different calendars, or pandas' NA
        return list(map(repr, a)) == list(map(repr, b))


def first_difference(mine: Any, theirs: Any, dims: Collection[Hashable]) -> Hashable | None:
    """Return a coordinate along `dims` that two sets of coordinates share, but with other values."""
    for name, other in theirs.variables.items():
        own = mine.variables.get(name)
        shared = own is not None and own.dims and set(own.dims) == set(other.dims) <= set(dims)
        if shared and not same_values(own, other.transpose(*own.dims)):
            return cast(Hashable, name)
    return None
