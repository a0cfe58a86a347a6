"""Local netCDF-4 files, by the netCDF library.

Each read opens its file again. An open file would keep a cache of 16 MB or more for each variable that was
read, so that a long series would fill a worker.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from daskrp._core.extras import require
from daskrp.readers.location import Location
from daskrp.readers.stored import BadFile, Box, Contents, Stored, held
from daskrp.storage.netcdf import alone

_SHORT = 2**12  # a vector up to this length is read while its file is open anyway


def read(location: Location, format: str = "netCDF") -> Contents:
    with _opened(location) as file:
        return Contents(format, vars(file), dict(_arrays(location, file)))


def _arrays(location: Location, group: Any) -> Iterator[tuple[str, Stored]]:
    for name, variable in group.variables.items():
        path, dims, shape = f"{group.path}/{name}".lstrip("/"), variable.dimensions, variable.shape
        dtype = np.dtype(object if type(variable.datatype).__name__ == "VLType" else variable.dtype)
        if len(shape) <= 1 and math.prod(shape) <= _SHORT and dtype.kind in "iuf":
            yield path, held(np.asarray(_values(location, variable, ...)), dims, vars(variable))
        else:
            chunks = tuple(lengths) if isinstance(lengths := variable.chunking(), list) else None
            yield path, Stored(partial(_read_box, location, path), shape, dtype, dims, vars(variable), chunks)
    for inner in group.groups.values():
        yield from _arrays(location, inner)


def _read_box(location: Location, path: str, box: Box) -> Any:
    with _opened(location) as file:
        return _values(location, file[path], box or ...)


def _values(location: Location, variable: Any, box: Any) -> Any:
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    try:
        return variable[box]
    except RuntimeError as error:
        if "undefined filter" not in str(error):
            raise
        raise BadFile(
            f"{location} needs an HDF5 filter for {variable.name!r} that is not installed; "
            "pip install hdf5plugin"
        ) from error


@contextmanager
def _opened(location: Location) -> Iterator[Any]:
    library = require("netCDF4", "netcdf")
    with alone(), library.Dataset(location.path) as file:
        yield file
