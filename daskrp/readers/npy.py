"""NumPy's .npy files."""

from numpy.lib import format as npy

from daskrp.readers.location import Location
from daskrp.readers.stored import BadFile, Contents, Raw, Stored, c_strides


def recognises(head: bytes) -> bool:
    return head.startswith(npy.MAGIC_PREFIX)


def read(location: Location) -> Contents:
    with location.open() as file:
        major, _ = npy.read_magic(file)
        shape, fortran, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
        offset = file.tell()
    if dtype.hasobject:
        raise BadFile(f"{location} holds Python objects (dtype object), not numbers")
    order = -1 if fortran else 1
    raw = Raw(location, offset, c_strides(shape[::order], dtype.itemsize)[::order], dtype)
    raw.refuse_short_file(shape, location.fs.size(location.path))
    return Contents("npy", {}, {"data": Stored(raw, shape, dtype, fortran=fortran)})
