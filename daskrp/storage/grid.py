"""Cutting an array into the regular chunks that are written and checked one at a time."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

_CHUNK_ENTRIES = 2**21


def chunk_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """Keep the last axes whole, and cut the others evenly, since the last chunk is padded."""
    room, chunks = _CHUNK_ENTRIES, []
    for length in reversed(shape):
        chunks.append(-(-length // -(-length // room)) if length else 1)
        room = max(1, room // chunks[-1])
    return tuple(reversed(chunks))


def boxes(shape: Sequence[int], chunks: Sequence[int]) -> Iterator[tuple[tuple[int, ...], tuple[slice, ...]]]:
    """Yield the index of each chunk, and where it lies."""
    for index in np.ndindex(*(-(-length // step) for length, step in zip(shape, chunks, strict=True))):
        ends = zip(index, chunks, shape, strict=True)
        yield index, tuple(slice(i * step, min((i + 1) * step, length)) for i, step, length in ends)


def read_box(values: Any, box: tuple[slice, ...]) -> Any:
    """Return a part of an array of any kind as a NumPy array, also if it has no axes."""
    chunk = np.asarray(values[box] if box else values)
    return chunk.astype(chunk.dtype.newbyteorder("="), copy=False)


def to_bytes(chunk: Any) -> bytes:
    """Return numbers in little-endian C order, and strings as Zarr's vlen-utf8."""
    if chunk.dtype != object:
        return bytes(chunk.astype(chunk.dtype.newbyteorder("<"), copy=False).tobytes())
    items = [item.encode() for item in chunk.flat]
    return b"".join([_count(len(items)), *(_count(len(item)) + item for item in items)])


def from_bytes(data: bytes, dtype: np.dtype[Any], shape: Sequence[int]) -> Any:
    """Undo `to_bytes`."""
    if dtype.kind != "O":
        return np.frombuffer(data, dtype.newbyteorder("<")).reshape(shape)
    items, at = np.empty(math.prod(shape), object), 4
    for i in range(len(items)):
        end = at + 4 + int.from_bytes(data[at : at + 4], "little")
        items[i], at = data[at + 4 : end].decode(), end
    return items.reshape(shape)


def _count(number: int) -> bytes:
    return number.to_bytes(4, "little")
