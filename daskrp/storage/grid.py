"""Cutting an array into the regular chunks that are written and checked one at a time."""

import itertools
import math
import struct
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, spans

_CHUNK_ENTRIES = 2**21


def chunk_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """Keep the last axes whole, and cut the others evenly, since the last chunk is padded."""
    room, chunks = _CHUNK_ENTRIES, []
    for length in reversed(shape):
        chunks.append(-(-length // -(-length // room)) if length else 1)
        room = max(1, room // chunks[-1])
    return tuple(reversed(chunks))


def chunks_of(values: Any) -> Iterator[tuple[tuple[int, ...], tuple[slice, ...], Array]]:
    """Yield the index, the box and the entries of each chunk. A lazy array is read a chunk at a time."""
    cuts = [list(spans(*sizes)) for sizes in zip(values.shape, chunk_shape(values.shape), strict=True)]
    for index, box in zip(np.ndindex(*map(len, cuts)), itertools.product(*cuts), strict=True):
        chunk = np.asarray(values[box] if box else values)
        yield index, box, chunk.astype(chunk.dtype.newbyteorder("="), copy=False)


def to_bytes(chunk: Any) -> bytes:
    """Return numbers in little-endian C order, and strings as Zarr's vlen-utf8."""
    if chunk.dtype != object:
        return bytes(chunk.astype(chunk.dtype.newbyteorder("<"), copy=False).tobytes())
    items = [item.encode() for item in chunk.flat]
    return struct.pack("<I", len(items)) + b"".join(struct.pack("<I", len(item)) + item for item in items)


def from_bytes(data: bytes, dtype: np.dtype[Any], shape: Sequence[int]) -> Any:
    """Undo `to_bytes`."""
    if dtype.kind != "O":
        return np.frombuffer(data, dtype.newbyteorder("<")).reshape(shape)
    items, at = np.empty(math.prod(shape), object), 4
    for i in range(len(items)):
        end = at + 4 + int.from_bytes(data[at : at + 4], "little")
        items[i], at = data[at + 4 : end].decode(), end
    return items.reshape(shape)
