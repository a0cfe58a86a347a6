"""Writing a lazy array a batch at a time. This process writes, so workers need not see the output."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskrp._core.extras import require
from daskrp._core.signals import uninterrupted
from daskrp.engine.scheduler import Scheduler
from daskrp.engine.source import Source, largest, starts
from daskrp.readers.location import Location
from daskrp.storage.netcdf import alone, draft
from daskrp.storage.plain import CONVENTIONS, encode_times, plain_attrs

BATCH_BYTES = 2**27
_STORED_BYTES = 2**22  # in a Zarr chunk

_Write = Callable[[tuple[slice, ...], Any], None]
_Create = Callable[[xr.DataArray, dict[Any, Any]], _Write]  # a variable like that, with those attributes


def stream(
    y: xr.DataArray, target: Location, attrs: Mapping[str, Any], batch_bytes: int = BATCH_BYTES
) -> None:
    """Write a projection, as `stream_dataset` does."""
    y = y.assign_attrs(long_name=f"random projection of {y.name}")
    stream_dataset(y.to_dataset(), target, attrs, "project", batch_bytes)


def stream_dataset(
    dataset: xr.Dataset,
    target: Location,
    attrs: Mapping[str, Any],
    label: str,
    batch_bytes: int = BATCH_BYTES,
) -> None:
    """Write lazy variables with the global `attrs`, as netCDF if the name ends in .nc and else as Zarr."""
    labels = as_cf(dataset.coords.to_dataset().compute().reset_coords().assign_attrs(attrs))
    with (_netcdf if target.is_named_netcdf else _zarr)(labels, target) as create:
        for y in dataset.data_vars.values():
            auxiliary = " ".join(str(name) for name in y.coords if name not in y.dims)
            write = create(y, plain_attrs(y.attrs) | ({"coordinates": auxiliary} if auxiliary else {}))
            for box, values in batches(y, batch_bytes, label=label):
                with uninterrupted():  # Zarr's own threads would go on writing, after the cleaning up
                    write(box, values)


def batches(
    y: xr.DataArray, nbytes: int, whole_rows: bool = False, label: str = "project"
) -> Iterator[tuple[tuple[slice, ...], Any]]:
    """Compute y a box at a time. With `whole_rows`, the boxes follow each other along the first axis."""
    tiles = Source(y.data).tiles(whole=tuple(range(1, y.ndim)) * whole_rows, nbytes=nbytes)
    edges = [itertools.starmap(slice, itertools.pairwise(starts(lengths))) for lengths in tiles]
    boxes, scheduler = list(itertools.product(*edges)), Scheduler(lazy=True)
    for i, box in enumerate(boxes, 1):
        step = label if len(boxes) == 1 else f"{label}, batch {i} of {len(boxes)}"
        yield box, scheduler.compute(y.data[box], step)


def write_dataset(dataset: xr.Dataset, target: Location) -> None:
    """Write a dataset that fits in memory, as netCDF if the name ends in .nc and else as Zarr."""
    stacked = [dim for dim in dataset.dims if dataset.get_index(dim).nlevels > 1]
    dataset = as_cf(dataset.reset_index(stacked))
    if target.is_named_netcdf:
        with draft(target) as path:
            dataset.to_netcdf(path, engine="netcdf4", auto_complex=True)
    else:  # text coordinates and consolidated metadata are extensions of Zarr 3
        with warnings.catch_warnings(action="ignore"), uninterrupted():
            dataset.to_zarr(target.url, mode="w-", zarr_format=3)


def as_cf(dataset: xr.Dataset) -> xr.Dataset:
    """Return a dataset for xarray to write, with times and attributes as `save` writes them."""
    variables = {}
    for name, variable in dataset.variables.items():
        values, _, units = encode_times(variable.values) or (variable.values, None, {})
        variables[name] = xr.Variable(variable.dims, values, plain_attrs(variable.attrs) | units)
    attrs = CONVENTIONS | plain_attrs(dataset.attrs)
    return xr.Dataset(variables, attrs=attrs).set_coords(list(dataset.coords))


@contextmanager
def _netcdf(labels: xr.Dataset, target: Location) -> Iterator[_Create]:
    def create(y: xr.DataArray, attrs: dict[Any, Any]) -> _Write:
        with alone():
            for dim in (dim for dim in y.dims if dim not in file.dimensions):
                file.createDimension(dim, y.sizes[dim])
            variable = file.createVariable(y.name, y.dtype, y.dims, fill_value=False)
            variable.setncatts(attrs)
        return partial(write, variable)

    def write(variable: Any, box: tuple[slice, ...], values: Any) -> None:
        with alone():
            variable[box] = values

    with draft(target) as path:
        labels.to_netcdf(path, engine="netcdf4")
        with alone():
            file = require("netCDF4", "netcdf").Dataset(path, "a", auto_complex=True)
        try:
            yield create
        finally:
            with alone():  # when a task fails, the others may still be reading
                file.close()


@contextmanager
def _zarr(labels: xr.Dataset, target: Location) -> Iterator[_Create]:
    def create(y: xr.DataArray, attrs: dict[Any, Any]) -> _Write:
        with warnings.catch_warnings(action="ignore"), uninterrupted():
            array = zarr.open_group(target.url, mode="r+", use_consolidated=False).create_array(
                y.name,
                shape=y.shape,
                dtype=y.dtype,
                chunks=largest(Source(np.broadcast_to(y.dtype.type(), y.shape)).tiles(nbytes=_STORED_BYTES)),
                fill_value=float("nan"),  # so that a lost chunk cannot pass for zeros
                dimension_names=y.dims,
                attributes=attrs,
                config={"write_empty_chunks": True},
            )
            zarr.consolidate_metadata(target.url)
        write: _Write = array.__setitem__
        return write

    zarr = require("zarr", "zarr")
    # Text coordinates and consolidated metadata, which xarray expects, are extensions of Zarr 3.
    with warnings.catch_warnings(action="ignore"), uninterrupted():
        labels.to_zarr(target.url, mode="w-", zarr_format=3, consolidated=False)
    yield create
