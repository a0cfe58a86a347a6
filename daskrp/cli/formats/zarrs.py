"""Zarr groups and arrays, written by xarray or not."""

import base64
import contextlib
import math
import struct
import warnings
from functools import partial
from typing import Any

from daskrp.cli.formats.stored import Box, Contents, Stored
from daskrp.cli.location import Location
from daskrp.extras import require

_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zattrs")


def is_zarr(location: Location) -> bool:
    return any((location / name).exists() for name in _METADATA)


def read(location: Location) -> Contents:
    root = require("zarr", "zarr").open(location.url, mode="r")
    if hasattr(root, "shape"):
        return Contents("Zarr", {}, {"data": _stored(location, root)})
    with warnings.catch_warnings(action="ignore"):  # of stray files beside the arrays
        members = sorted(root.members(max_depth=None), key=lambda member: member[0])
    arrays = {path: _stored(location / path, node) for path, node in members if hasattr(node, "shape")}
    return Contents("Zarr", dict(root.attrs), arrays)


def _stored(location: Location, array: Any) -> Stored:
    attrs, version = dict(array.attrs), array.metadata.zarr_format
    # xarray keeps dimension names and netCDF's _FillValue in other places for each version of Zarr.
    dims = attrs.pop("_ARRAY_DIMENSIONS", None) or getattr(array.metadata, "dimension_names", None)
    if version == 2 and dims and array.fill_value is not None:
        attrs["_FillValue"] = array.fill_value
    elif "_FillValue" in attrs and array.dtype.kind in "fc":
        attrs["_FillValue"] = _number(attrs["_FillValue"])
    return Stored(
        partial(_read_box, location, version),
        array.shape,
        array.dtype,
        tuple(dims) if dims and all(dims) else None,
        attrs,
        array.chunks,
        check=partial(_warn_of_absent_chunks, location, array),
    )


def _number(value: Any) -> Any:
    if isinstance(value, list):
        return complex(*map(_number, value))
    if isinstance(value, str):
        return struct.unpack("<d", base64.b64decode(value))[0] if value.endswith("=") else float(value)
    return value


def _read_box(location: Location, version: int, box: Box) -> Any:
    from daskrp.cli.formats.blosc import guarded  # needs zarr, which is an extra

    # Opening it again fails on a worker that cannot see the store, where every chunk would read as absent.
    return guarded(require("zarr", "zarr").open_array(location.url, mode="r", zarr_format=version))[box]


def _warn_of_absent_chunks(location: Location, array: Any) -> None:
    """Zarr leaves out chunks that hold only the fill value, so it cannot tell them from lost ones."""
    total = math.prod(
        -(-n // step) for n, step in zip(array.shape, array.shards or array.chunks, strict=True)
    )
    if "http" in location.fs.protocol:  # an index page, if there is one, need not list everything
        return
    files = []
    with contextlib.suppress(OSError, NotImplementedError):  # not every file system can list
        files = [path.rpartition("/")[2] for path in location.fs.find(location.path)]
    absent = total - sum(name not in _METADATA for name in files)
    if files and absent > 0:
        warnings.warn(
            f"{absent} of the {total} chunks of {location} are missing, and read as {array.fill_value or 0}; "
            "unless they hold only that value, the store is incomplete",
            stacklevel=1,
        )
