"""Noticing, as they are read, the chunks for which Zarr returns wrong values without a word.

Blosc decodes a chunk that is cut short from whatever memory follows it. A chunk that is missing, or that lies
past the end of its shard, is read as the fill value. The checks look only at bytes that Zarr asks for anyway.
"""

import collections
import contextlib
import copy
import math
import posixpath
import threading
import uuid
from collections.abc import AsyncIterator
from typing import Any

import numpy as np
from zarr.abc.store import RangeByteRequest
from zarr.codecs import ShardingCodec
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import collect_aiterator, sync
from zarr.storage import StorePath, WrapperStore

from daskrp._core.arrays import Array, first_true
from daskrp._core.warn import warn_from_task
from daskrp.engine.read.direct import blosc_size, direct

_MOST_LISTED = 10_000  # chunks; counting the missing ones among more could take longer than the call

_lock = threading.Lock()
_warned: collections.deque[str] = collections.deque(maxlen=1024)  # the tokens of arrays


class CheckedArray:
    """A Zarr array in all but its reads. It and its pickled copies warn once in each process."""

    def __init__(self, array: Any, token: str | None = None) -> None:
        self._zarr, self._token, self._store = array, token or uuid.uuid4().hex, _CheckedStore(array)
        outer, inner = copy.copy(array), copy.copy(array._async_array)  # to open it anew would be a request
        object.__setattr__(inner, "store_path", StorePath(self._store, array.path))
        object.__setattr__(outer, "_async_array", inner)
        self._outer, self._getitem = outer, direct(array, otherwise=outer.__getitem__)

    def __reduce__(self) -> tuple[Any, ...]:
        return CheckedArray, (self._zarr, self._token)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._outer, name)
        return _Indexer(self, found) if name in ("oindex", "vindex", "blocks") else found

    def __getitem__(self, key: Any) -> Any:
        return self._checked(self._getitem(key))

    def _checked(self, values: Any) -> Any:
        """Return what a read gave, and warn if it missed a chunk."""
        if self._store.has_missed:  # only now, as a warning from Zarr's own thread would not leave a worker
            with _lock:
                if self._token not in _warned:
                    _refuse_unseen(self._zarr)
                    if not _is_piecemeal(self._zarr):
                        _warn_of_missing(self._zarr)
                    _warned.append(self._token)
        return values


class _Indexer:
    def __init__(self, array: CheckedArray, indexer: Any) -> None:
        self._array, self._indexer = array, indexer

    def __getitem__(self, key: Any) -> Any:
        return self._array._checked(self._indexer[key])


class _CheckedStore(WrapperStore[Any]):
    """The store of one array, for reading its chunks."""

    _supports_sync_io = False  # which would go round `get`

    def __init__(self, array: Any) -> None:
        super().__init__(array.store)
        metadata = self._metadata = array.metadata
        codecs = metadata.codecs if metadata.zarr_format == 3 else (*array.filters, *array.compressors)
        self._last_codec, self.has_missed = codecs[-1] if codecs else None, False

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await self._store.get(key, prototype, byte_range)
        self._check(key, found, byte_range)
        return found

    async def get_ranges(self, key: str, byte_ranges: Any, **options: Any) -> AsyncIterator[Any]:
        async for group in self._store.get_ranges(key, byte_ranges, **options):
            for i, found in group:
                self._check(key, found, byte_ranges[i])
            yield group

    def _check(self, key: str, found: Any, byte_range: Any) -> None:
        if found is None:
            self.has_missed = True
        elif not (len(found) and self._is_whole(found, byte_range)):
            raise OSError(f"the chunk {key} of {_name(self._store)} is cut short; write or copy it again")

    def _is_whole(self, found: Any, byte_range: Any) -> bool:
        """Other codecs notice for themselves."""
        if byte_range is not None:  # a part of a shard
            return not isinstance(byte_range, RangeByteRequest) or (
                len(found) >= byte_range.end - byte_range.start
            )
        if isinstance(self._last_codec, ShardingCodec):
            return _is_whole_shard(found, self._last_codec, _chunk_shape(self._metadata))
        if "Blosc" in type(self._last_codec).__name__:
            return blosc_size(found[:16].to_bytes(), len(found)) is not None
        return True


def _is_whole_shard(shard: Any, codec: Any, shape: tuple[int, ...] | None) -> bool:
    """Tell whether a shard holds all that its index lists: an offset and a length for each inner chunk."""
    layout = codec.to_dict()["configuration"]
    serializer, *checksums = layout["index_codecs"]
    if shape is None or serializer["name"] != "bytes" or any(each["name"] != "crc32c" for each in checksums):
        return True
    table = 16 * math.prod(shape) // math.prod(layout["chunk_shape"])
    size = table + 4 * len(checksums)
    if len(shard) < size:
        return False
    start = 0 if layout["index_location"] == "start" else len(shard) - size
    dtype = np.dtype("i8").newbyteorder(serializer["configuration"]["endian"])
    index = np.frombuffer(shard[start : start + table].to_bytes(), dtype).reshape(-1, 2)  # -1 if left out
    return bool(index.min() >= -1 and index.sum(axis=1, dtype=float).max() <= len(shard))


def _chunk_shape(metadata: Any) -> tuple[int, ...] | None:
    """Return the shape of what one key holds, a chunk or a shard, if all are alike."""
    return metadata.chunks if metadata.zarr_format == 2 else getattr(metadata.chunk_grid, "chunk_shape", None)


def _name(store: Any, path: str = "") -> str:
    root = getattr(store, "root", None) or getattr(store, "path", None) or store
    return f"{root}/{path}".rstrip("/")


def _refuse_unseen(array: Any) -> None:
    """To a process that cannot see the store, every chunk is missing, and so is the metadata."""
    own, root = (".zarray", ".zmetadata") if array.metadata.zarr_format == 2 else ("zarr.json", "zarr.json")
    keys = (posixpath.join(array.path, own), root)
    if not any(sync(array.store.get(key, default_buffer_prototype())) is not None for key in keys):
        raise FileNotFoundError(
            f"the Zarr array {_name(array.store, array.path)} is not there; "
            "on a cluster, every worker must see it at the same path"
        )


def _is_piecemeal(array: Any) -> bool:
    """Tell whether this is a coordinate with a chunk for each value, where a time of 0 is often left out."""
    return array.ndim <= 1 and _chunk_shape(array.metadata) in ((), (1,))


def _warn_of_missing(array: Any) -> None:
    """Zarr leaves out chunks that hold only the fill value, so it cannot tell them from lost ones."""
    name, missing = _name(array.store, array.path), _list_missing(array)
    which = f"some chunks of {name} are missing"
    if missing is not None and missing.any():
        if _is_land(array, missing):
            return
        key = array.metadata.encode_chunk_key(first_true(missing))
        which = f"{missing.sum()} of the {missing.size} chunks of {name} are missing, such as {key}"
    warn_from_task(
        f"{which}, and read as {array.fill_value or 0}; "
        "unless they hold only that value, the store is incomplete",
        UserWarning,
    )


def _is_land(array: Any, missing: Array) -> bool:
    """Tell whether the same part of the grid is NaN in each of several chunks of time, the first axis."""
    dims = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or [None]
    is_nan = isinstance(array.fill_value, float | np.floating) and math.isnan(array.fill_value)
    is_fixed = len(missing) > 1 and not missing.all() and bool((missing == missing[0]).all())
    return is_nan and is_fixed and "time" in str(dims[0]).lower()


def _list_missing(array: Any) -> Array | None:
    """Return for each chunk whether it is missing, if a listing can tell."""
    store, shape = array.store, _chunk_shape(array.metadata)
    is_web = "http" in getattr(getattr(store, "fs", None), "protocol", "")  # whose index need not list all
    if shape and store.supports_listing and not is_web:
        grid = [-(-length // step) for length, step in zip(array.shape, shape, strict=True)]
        prefix = posixpath.join(array.path, "")
        with contextlib.suppress(OSError, NotImplementedError):  # listing may be forbidden
            if math.prod(grid) <= _MOST_LISTED and (
                listed := set(collect_aiterator(store.list_prefix(prefix)))
            ):
                keys = map(array.metadata.encode_chunk_key, np.ndindex(*grid))
                return np.reshape([prefix + key not in listed for key in keys], grid)
    return None
