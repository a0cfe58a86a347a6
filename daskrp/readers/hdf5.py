"""HDF5 files, and netCDF-4, which is HDF5 with named dimensions."""

import operator
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from typing import Any

import xarray as xr

from daskrp._core.extras import require
from daskrp.readers.location import Location
from daskrp.readers.stored import Box, Contents, Stored
from daskrp.storage.netcdf import crashes_netcdf, is_hazard

# Each is switched off by name, as open_groups does not heed decode_cf=False.
_DECODERS = ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "concat_characters")
# The attributes in which HDF5 and netCDF keep track of dimensions.
_BOOKKEEPING = ("DIMENSION_LIST", "REFERENCE_LIST", "_Netcdf4Dimid", "_Netcdf4Coordinates")
_NO_VARIABLE = b"This is a netCDF dimension but not a netCDF variable"


def recognises(head: bytes) -> bool:
    # A user block, such as MATLAB writes, may come first.
    return any(head.startswith(b"\x89HDF\r\n\x1a\n", start) for start in (0, 512, 1024, 2048))


def read(location: Location) -> Contents:
    if location.local and location.is_named_netcdf and not find_spec("h5py"):
        require("netCDF4", "netcdf")
        if not crashes_netcdf(location.path):
            return _read_netcdf(location)
    with _opened(location) as file:
        datasets = _datasets(file)
        marked = "_NCProperties" in file.attrs
        scaled = any("DIMENSION_LIST" in dataset.attrs for dataset in datasets.values())
        if not (marked or scaled) or is_hazard(file) or not all(map(_suits_netcdf, datasets.values())):
            lengths: dict[str, int] = {}
            arrays = {
                path: _stored(location, dataset, _dims(dataset, lengths))
                for path, dataset in datasets.items()
                if not _scale_name(dataset).startswith(_NO_VARIABLE)
            }
            return Contents("netCDF" if marked else "HDF5", _attrs(file), arrays)
    return _read_netcdf(location)


def _suits_netcdf(dataset: Any) -> bool:
    """Tell whether netCDF can read a dataset: it lacks LZF, and wants fitting scales on all axes or none."""
    if dataset.compression == "lzf":
        return False
    if "DIMENSION_LIST" not in dataset.attrs or "_Netcdf4Coordinates" in dataset.attrs:
        return True
    return all(
        len(axis) and (axis[0].shape == (length,) or _is_netcdf_dimension(axis[0]))
        for axis, length in zip(dataset.dims, dataset.shape, strict=True)
    )


def _is_netcdf_dimension(scale: Any) -> bool:
    """Tell whether netCDF may have made a scale. An unlimited one need not be as long as its variables."""
    return "_Netcdf4Dimid" in scale.attrs or scale.maxshape == (None,)


def _read_netcdf(location: Location) -> Contents:
    engine = "netcdf4" if location.local and find_spec("netCDF4") else "h5netcdf"
    options: dict[str, Any] = dict.fromkeys(_DECODERS, False)
    if engine == "h5netcdf":
        require("h5netcdf", "hdf5")
        options["phony_dims"] = "sort"
    source = location.path if location.local else location.open()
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
    with location.open() as source, h5py.File(location.path if location.local else source, "r") as file:
        yield file


def _datasets(file: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    file.visititems(found.__setitem__)
    return {path: item for path, item in found.items() if getattr(item, "shape", None) is not None}


def _stored(location: Location, dataset: Any, dims: tuple[str, ...] | None) -> Stored:
    hidden = (*_BOOKKEEPING, "CLASS", "NAME") if dataset.is_scale else _BOOKKEEPING
    read = partial(_read_box, location, dataset.name)
    return Stored(read, dataset.shape, dataset.dtype, dims, _attrs(dataset, hidden), dataset.chunks)


def _dims(dataset: Any, lengths: dict[str, int]) -> tuple[str, ...] | None:
    """Name the axes after their scales, or else their labels. `lengths` has the file's names so far."""
    scales = [
        [scale for scale in axis.values() if scale.shape == (length,)]
        for axis, length in zip(dataset.dims, dataset.shape, strict=True)
    ]
    if dataset.is_scale and dataset.ndim == 1:
        scales = [[dataset]]
    labels = tuple(axis.label for axis in dataset.dims)
    if not any(scales):
        return labels if all(labels) and len(set(labels)) == len(labels) else None
    dims: list[str] = []
    for axis, (found, label, length) in enumerate(zip(scales, labels, dataset.shape, strict=True)):
        name = found[0].name.rpartition("/")[2] if found else label or f"dim_{axis}"
        taken = name in dims or (not found and lengths.setdefault(name, length) != length)
        dims.append(f"{name}_{length}" if taken else name)
    return tuple(dims)


def _scale_name(dataset: Any) -> bytes:
    name = dataset.attrs.get("NAME") if dataset.is_scale else None
    return name if isinstance(name, bytes) else b""


def _read_box(location: Location, path: str, box: Box) -> Any:
    with _opened(location) as file:  # an open file cannot be sent to a worker
        return file[path][box]


def _attrs(item: Any, hidden: tuple[str, ...] = ()) -> dict[str, Any]:
    """Return attributes as netCDF has them: text as str, and a single number as a scalar."""
    attrs = {}
    for name in (name for name in item.attrs if name not in hidden):
        value = item.attrs[name]
        single = value[0] if getattr(value, "shape", None) == (1,) else value
        attrs[name] = single.decode(errors="replace") if isinstance(single, bytes) else single
    return attrs
