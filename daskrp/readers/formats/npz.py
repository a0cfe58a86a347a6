"""NumPy's .npz archives, and the sparse matrices that SciPy saves in them."""

import math
import zipfile
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from daskrp.readers.formats import npy
from daskrp.readers.location import Location
from daskrp.readers.stored import Box, Contents, Raw, Stored, streamed


def read(location: Location) -> Contents:
    arrays = {}
    with location.open() as file, zipfile.ZipFile(file) as archive:
        for info in archive.infolist():
            with archive.open(info) as member:
                stored = npy.array_in(location, member, file.tell())  # opening it has passed the zip's header
            if info.compress_type != zipfile.ZIP_STORED:
                stored = _compressed(location.zipped(info.filename), stored, info.file_size)
            arrays[info.filename.removesuffix(".npy")] = stored
    if not {"format", "shape", "data"} <= arrays.keys() or arrays["format"].dtype.kind not in "SU":
        return Contents("npz", {}, arrays)
    with location.open() as file, np.load(file) as members:
        shape, data = tuple(members["shape"].tolist()), arrays["data"]
    density = math.prod(data.shape) / max(math.prod(shape), 1)
    matrix = Stored(partial(_read_sparse, location), shape, data.dtype, chunks=shape, density=density)
    return Contents("npz", {}, {"data": matrix})


def _compressed(member: Location, stored: Stored, size: int) -> Stored:
    """Return an array that is read from its `member` of `size` bytes, which ends with it."""
    assert isinstance(stored.read, Raw)
    nbytes = math.prod(stored.shape) * stored.dtype.itemsize
    chunks: list[Any] = list(stored.shape)
    if stored.shape and nbytes:
        slowest = -stored.fortran
        chunks[slowest] = streamed(stored.shape[slowest], nbytes // stored.shape[slowest])
    return replace(
        stored, read=replace(stored.read, location=member, offset=size - nbytes), chunks=tuple(chunks)
    )


def _read_sparse(location: Location, box: Box) -> Any:
    with location.open() as file:
        return scipy.sparse.csr_array(scipy.sparse.load_npz(file))[box]
