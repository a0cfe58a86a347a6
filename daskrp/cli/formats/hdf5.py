"""HDF5 files, and netCDF-4, which is HDF5 with named dimensions."""

import operator
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from typing import Any

import xarray as xr

from daskrp.cli.formats.stored import Box, Contents, Stored
from daskrp.cli.location import Location
from daskrp.extras import require

# Each is switched off by name, as open_groups does not heed decode_cf=False.
_DECODERS = ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "concat_characters")


def recognises(head: bytes) -> bool:
    # A user block, such as MATLAB writes, may come first.
    return any(head.startswith(b"\x89HDF\r\n\x1a\n", start) for start in (0, 512, 1024, 2048))


def read(location: Location) -> Contents:
    if location.is_local and location.is_named_netcdf and not find_spec("h5py"):
        require("netCDF4", "netcdf")
        return _read_netcdf(location)
    with _opened(location) as file:
        if "_NCProperties" not in file.attrs:
            datasets = _datasets(file)
            if not any("DIMENSION_LIST" in dataset.attrs for dataset in datasets.values()):
                arrays = {path: _stored(location, dataset) for path, dataset in datasets.items()}
                return Contents("HDF5", _attrs(file), arrays)
    return _read_netcdf(location)


def _read_netcdf(location: Location) -> Contents:
    engine = "netcdf4" if location.is_local and find_spec("netCDF4") else "h5netcdf"
    options: dict[str, Any] = dict.fromkeys(_DECODERS, False)
    if engine == "h5netcdf":
        require("h5netcdf", "hdf5")
        options["phony_dims"] = "sort"
    source = location.path if location.is_local else location.open()
    groups = xr.open_groups(source, engine=engine, cache=False, **options)
    arrays = {
        f"{group}/{name}".lstrip("/"): Stored(
            partial(operator.getitem, variable),
            variable.shape,
            variable.dtype,
            tuple(map(str, variable.dims)),
            variable.attrs,
            variable.encoding.get("chunksizes"),
        )
        for group, dataset in groups.items()
        for name, variable in dataset.variables.items()
    }
    return Contents("netCDF", groups["/"].attrs, arrays, list(groups.values()))


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    h5py = require("h5py", "hdf5")
    with location.open() as source, h5py.File(location.path if location.is_local else source, "r") as file:
        yield file


def _datasets(file: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    file.visititems(found.__setitem__)
    return {path: item for path, item in found.items() if getattr(item, "shape", None) is not None}


def _stored(location: Location, dataset: Any) -> Stored:
    labels = tuple(dim.label for dim in dataset.dims)
    dims = labels if all(labels) and len(set(labels)) == len(labels) else None
    read = partial(_read_box, location, dataset.name)
    return Stored(read, dataset.shape, dataset.dtype, dims, _attrs(dataset), dataset.chunks)


def _read_box(location: Location, path: str, box: Box) -> Any:
    with _opened(location) as file:  # an open file cannot be sent to a worker
        return file[path][box]


def _attrs(item: Any) -> dict[str, Any]:
    """Return attributes as netCDF has them: text as str, and a single number as a scalar."""
    attrs = {}
    for name, value in item.attrs.items():
        single = value[0] if getattr(value, "shape", None) == (1,) else value
        attrs[name] = single.decode(errors="replace") if isinstance(single, bytes) else single
    return attrs
