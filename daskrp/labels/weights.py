"""The weight of each cell, from an array or from the latitude."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, Axes, pick
from daskrp.labels import tables
from daskrp.labels.coordinates import first_difference
from daskrp.labels.labels import Labels
from daskrp.labels.stored.marks import masked, masked_labelled
from daskrp.labels.view import View

_LATITUDE_UNITS = {"degrees_north", "degree_north", "degree_n", "degrees_n", "degreen", "degreesn"}
_LATITUDE_NAMES = {"lat", "latitude", "lats", "latitudes", "nav_lat", "xlat", "tlat", "geolat"}


def by_variable(weights: Any, names: list[Hashable]) -> Any:
    """Return a Series whose index has the `names` of variables as a dict, and other weights as they are."""
    is_series = tables.is_table(weights) and weights.ndim == 1
    series = weights.compute() if is_series and hasattr(weights, "compute") else weights
    return series.to_dict() if is_series and set(names) & set(series.index) else series


def weights_of(weights: Any, labels: Labels, shape: tuple[int, ...], columns: Axes) -> Array:
    """Return weights along the axes `columns` of an array of `shape`, in double precision."""
    if isinstance(weights, Mapping):  # a Dataset is one
        if labels.name not in weights:
            raise ValueError(f"weights has {list(weights)}, and lacks the variable {labels.name!r}; add it")
        weights = weights[labels.name]
    if isinstance(weights, str):
        if weights != "coslat":
            raise ValueError(f"weights must be an array or 'coslat', not {weights!r}")
        weights = _coslat(labels) if columns else 1.0
    elif hasattr(weights, "coords") and hasattr(weights, "encoding"):
        weights = masked_labelled(weights)
    elif hasattr(weights, "ncattrs") or (hasattr(weights, "attrs") and not hasattr(weights, "to_numpy")):
        weights = masked(weights, weights)[...]  # netCDF4's, h5py's or Zarr's
    if tables.is_table(weights) or (labels.table and getattr(weights, "dims", None)):
        weights = _by_name(View.of(weights), labels, columns)
    elif hasattr(weights, "dims") and labels.dims is not None:
        weights = _aligned(weights, labels, pick(labels.dims, columns))
    values: Any = np.ma.asarray(weights.compute() if hasattr(weights, "compute") else weights)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"weights must be real numbers, not of dtype {values.dtype}")
    values = np.ma.filled(values.astype(float), np.nan)
    if np.any((values < 0) | np.isinf(values)):
        raise ValueError(
            f"weights must be finite and not negative, and they range from {np.nanmin(values):g} to "
            f"{np.nanmax(values):g}; clip them, or give NaN to leave a cell out"
        )
    while values.ndim > len(columns) and _is_repeated(values):
        values = values[0]
    try:
        return np.broadcast_to(values, pick(shape, columns))
    except ValueError:
        raise ValueError(
            f"weights of shape {values.shape} do not broadcast to a sample of shape {pick(shape, columns)}; "
            "give them that shape, with a length of 1 where they are constant"
        ) from None


def _is_repeated(values: Array) -> bool:
    return len(values) > 0 and all(np.array_equal(each, values[0], equal_nan=True) for each in values[1:])


def _by_name(weights: View, labels: Labels, columns: Axes) -> Any:
    """Return weights in the order of the array's names, where one of the two is a table.

    An index that is named like a dimension lies along it. Otherwise the axes are the last, as in NumPy.
    """
    dims = pick(labels.dims, columns) if labels.dims else ()
    named = [index.name for index in weights.labels.table.values()]
    if by_dim := bool(named) and len(set(named) & set(dims)) == len(named):
        axes = dict(enumerate(columns[dims.index(name)] for name in named))
    else:
        axes = dict(zip(reversed(range(weights.ndim)), reversed(columns), strict=False))
    constant = [weights.ndim > 1 and length == 1 for length in weights.array.shape]
    wanted = {own: labels.index(axis) for own, axis in axes.items() if not constant[own]}
    values = weights.ordered(wanted, "weights", others=True).array[(slice(None),) * weights.ndim]
    if by_dim:
        padded = values.reshape(values.shape + (1,) * (len(dims) - len(named)))
        return np.moveaxis(padded, range(len(named)), list(map(dims.index, named)))
    return values


def _aligned(weights: Any, labels: Labels, dims: tuple[Hashable, ...]) -> Any:
    """Return labelled weights on the array's grid, with its axes in its order."""
    if others := [dim for dim in weights.dims if dim not in dims]:
        once = weights.isel(dict.fromkeys(others, 0), drop=True).compute()  # as WRF repeats its grid
        if not ({*others} <= {*(labels.dims or ())} and once.variable.broadcast_equals(weights.variable)):
            raise ValueError(
                f"weights may vary only along the feature dimensions {dims} of {labels.name or 'x'}, and "
                f"they have {others[0]!r}; select or average that first, or give a dict of weights by "
                "variable"
            )
        weights = once
    for dim in weights.dims:
        mine, theirs = labels.coords.indexes.get(dim), weights.indexes.get(dim)
        if mine is not None and theirs is not None and not mine.equals(theirs):
            if mine.dtype != theirs.dtype and mine.dtype.kind == theirs.dtype.kind == "f":
                mine, theirs = mine.astype("f4"), theirs.astype("f4")
            if theirs.is_unique and mine.isin(theirs).all():
                weights = weights.isel({dim: theirs.get_indexer(mine)})
    if (name := first_difference(labels.coords, weights.coords, dims)) is not None:
        raise ValueError(f"weights are on another grid: their {name!r} differs; regrid them")
    return weights.variable.set_dims(dims).transpose(*dims).data


def _coslat(labels: Labels) -> Any:
    """Return √cos(latitude), which weights a cell's variance by its area on a regular grid."""
    if labels.dims is None:
        raise ValueError("weights='coslat' needs an xarray array with a latitude; give an array of weights")
    latitude = labels.coords[_latitude_name(labels)].astype(float)
    degrees = np.degrees(latitude) if str(latitude.attrs.get("units")).startswith("rad") else latitude
    if float(abs(degrees).max()) > 90.001:
        raise ValueError(
            f"the latitude {latitude.name!r} reaches {float(abs(degrees).max()):g}, which is beyond a pole; "
            "give an array of weights"
        )
    return np.sqrt(np.cos(np.radians(degrees.clip(-90, 90))))


def _latitude_name(labels: Labels) -> Hashable:
    coords = labels.coords.variables
    tests = (
        # The cells of a rotated grid shrink toward its own pole, not the Earth's.
        lambda name: coords[name].attrs.get("standard_name") == "grid_latitude",
        lambda name: coords[name].attrs.get("standard_name") == "latitude",
        lambda name: str(coords[name].attrs.get("units")).lower() in _LATITUDE_UNITS,
        lambda name: str(name).lower() in _LATITUDE_NAMES,
        lambda name: str(name).lower().startswith(tuple(f"{usual}_" for usual in _LATITUDE_NAMES)),
    )
    for test in tests:
        found: list[Hashable] = list(filter(test, coords))
        if len(found) > 1:
            raise ValueError(f"weights='coslat' found several latitudes, {found}; drop all but one")
        if found:
            return found[0]
    raise ValueError(
        f"weights='coslat' found no latitude among the coordinates {list(coords)}; give one the attribute "
        "standard_name='latitude', or give an array of weights"
    )
