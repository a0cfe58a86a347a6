"""Classic netCDF (versions 1, 2 and 5), which is a header and then raw arrays.

The netCDF library reads zeros from such a file if it is cut short, and takes no fsspec URL; SciPy's
reader loads a remote file whole.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from daskrp.readers.location import Location
from daskrp.readers.stored import Contents, Raw, Stored, c_strides

_DTYPES = dict(enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], 1))

_T = TypeVar("_T")


def recognises(head: bytes) -> bool:
    return head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05")


def read(location: Location) -> Contents:
    size = location.fs.size(location.path)
    with location.open() as file:
        header = _Header(file, size)

    # Variables along the unlimited dimension take turns, a record at a time, padded unless there is only one.
    slabs = [math.prod(v.lengths[1:]) * v.dtype.itemsize for v in header.variables.values() if v.has_records]
    record = slabs[0] if len(slabs) == 1 else sum(map(_padded, slabs))
    arrays = {}
    for name, variable in header.variables.items():
        dims, shape, attrs, dtype, offset = variable
        strides = c_strides(shape, dtype.itemsize)
        if variable.has_records:
            shape, strides = (header.records, *shape[1:]), (record, *strides[1:])
        raw = Raw(location, offset, strides, dtype)
        raw.refuse_short_file(shape, size)
        arrays[name] = Stored(raw, shape, dtype, dims, attrs)
    return Contents("netCDF", header.attrs, arrays)


class _Variable(NamedTuple):
    dims: tuple[str, ...]
    lengths: tuple[int, ...]  # 0 for the unlimited dimension
    attrs: dict[str, Any]
    dtype: np.dtype[Any]
    offset: int

    @property
    def has_records(self) -> bool:
        return self.lengths[:1] == (0,)


class _Header:
    """The header, parsed by the grammar in the netCDF User's Guide. Numbers are big-endian."""

    def __init__(self, file: Any, size: int | None) -> None:
        self._file, self._size = file, size or math.inf
        self._version = self._bytes(4)[3]
        self.records = self._count()
        self._dims = list(self._named(self._count).items())
        self.attrs = self._named(self._attribute)
        self.variables = self._named(self._variable)

    def _variable(self) -> _Variable:
        dims = [self._dims[self._count()] for _ in range(self._count())]
        attrs, dtype = self._named(self._attribute), self._dtype()
        self._count()  # its size, which overflows for a large variable
        offset = self._integer(4 if self._version == 1 else 8)
        return _Variable(tuple(dim for dim, _ in dims), tuple(n for _, n in dims), attrs, dtype, offset)

    def _attribute(self) -> Any:
        dtype = self._dtype()
        if dtype.kind == "S":
            return self._text()
        values = np.frombuffer(self._bytes(self._count() * dtype.itemsize), dtype)
        return values[0] if len(values) == 1 else values.astype(dtype.newbyteorder("="))

    def _named(self, item: Callable[[], _T]) -> dict[str, _T]:
        self._bytes(4)  # a tag that says which list this is
        return {self._text(): item() for _ in range(self._count())}

    def _text(self) -> str:
        return self._bytes(self._count()).rstrip(b"\0").decode(errors="replace")

    def _dtype(self) -> np.dtype[Any]:
        return np.dtype(_DTYPES[self._integer(4)])

    def _count(self) -> int:
        return self._integer(8 if self._version == 5 else 4)

    def _integer(self, length: int) -> int:
        return int.from_bytes(self._bytes(length))

    def _bytes(self, length: int) -> bytes:
        if self._file.tell() + length > self._size:
            raise EOFError("it ends within its header")
        found: bytes = self._file.read(_padded(length))
        return found[:length]


def _padded(length: int) -> int:
    return length + -length % 4
