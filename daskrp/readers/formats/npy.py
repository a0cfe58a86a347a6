"""NumPy's .npy files."""

from typing import Any, cast

from numpy.lib import format as npy

from daskrp.readers.location import Location
from daskrp.readers.stored import BadFile, Contents, Raw, Stored, c_strides


def recognises(head: bytes) -> bool:
    return head.startswith(npy.MAGIC_PREFIX)


def read(location: Location) -> Contents:
    with location.open() as file:
        stored = array_in(location, file)
    if stored.dtype.hasobject:
        raise BadFile(f"{location} holds Python objects (dtype object), not numbers")
    cast(Raw, stored.read).refuse_short_file(stored.shape, location.fs.size(location.path))
    return Contents("npy", {}, {"data": stored})


def array_in(location: Location, file: Any, start: int = 0) -> Stored:
    """Return the array whose header an open `file` begins with. That lies `start` bytes into `location`."""
    major, _ = npy.read_magic(file)
    shape, fortran, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
    order = -1 if fortran else 1
    raw = Raw(location, start + file.tell(), c_strides(shape[::order], dtype.itemsize)[::order], dtype)
    return Stored(raw, shape, dtype, fortran=fortran)
