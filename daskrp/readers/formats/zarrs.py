"""Zarr groups and arrays, written by xarray or not."""

import base64
import struct
import warnings
from collections.abc import Sequence
from typing import Any

from daskrp._core.extras import require
from daskrp.engine.read.zarr_arrays import checked
from daskrp.readers.location import Location
from daskrp.readers.stored import Contents, Stored

_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zattrs")


def is_zarr(location: Location) -> bool:
    return any(location.fs.exists((location / name).path) for name in _METADATA)


def root_among(names: Sequence[str]) -> str | None:
    """Return the folder of the store in an archive with these members, if it holds one."""
    folders = [folder for folder, _, name in (each.rpartition("/") for each in names) if name in _METADATA]
    return min(folders, key=len, default=None)


def read(location: Location) -> Contents:
    root = require("zarr", "zarr").open(location.url, mode="r")
    if hasattr(root, "shape"):
        return Contents("Zarr", {}, {"data": _stored(root)})
    with warnings.catch_warnings(action="ignore"):  # of stray files beside the arrays
        members = sorted(root.members(max_depth=None), key=lambda member: member[0])
    arrays = {path: _stored(node) for path, node in members if hasattr(node, "shape")}
    return Contents("Zarr", dict(root.attrs), arrays)


def _stored(array: Any) -> Stored:
    attrs, version = dict(array.attrs), array.metadata.zarr_format
    # xarray keeps dimension names and netCDF's _FillValue in other places for each version of Zarr.
    dims = attrs.pop("_ARRAY_DIMENSIONS", None) or getattr(array.metadata, "dimension_names", None)
    if version == 2 and dims and array.fill_value is not None:
        attrs["_FillValue"] = array.fill_value
    elif "_FillValue" in attrs and array.dtype.kind in "fc":
        attrs["_FillValue"] = _number(attrs["_FillValue"])
    names = tuple(dims) if dims and all(dims) else None
    return Stored(checked(array).__getitem__, array.shape, array.dtype, names, attrs, array.chunks)


def _number(value: Any) -> Any:
    if isinstance(value, list):
        return complex(*map(_number, value))
    if isinstance(value, str):
        return struct.unpack("<d", base64.b64decode(value))[0] if value.endswith("=") else float(value)
    return value
