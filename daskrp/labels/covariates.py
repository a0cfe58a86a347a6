"""Values that the user gives for each sample, matched to the samples by their labels."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, Axes, pick
from daskrp.labels import tables
from daskrp.labels.labels import Labels


def samples_of(labels: Labels, lengths: Any, rows: Axes) -> Any:
    """Return zeros with the shape and the labels of an array's samples. `lengths` go by axis."""
    import xarray as xr  # workers import this package too, and have no use for it

    zeros = np.broadcast_to(0, pick(lengths, rows))
    if labels.dims is not None:
        return xr.DataArray(zeros, labels.coords_along(rows).compute().coords, pick(labels.dims, rows))
    indexes = {axis: _as_dates(index) for axis, index in labels.table_along(rows).items()}
    dims = {axis: getattr(indexes.get(axis), "name", None) or f"dim_{axis}" for axis in rows}
    return xr.DataArray(zeros, {dims[axis]: index for axis, index in indexes.items()}, list(dims.values()))


def _as_dates(index: Any) -> Any:
    """Return periods as their starts, and times in a zone as its clocks show them."""
    if str(index.dtype).startswith("period"):
        return index.to_timestamp()
    return index.tz_localize(None) if getattr(index, "tz", None) else index


def columns_of(covariates: Any, samples: Any) -> dict[Hashable, Array]:
    """Return each covariate in the shape of the samples, by its name or else its number.

    Categories, which pandas may hold as numbers, come as text.
    """
    names = [covariates] if isinstance(covariates, str) else covariates
    if isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names):
        if all(name in samples.coords for name in names):
            covariates = {name: samples.coords[name] for name in names}
        elif len(names) != samples.size:
            raise ValueError(
                f"covariates names {list(names)}, and the samples have the coordinates "
                f"{list(samples.coords)}; name some of those, or give the values"
            )
    elif tables.is_table(covariates):
        table = covariates.compute() if hasattr(covariates, "compute") else covariates
        covariates = dict(table.items()) if table.ndim == 2 else {table.name or 0: table}
    if isinstance(covariates, Mapping):  # a Dataset is one
        return {name: _column(name, values, samples) for name, values in covariates.items()}
    if hasattr(covariates, "dims") and not set(covariates.dims).isdisjoint(samples.dims):
        others = [dim for dim in covariates.dims if dim not in samples.dims]
        if len(others) != 1:
            return {covariates.name or 0: _column(covariates.name or 0, covariates, samples)}
        each = zip(covariates[others[0]].values.tolist(), covariates.transpose(others[0], ...), strict=True)
        return columns_of(dict(each), samples)
    if not hasattr(covariates, "categories") and np.shape(values := _values(covariates)) != samples.shape:
        covariates = values if values.ndim > 1 else values[..., None]
        return columns_of(dict(enumerate(np.moveaxis(covariates, -1, 0))), samples)
    return columns_of({0: covariates}, samples)


def _column(name: Hashable, given: Any, samples: Any) -> Array:
    import xarray as xr

    what, values = f"the covariate {name!r}", _values(given)
    if tables.is_table(given):
        dim = given.index.name if given.index.name in samples.dims else samples.dims[0]
        by_label = dim in samples.indexes and (samples.ndim == 1 or dim == given.index.name)
        if by_label and not tables.is_numbering(given.index):
            given = xr.DataArray(values, {dim: _as_dates(given.index.to_flat_index())}, [dim])
    if hasattr(given, "dims") and not set(given.dims).isdisjoint(samples.dims):
        values = at_samples(given.copy(data=values), samples, what)
    if values.shape not in (samples.shape, (samples.size,)):
        raise ValueError(
            f"{what} has shape {values.shape}, and the samples {samples.shape}; give a row for each sample"
        )
    return values.reshape(samples.shape)


def _values(given: Any) -> Array:
    values = np.asarray(given.toarray() if hasattr(given, "toarray") else given)
    if np.ma.is_masked(given):
        return np.where(given.mask, np.nan, values)
    if hasattr(getattr(given, "dtype", None), "categories") or values.dtype.kind in "OSUT":
        import pandas as pd

        known = ~pd.isna(values)
        numbers = str(getattr(given, "dtype", "")) != "category" and values.dtype.kind == "O"
        if numbers and not any(isinstance(each, str | bytes) for each in values.flat):
            return np.where(known, values, np.nan).astype(float)
        return np.where(known, values.astype(str).astype(object), np.array(None))
    return values


def at_samples(given: Any, samples: Any, what: str) -> Array:
    """Return the values of a DataArray at the samples, of which it may have more, in their shape."""
    if others := [dim for dim in given.dims if dim not in samples.dims and dim not in samples.coords]:
        raise ValueError(f"{what} may vary only along the samples {samples.dims}, and has {others[0]!r}")
    for dim in given.dims:
        mine, theirs = samples.coords.get(dim), given.indexes.get(dim)
        if mine is None or theirs is None:
            if given.sizes[dim] != samples.sizes.get(dim):
                raise ValueError(
                    f"{what} has {given.sizes[dim]} values along {dim!r}, and the samples "
                    f"{samples.sizes.get(dim)}; give one for each, or label both"
                )
        elif not theirs.equals(wanted := tables.as_index(np.ravel(mine))):
            found = theirs.get_indexer(wanted) if theirs.is_unique else np.full(len(wanted), -1)
            if (found < 0).any():
                raise ValueError(
                    f"{what} has no single value for {dim} = {wanted[found < 0][0]}; give it the samples' "
                    "labels or, to match by position, give a plain array"
                )
            given = given.isel({dim: found.reshape(mine.shape)})
        elif not mine.ndim:
            given = given.isel({dim: 0})
    return np.asarray(given.variable.set_dims(dict(samples.sizes)).transpose(*samples.dims))
