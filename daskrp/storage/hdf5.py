"""Keeping from the netCDF library the HDF5 files on which it would end the process.

It does so on a dimension scale with no axis, and on a group that is linked into itself.
"""

import io
import subprocess
import sys
from importlib.util import find_spec
from typing import Any

from daskrp._core.extras import require

_TRIAL = """
import os, sys, netCDF4
try:
    netCDF4.Dataset(sys.argv[1], memory=sys.stdin.buffer.read() or None)
finally:
    os._exit(0)
"""


def crashes_netcdf(source: str | bytes) -> bool:
    """Tell whether the netCDF library would crash on an HDF5 file, given its local path or its bytes."""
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
