"""Choosing Dask chunks that are made of a file's own."""

import math
import uuid
from collections.abc import Mapping

import xarray as xr

from daskrp.cli.formats.stored import Stored

CHUNK_BYTES = 2**25  # large enough to hide the cost of a task, small beside a worker


def chunked(x: xr.DataArray, stored: Stored, given: Mapping[int, int], nbytes: int) -> xr.DataArray:
    """Chunk x by the `given` lengths and, on the other axes, by whole stored chunks up to `nbytes`.

    Axes grow in the order in which they lie in the file, so a chunk is read from few places.
    """
    shape = [max(1, n) for n in x.shape]
    lengths = list(map(min, stored.chunks or [1] * x.ndim, shape))
    for axis, length in given.items():
        lengths[axis] = shape[axis] if length == -1 else min(length, shape[axis])
    for axis in range(x.ndim)[:: 1 if stored.fortran else -1]:
        if axis not in given:
            times = max(1, nbytes // (math.prod(lengths) * x.dtype.itemsize))
            lengths[axis] = min(shape[axis], lengths[axis] * times)
    # A fresh name, as a cluster may still hold chunks of an older file at this path.
    return x.copy(deep=False, data=x.variable.chunk(tuple(lengths), name=f"read-{uuid.uuid4().hex}").data)
