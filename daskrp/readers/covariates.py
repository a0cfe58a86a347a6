"""Covariates from files: variables and coordinates of the input, or those of a table or another file."""

from collections.abc import Hashable, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import xarray as xr

from daskrp._core.warn import warn
from daskrp.labels.regressors.dates import Times
from daskrp.readers.inputs import Inputs
from daskrp.readers.location import Location

_DATES = {"month": "%Y-%m", "day": "%Y-%m-%d", "": "%Y-%m-%d %H:%M:%S"}


def of_input(inputs: Inputs, names: Sequence[str], x: Any, samples: xr.DataArray) -> dict[Hashable, Any]:
    """Return the coordinates of x, or else the variables beside it, that have these `names`."""
    along = [str(name) for name, each in samples.coords.items() if each.ndim]
    for name in (name for name in names if name not in x.coords and not inputs.has(name)):
        raise ValueError(
            f"the input has no variable {name!r}, and its samples have the coordinates {along}; name one "
            "that it has or, for a table, give covariates_from= its path"
        )
    return {
        name: _series(name, x.coords[name] if name in x.coords else inputs.beside(name), samples)
        for name in names
    }


def of_file(location: Location, names: Sequence[str], samples: xr.DataArray) -> dict[Hashable, Any]:
    """Return the columns or variables `names` of a file, or all of them."""
    with closing(Inputs([location], columns=tuple(names))) as inputs:
        if not inputs.files[0].is_table:
            arrays = inputs.arrays(names or inputs.files[0].data)
            return {
                name: _series(name, _renamed(values, samples), samples) for name, values in arrays.items()
            }
        table = inputs.arrays()["data"].compute(scheduler="synchronous")
    table = _on_samples(table, samples, location)
    return {
        str(column["channel"].item()): column.drop_vars("channel")
        for column in table.transpose("channel", ...)
    }


def _renamed(values: xr.DataArray, samples: xr.DataArray) -> xr.DataArray:
    """Give a series the dimension of the samples, so that its labels are matched under any name."""
    if values.ndim > 1 or samples.ndim > 1 or values.dims == samples.dims:
        return values
    return values.reset_coords(drop=True).rename({values.dims[0]: samples.dims[0]})


def _series(name: str, values: xr.DataArray, samples: xr.DataArray) -> Any:
    if not set(values.dims) <= set(samples.dims):
        raise ValueError(
            f"the covariate {name!r} has the dimensions {values.dims}, and may vary only along the samples "
            f"{samples.dims}; give one value for each sample"
        )
    return values.compute(scheduler="synchronous")


def _on_samples(table: xr.DataArray, samples: xr.DataArray, location: Location) -> xr.DataArray:
    """Give a table's rows the samples' dimensions. That of a year, month or day serves all its samples."""
    rows = Times.of(table.isel(channel=0, drop=True), "covariates")
    times = rows and Times.of(samples, "covariates")
    if not rows or not times:
        return table.drop_vars("time", errors="ignore").rename(
            time=samples.dims[0] if samples.ndim == 1 else "time"
        )
    # Numbers in place of dates can only be years.
    forms = _DATES if rows.are_dates else {"year": "%Y"} if times.are_dates else {"": ""}
    keys = {period: _keys(rows, form).to_index() for period, form in forms.items()}
    period = next((period for period, each in keys.items() if each.is_unique), [*keys][-1])
    if not (known := keys[period]).is_unique:
        raise ValueError(f"{location} has several rows for {known[known.duplicated()][0]}; keep one")
    wanted = _keys(times, forms[period])
    found = known.get_indexer(wanted.values.ravel())
    if (found < 0).any():
        raise ValueError(
            f"{location} has no row for {wanted.values.flat[np.argmin(found)]}; add it, leave those samples "
            "out or, to match rows by position, remove the column of times"
        )
    if period and len(set(found.tolist())) < len(found):
        warn(f"{location} has one row for each {period}, which stands for all the samples of that {period}")
    return table.drop_vars("time").isel(time=xr.Variable(wanted.dims, found.reshape(wanted.shape)))


def _keys(times: Times, form: str) -> xr.DataArray:
    """Return times as text, in which calendars do not differ."""
    keys: xr.DataArray = times.coordinate
    if not form:
        return keys
    return (
        keys.dt.strftime(form) if times.are_dates else keys.copy(data=[f"{year:04g}" for year in keys.values])
    )
