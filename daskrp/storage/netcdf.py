"""A record as one netCDF-4 file, and what it takes to use the netCDF library safely."""

import contextlib
import hashlib
import io
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from daskrp._core.extras import require
from daskrp.storage import grid
from daskrp.storage.paths import FsPath
from daskrp.storage.record import (
    NewerFormat,
    Record,
    Variable,
    damaged,
    digest,
    foreign,
    not_ours,
    parse_header,
)

SUFFIXES = (".nc", ".nc4")
_LOCK = threading.Lock()
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_TRIAL = """
import os, sys, netCDF4
try:
    netCDF4.Dataset(sys.argv[1], memory=sys.stdin.buffer.read() or None)
finally:
    os._exit(0)
"""


def write(place: FsPath, record: Record) -> None:
    netcdf = require("netCDF4", "netcdf")
    if place.exists():
        _check_replaceable(place)
    with draft(place) as path, alone(), netcdf.Dataset(path, "w", auto_complex=True) as file:
        checksums = {name: _add(file, name, variable) for name, variable in record.variables.items()}
        file.setncatts(record.header(checksums))


@contextlib.contextmanager
def draft(place: FsPath) -> Iterator[Path]:
    """Yield a local path for the netCDF library, which writes to no other, and explain its failures.

    It reports a full disk as "HDF error" or "Permission denied", so the system is asked for the cause.
    """
    with place.draft() as path:
        try:
            yield path
        except (OSError, RuntimeError, AttributeError) as error:
            if "NetCDF:" not in str(error) and path.name not in str(getattr(error, "filename", "")):
                raise
            where = place.url if place.local else str(path.parent.parent)
            if refusal := _refusal_to_grow(path):
                raise OSError(refusal.errno, refusal.strerror, where) from error
            raise OSError(
                f"{where!r} cannot be written: {error}; check for free space, or write Zarr"
            ) from error


def _refusal_to_grow(path: Path) -> OSError | None:
    try:
        with path.open("ab") as file:
            file.write(os.urandom(2**20))  # which no file system can compress
            os.fsync(file.fileno())
    except OSError as error:
        return error
    finally:
        with contextlib.suppress(OSError):
            os.truncate(path, 0)  # HDF5 keeps a file open if it cannot close it, and so would keep its space
    return None


def _check_replaceable(place: FsPath) -> None:
    """xarray copies our attributes to what is derived from our files, so the contents must be ours too."""
    try:
        if place.is_file():
            listed = read(place).variables
            with _opened(place) as file:
                if listed.keys() == file.variables.keys() and not file.groups:
                    return
    except NewerFormat:
        raise
    except ValueError:
        pass
    raise foreign(place)


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """The netCDF library crashes if two threads use it, and xarray's may be reading."""
    backend = sys.modules.get("xarray.backends.netCDF4_")
    with _LOCK, getattr(backend, "NETCDF4_PYTHON_LOCK", contextlib.nullcontext()):
        yield


def _add(file: Any, name: str, variable: Variable) -> str:
    """Write a variable, and return the checksum of its values."""
    dims, values, attrs = variable
    for dim, length in zip(dims, values.shape, strict=True):
        if dim not in file.dimensions:
            file.createDimension(dim, length)
    kind = str if values.dtype.kind == "O" else values.dtype.newbyteorder("=")
    stored, checksum = file.createVariable(name, kind, dims), hashlib.sha256()
    stored.set_auto_maskandscale(False)
    stored.setncatts(attrs)
    for _, box, chunk in grid.chunks_of(values):
        stored[box or ...] = chunk
        checksum.update(_bytes(chunk))
    return checksum.hexdigest()


def _bytes(chunk: Any) -> bytes:
    """Chunks follow each other in C order; without the count of strings, the cuts leave no trace."""
    return grid.to_bytes(chunk)[4 if chunk.dtype.kind == "O" else 0 :]


def read(place: FsPath) -> Record:
    """Read the whole file."""
    with _opened(place) as file:
        (checksums, record), variables = parse_header(_attrs(file), place), {}
        for name, checksum in checksums.items():
            if name not in file.variables:
                raise damaged(place, f"the variable {name!r} is missing")
            stored = file.variables[name]
            stored.set_auto_maskandscale(False)
            values = np.asarray(stored[...], object if stored.dtype is str else None)
            if digest(_bytes(values)) != checksum:
                raise damaged(place, f"the variable {name!r} does not match its checksum")
            variables[name] = Variable(stored.dimensions, values, _attrs(stored))
    return replace(record, variables=variables)


@contextlib.contextmanager
def _opened(place: FsPath) -> Iterator[Any]:
    with place.open() as file:
        if not _SIGNATURE.startswith(file.read(len(_SIGNATURE))):
            raise not_ours(place)
    netcdf = require("netCDF4", "netcdf")
    name, memory = (place.path, None) if place.local else ("saved.nc", place.get())
    try:
        with alone():
            if crashes_netcdf(name if memory is None else memory):
                raise not_ours(place)
            with netcdf.Dataset(name, memory=memory, auto_complex=True) as file:
                yield file
    except (OSError, RuntimeError, UnicodeError, AttributeError) as error:
        raise damaged(place, f"it is cut short or garbled ({error})") from error


def _attrs(holder: Any) -> dict[str, Any]:
    return {name: np.asarray(holder.getncattr(name)).tolist() for name in holder.ncattrs()}


def crashes_netcdf(source: str | bytes) -> bool:
    """Tell whether the netCDF library would crash on an HDF5 file, given its local path or its bytes.

    It does so on a dimension scale with no axis, and on a group that is linked into itself.
    """
    if find_spec("h5py"):
        with require("h5py", "hdf5").File(source if isinstance(source, str) else io.BytesIO(source)) as file:
            return is_hazard(file)
    # With nothing else to look into the file, let the library try it in a process of its own.
    path, contents = (source, b"") if isinstance(source, str) else ("memory.nc", source)
    trial = subprocess.run([sys.executable, "-P", "-c", _TRIAL, path], input=contents, capture_output=True)
    return trial.returncode != 0


def is_hazard(item: Any, above: tuple[Any, ...] = ()) -> bool:
    """Tell the same of an open h5py file, group or dataset. Links are followed, as the library does."""
    if hasattr(item, "values"):
        return item in above or any(is_hazard(member, (*above, item)) for member in item.values())
    # h5py's `is_scale` is stricter about the type of this attribute than the library.
    return not getattr(item, "shape", True) and "DIMENSION_SCALE" in str(item.attrs.get("CLASS"))
