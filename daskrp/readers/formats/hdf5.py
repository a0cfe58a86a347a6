"""HDF5 files, and netCDF-4, which is HDF5 with named dimensions."""

import importlib
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any

from daskrp._core.extras import require
from daskrp._core.warn import warn
from daskrp.readers.formats import backends, netcdf4
from daskrp.readers.location import Location
from daskrp.readers.stored import BadFile, Box, Contents, Stored
from daskrp.storage.netcdf import crashes_netcdf, is_hazard

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The attributes in which HDF5 and netCDF keep track of dimensions.
_BOOKKEEPING = ("DIMENSION_LIST", "REFERENCE_LIST", "_Netcdf4Dimid", "_Netcdf4Coordinates")
_NO_VARIABLE = b"This is a netCDF dimension but not a netCDF variable"
_LAST_BUILT_IN = 6  # filters with higher numbers are plugins
_LZF = 32000  # the one that h5py brings
_NETCDF_PLUGINS = {307, 32001, 32015}  # bzip2, Blosc and Zstandard, which netCDF4 brings


def recognises(head: bytes) -> bool:
    # A user block, such as MATLAB writes, may come first.
    return any(head.startswith(_SIGNATURE, start) for start in (0, 512, 1024, 2048))


def has_long_user_block(location: Location) -> bool:
    """Look at the later places where the contents may start; by URL, only if the name suggests it."""
    if not location.local and not location.name.lower().endswith((".h5", ".hdf5", ".hdf", ".he5", ".nxs")):
        return False
    with location.open() as file:
        size = location.size()
        for start in itertools.takewhile(size.__gt__, (2**n for n in itertools.count(12))):
            file.seek(start)
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
    return False


def read(location: Location) -> Contents:
    if location.local and location.is_named_netcdf and not find_spec("h5py"):
        require("netCDF4", "netcdf")
        if not crashes_netcdf(location.path):
            return netcdf4.read(location)
    with opened(location) as file:
        found = list(_walk(location, file))
        datasets, links = (
            {path: each for path, each, _ in found},
            [path for path, _, linked in found if linked],
        )
        marked = "_NCProperties" in file.attrs
        scaled = any("DIMENSION_LIST" in dataset.attrs for dataset in datasets.values())
        by_netcdf4 = location.local and find_spec("netCDF4") is not None
        suits = (_suits_netcdf(dataset, by_netcdf4) for dataset in datasets.values())
        if not (marked or scaled) or links or is_hazard(file) or not all(suits):
            lengths: dict[str, int] = {}
            arrays = {
                path: stored(location, path, dataset, _dims(dataset, lengths))
                for path, dataset in datasets.items()
                if not _scale_name(dataset).startswith(_NO_VARIABLE)
            }
            first: dict[Any, str] = {}  # a second name for an array is no second choice
            for path in sorted(arrays, key=links.__contains__):
                arrays[path] = replace(arrays[path], is_alias=first.setdefault(datasets[path], path) != path)
            return Contents("netCDF" if marked else "HDF5", attributes(file), arrays)
    if by_netcdf4:
        return netcdf4.read(location)
    require("h5netcdf", "hdf5")
    return backends.groups(location, "netCDF", "h5netcdf", phony_dims="sort")


def _suits_netcdf(dataset: Any, by_netcdf4: bool) -> bool:
    """Tell whether netCDF can read a dataset: it lacks most filters, and wants scales on all axes or none."""
    if plugins := _plugins(dataset):
        return by_netcdf4 and plugins.keys() <= _NETCDF_PLUGINS and not find_spec("hdf5plugin")
    if "DIMENSION_LIST" not in dataset.attrs or "_Netcdf4Coordinates" in dataset.attrs:
        return True
    return all(
        len(axis) and (axis[0].shape == (length,) or _is_netcdf_dimension(axis[0]))
        for axis, length in zip(dataset.dims, dataset.shape, strict=True)
    )


def _plugins(dataset: Any) -> dict[int, str]:
    """Return the numbers and names of the filters that HDF5 does not have built in."""
    properties = dataset.id.get_create_plist()
    filters = map(properties.get_filter, range(properties.get_nfilters()))
    return {code: name.decode(errors="replace") for code, _, _, name in filters if code > _LAST_BUILT_IN}


def _is_netcdf_dimension(scale: Any) -> bool:
    """Tell whether netCDF may have made a scale. An unlimited one need not be as long as its variables."""
    return "_Netcdf4Dimid" in scale.attrs or scale.maxshape == (None,)


@contextmanager
def opened(location: Location) -> Iterator[Any]:
    h5py = require("h5py", "hdf5")
    with location.open() as source, h5py.File(location.path if location.local else source, "r") as file:
        yield file


def _walk(
    location: Location, group: Any, prefix: str = "", above: tuple[Any, ...] = (), linked: bool = False
) -> Iterator[tuple[str, Any, bool]]:
    """Yield the path of each dataset, the dataset, and whether a soft or external link leads to it."""
    for name in sorted(group):
        path, link = prefix + name, group.get(name, getlink=True)
        item, indirect = group.get(name), linked or hasattr(link, "path")
        if item is None:
            target = (
                f"{link.filename}:{link.path}" if hasattr(link, "filename") else getattr(link, "path", "")
            )
            warn(f"{location} has a link {path!r} to {target}, which is not found; it is left out")
        elif getattr(item, "shape", None) is not None:
            yield path, item, indirect
        elif hasattr(item, "values") and item not in (*above, group) and path != "#refs#":  # MATLAB's own
            yield from _walk(location, item, f"{path}/", (*above, group), indirect)


def stored(location: Location, path: str, dataset: Any, dims: tuple[str, ...] | None = None) -> Stored:
    """Return the dataset at `path`, to be read later."""
    hidden = (*_BOOKKEEPING, "CLASS", "NAME") if dataset.is_scale else _BOOKKEEPING
    read = partial(_read_box, location, path)
    return Stored(read, dataset.shape, dataset.dtype, dims, attributes(dataset, hidden), dataset.chunks)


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
    with opened(location) as file:  # an open file cannot be sent to a worker
        return values(location, file[path], box)


def values(location: Location, dataset: Any, box: Box = ()) -> Any:
    """Read from a dataset, with the filter that it needs."""
    if (plugins := _plugins(dataset)).keys() - {_LZF} and find_spec("hdf5plugin"):
        importlib.import_module("hdf5plugin")  # which registers its filters
    for code, name in plugins.items():
        if not require("h5py", "hdf5").h5z.filter_avail(code):
            remedy = "set HDF5_PLUGIN_PATH to the folder of its plugin"
            raise BadFile(
                f"{location} needs the HDF5 filter {code} ({name.partition(';')[0] or 'it has no name'}) for "
                f"{dataset.name!r}, and that is not installed; "
                + (remedy if find_spec("hdf5plugin") else f"pip install hdf5plugin, or {remedy}")
            )
    is_text = require("h5py", "hdf5").check_string_dtype(dataset.dtype) and dataset.dtype.kind == "O"
    return (dataset.asstr(errors="replace") if is_text else dataset)[box]


def attributes(item: Any, hidden: tuple[str, ...] = ()) -> dict[str, Any]:
    """Return attributes as netCDF has them: text as str, and a single number as a scalar."""
    attrs = {}
    for name in (name for name in item.attrs if name not in hidden):
        value = item.attrs[name]
        single = value[0] if getattr(value, "shape", None) == (1,) else value
        attrs[name] = single.decode(errors="replace") if isinstance(single, bytes) else single
    return attrs
