"""Values that the user gives for each sample, matched to the samples by their labels."""

from collections.abc import Hashable, Iterable, Mapping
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
    dims, coords = [], {}
    for axis in rows:
        index = labels.index(axis)
        dims.append(dim := getattr(index, "name", None) or f"dim_{axis}")
        if index is not None:
            coords[dim] = (dim, _starts(index))
        if getattr(levels := labels.table.get(axis, ()), "nlevels", 1) > 1:
            coords |= {name: (dim, levels.get_level_values(name)) for name in levels.names if name}
    return xr.DataArray(zeros, coords, dims)


def _starts(index: Any) -> Any:
    return index.to_timestamp() if str(index.dtype).startswith("period") else index


def comparable(*indexes: Any) -> tuple[Any, ...]:
    """Return times in a zone as its clocks show them, unless all have a zone."""
    zoned = [getattr(index, "tz", None) is not None for index in indexes]
    return tuple(
        index.tz_localize(None) if has and not all(zoned) else index
        for index, has in zip(indexes, zoned, strict=True)
    )


def own_columns(samples: Any, x: Any) -> Any:
    """Return what covariates may name in x: the `obs` of an AnnData, or the coordinates of its samples."""
    return x.obs if hasattr(type(x), "obs") else samples.coords


def are_own(columns: Mapping[Hashable, Array], samples: Any, own: Any) -> bool:
    """Tell whether the columns are among the samples' `own`. The logarithm of one has its name too."""
    return all(
        name in own and np.array_equal(values, _column(name, own[name], samples))
        for name, values in columns.items()
    )


def columns_of(covariates: Any, samples: Any, own: Any) -> dict[Hashable, Array]:
    """Return each covariate in the shape of the samples, by its name or else its number.

    Categories, which pandas may hold as numbers, come as text.
    """
    names = [covariates] if isinstance(covariates, str) else covariates
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        if all(name in own for name in names):
            covariates = {name: own[name] for name in names}
        elif len(names) != samples.size:
            has = "obs has the columns" if tables.is_table(own) else "the samples have the coordinates"
            raise ValueError(
                f"covariates names {list(names)}, and {has} {list(own)}; name some of those, "
                "or give the values"
            )
    pairs = list(_pairs(covariates, samples))
    if len(dict(pairs)) < len(pairs):
        pairs = list(enumerate(values for _, values in pairs))
    return {name: _column(name, values, samples) for name, values in pairs}


def _pairs(covariates: Any, samples: Any) -> Iterable[tuple[Hashable, Any]]:
    """Return the name and the values of each covariate."""
    if tables.is_table(covariates):
        table = covariates.compute() if hasattr(covariates, "compute") else covariates
        return table.items() if table.ndim == 2 else [(table.name or 0, table)]
    if isinstance(covariates, Mapping):  # a Dataset is one
        return covariates.items()
    if isinstance(covariates, list | tuple) and all(hasattr(each, "name") for each in covariates):
        return (pair for each in covariates for pair in _pairs(each, samples))
    if _is_along(covariates, samples):
        others = _other_dims(covariates, samples) or [
            dim for dim in covariates.dims if covariates.ndim > 1 and not samples[dim].ndim
        ]
        if len(others) != 1:
            return [(covariates.name or 0, covariates)]
        return zip(covariates[others[0]].values.tolist(), covariates.transpose(others[0], ...), strict=True)
    if not hasattr(covariates, "categories") and np.shape(values := _values(covariates)) != samples.shape:
        return enumerate(np.moveaxis(values if values.ndim > 1 else values[..., None], -1, 0))
    return [(0, covariates)]


def _other_dims(given: Any, samples: Any) -> list[Hashable]:
    return [dim for dim in given.dims if dim not in samples.dims and dim not in samples.coords]


def _is_along(given: Any, samples: Any) -> bool:
    """Tell whether it is a DataArray with a dimension or a coordinate of the samples as a dimension."""
    return hasattr(given, "dims") and len(_other_dims(given, samples)) < given.ndim


def _column(name: Hashable, given: Any, samples: Any) -> Array:
    what, values = f"the covariate {name!r}", _values(given)
    if tables.is_table(given):
        given = _labelled(values, given.index, samples)
    elif _is_along(given, samples):
        given = given.copy(data=values)
    if _is_along(given, samples):
        values = _values(at_samples(given, samples, what))
    if not values.ndim:
        return np.broadcast_to(values, samples.shape)
    if values.shape not in (samples.shape, (samples.size,)):
        raise ValueError(
            f"{what} has shape {values.shape}, and the samples {samples.shape}; give a row for each sample"
        )
    return values.reshape(samples.shape)


def _labelled(values: Array, index: Any, samples: Any) -> Any:
    """Return a column of a table as a DataArray, if its index is to be matched to the samples."""
    import pandas as pd
    import xarray as xr

    index = index.compute() if hasattr(index, "compute") else index
    if index.nlevels > 1 and index.is_unique and set(index.names) <= set(samples.coords):
        return xr.DataArray.from_series(pd.Series(values, index, values.dtype))
    dim = index.name if index.name in samples.coords else samples.dims[0] if samples.ndim == 1 else None
    if dim not in samples.coords:
        return values
    if tables.is_numbering(index):  # which are labels only for a selection of the same rows
        own = _index(samples.coords[dim])
        if own.dtype.kind not in "iu" or not own.is_unique or not own.isin(index).all():
            return values
    return xr.DataArray(values, {dim: index.to_flat_index()}, [dim])


def _index(coordinate: Any) -> Any:
    return _starts(tables.as_index(coordinate.to_index() if coordinate.ndim == 1 else np.ravel(coordinate)))


def _values(given: Any) -> Array:
    values = np.asarray(given.toarray() if hasattr(given, "toarray") else given)
    if np.ma.is_masked(given):
        return np.where(given.mask, np.nan, values)
    coded = str(getattr(given, "dtype", "")) == "category" or "flag_values" in getattr(given, "attrs", ())
    if coded or values.dtype.kind in "OSUT":
        import pandas as pd

        known = ~pd.isna(values)
        if (
            not coded
            and values.dtype.kind == "O"
            and not any(isinstance(each, str | bytes) for each in values.flat)
        ):
            return np.where(known, values, np.nan).astype(float)
        return np.where(known, values.astype(str).astype(object), np.array(None))
    return values


def at_samples(given: Any, samples: Any, what: str) -> Array:
    """Return the values of a DataArray at the samples, of which it may have more, in their shape."""
    import xarray as xr

    if others := _other_dims(given, samples):
        raise ValueError(f"{what} may vary only along the samples {samples.dims}, and has {others[0]!r}")
    places = {}
    for dim in given.dims:
        mine, found = samples[dim], np.arange(given.sizes[dim])
        if dim not in samples.coords or dim not in given.indexes:
            if found.size != mine.size:
                raise ValueError(
                    f"{what} has {found.size} values along {dim!r}, and the samples {mine.size}; give one "
                    "for each, or label both"
                )
        elif not (theirs := _index(given[dim])).equals(wanted := _index(mine)):
            theirs, wanted = comparable(theirs, wanted)
            found = theirs.get_indexer(wanted) if theirs.is_unique else np.full(len(wanted), -1)
            if (found < 0).any():
                other = getattr(theirs, "calendar", None) != getattr(wanted, "calendar", None)
                raise ValueError(
                    f"{what} has no single value for {dim} = {wanted[found < 0][0]}"
                    f"{', as its calendar is another' * other}; give it the samples' "
                    "labels or, to match by position, give a plain array"
                )
        places[dim] = xr.Variable(mine.dims, found.reshape(mine.shape))
    values = xr.Variable(given.dims, np.asarray(given)).isel(places)
    return np.asarray(values.set_dims(dict(samples.sizes)).transpose(*samples.dims))
