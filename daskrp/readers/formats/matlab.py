"""MATLAB's files up to version 7, whose variables SciPy can only read whole. Version 7.3 is HDF5."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from daskrp.readers.location import Location
from daskrp.readers.stored import Box, Contents, Stored


def recognises(head: bytes) -> bool:
    return head.startswith(b"MATLAB 5.0 MAT-file")


def read(location: Location) -> Contents:
    with location.open() as file:
        names = [name for name, _, _ in scipy.io.whosmat(file) if not name.startswith("__")]
    arrays = {}
    for name in names:  # only its values tell whether a variable is complex, or what a struct holds
        for path, x in _load(location, name):
            density = x.nnz / max(math.prod(x.shape), 1) if scipy.sparse.issparse(x) else None
            read = partial(_read_box, location, path)
            arrays[path] = Stored(read, x.shape, x.dtype, chunks=x.shape, density=density)
    return Contents("MATLAB", {}, arrays)


def _read_box(location: Location, path: str, box: Box) -> Any:
    return dict(_load(location, path.partition("/")[0]))[path][box]


def _load(location: Location, name: str) -> Iterator[tuple[str, Any]]:
    with location.open() as file:
        return _arrays(name, scipy.io.loadmat(file, variable_names=[name])[name])


def _arrays(path: str, x: Any) -> Iterator[tuple[str, Any]]:
    """Yield an array, or the fields of a struct. MATLAB gives even vectors and scalars two axes."""
    if scipy.sparse.issparse(x):
        yield path, scipy.sparse.csr_array(x)
    elif x.dtype.names and x.size == 1:
        for name in x.dtype.names:
            yield from _arrays(f"{path}/{name}", x.flat[0][name])
    else:
        yield path, np.squeeze(x) if x.ndim == 2 else np.asarray(x)
