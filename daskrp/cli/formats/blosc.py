"""Noticing that a Blosc chunk is cut short. The codec does not look, and returns whatever memory follows."""

from typing import Any

import zarr
from zarr.storage import WrapperStore


def guarded(array: Any) -> Any:
    """Return the Zarr array such that reading a short chunk raises, if its chunks are Blosc frames."""
    if array.shards or not array.compressors or "Blosc" not in type(array.compressors[-1]).__name__:
        return array
    store = _Checked(array.store)
    return zarr.open_array(store, path=array.path, zarr_format=array.metadata.zarr_format, mode="r")


class _Checked(WrapperStore[Any]):
    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await super().get(key, prototype, byte_range)
        if found is not None and key[-1].isdigit():  # a chunk, and not metadata
            declared = int.from_bytes(found[12:16].to_bytes(), "little")
            if len(found) < max(16, declared):
                raise EOFError(f"the chunk {key} has only {len(found):,} bytes")
        return found
