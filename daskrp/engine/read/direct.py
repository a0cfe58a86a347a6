"""Reading whole chunks of a local Zarr array without Zarr's copies.

Zarr reads a file into bytes, decodes those into more bytes, and copies them into an array. Bytes get no
huge pages, so much of that time goes on page faults. Here a file is decoded straight into the array.

That is done only where it is plainly the same. All else is left to Zarr, and so is every chunk that is
missing or odd. Classes are known by name: a subclass may read in its own way, and is left alone.
"""

import contextlib
import itertools
import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from daskrp._core.arrays import Array

_ZSTD = {"zarr.codecs.zstd.ZstdCodec", "numcodecs.zstd.Zstd"}
_BLOSC = {"zarr.codecs.blosc.BloscCodec", "numcodecs.blosc.Blosc"}
_PIPELINES = {f"zarr.core.codec_pipeline.{kind}CodecPipeline" for kind in ("Batched", "Fused")}

# What `dask.array.from_zarr` makes of a local path.
_LOCAL_FSSPEC = (
    "zarr.storage._fsspec.FsspecStore",
    "fsspec.implementations.asyn_wrapper.AsyncFileSystemWrapper",
    "fsspec.implementations.local.LocalFileSystem",
)


class _NotPlainError(Exception):
    """The array, the selection or a chunk is not of the kind that is read here."""


def direct(array: Any, otherwise: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Return a function that gives array[key], directly where it can and else by `otherwise(key)`."""
    try:
        compressor, folder = _compressor(array), os.path.join(_root(array.store), array.path)
    except _NotPlainError:
        return otherwise

    def read(key: Any) -> Any:
        # The last two are the codecs', for a damaged chunk. Zarr then finds the same, and says so its way.
        with contextlib.suppress(_NotPlainError, OSError, RuntimeError, ValueError):
            return _read(array, folder, compressor, key)
        return otherwise(key)

    return read


def _class(value: Any) -> str:
    return f"{type(value).__module__}.{type(value).__qualname__}"


def _root(store: Any) -> Any:
    """Return the folder of a store. Raise if it may do more than read local files."""
    if _class(store) == "zarr.storage._local.LocalStore":
        return store.root
    kind, wrapper, local = _LOCAL_FSSPEC
    if _class(store) == kind and _class(store.fs) == wrapper and _class(store.fs.sync_fs) == local:
        return store.fs.sync_fs._strip_protocol(store.path)
    raise _NotPlainError


def _compressor(array: Any) -> str | None:
    """Return the class of an array's compressor. Raise if its files are more than compressed memory."""
    metadata, dtype = array.metadata, array.dtype
    if metadata.zarr_format == 2:
        plain = metadata.order == "C" and not metadata.filters
        compressors = [] if metadata.compressor is None else [metadata.compressor]
    else:
        serializer, *compressors = metadata.codecs
        plain = (
            dtype.kind in "biufc"  # text has no byte order to ask for
            and _class(serializer) == "zarr.codecs.bytes.BytesCodec"
            and (dtype.itemsize == 1 or serializer.to_dict()["configuration"]["endian"] == sys.byteorder)
            and type(metadata.chunk_grid).__name__ in ("RegularChunkGrid", "RegularChunkGridMetadata")
            and not metadata.storage_transformers
        )
    if len(compressors) > 1:
        raise _NotPlainError
    name = _class(compressors[0]) if compressors else None
    # Blosc's own threads share one global context. Zarr turns them off, but a user may turn them on.
    safe_blosc = name in _BLOSC and sys.modules["numcodecs"].blosc.use_threads is False
    if not (
        plain
        and _class(array) == "zarr.core.array.Array"
        and (name is None or name in _ZSTD or safe_blosc)
        and (array.ndim and array.order == "C" and dtype.kind in "iufc" and dtype.isnative)
        and _class(array._async_array.codec_pipeline) in _PIPELINES
        and sys.modules["zarr"].config.get("ndbuffer").endswith(".buffer.cpu.NDBuffer")
    ):
        raise _NotPlainError
    return name


def _read(array: Any, folder: str, compressor: str | None, key: Any) -> Array:
    """Return a box of whole chunks, or raise."""
    chunks = array.chunks
    if type(key) is not tuple or list(map(type, key)) != [slice] * array.ndim:
        raise _NotPlainError
    covers = [_cover(*axis) for axis in zip(key, array.shape, chunks, strict=True)]
    extent, indices, places = zip(*covers, strict=True)
    names = map(array.metadata.encode_chunk_key, itertools.product(*indices))
    paths = [os.path.join(folder, name) for name in names]
    sizes = list(map(os.path.getsize, paths))  # a missing chunk is found before any is decoded
    out, spare = np.empty(extent, array.dtype), None
    for path, size, place in zip(paths, sizes, itertools.product(*places), strict=True):
        target = out[place]
        if target.shape == chunks and target.flags.c_contiguous:
            _decode(compressor, path, size, target)
        else:  # a chunk at the edge is stored at full size
            spare = np.empty(chunks, out.dtype) if spare is None else spare
            _decode(compressor, path, size, spare)
            target[...] = spare[tuple(map(slice, target.shape))]
    return out


def _decode(compressor: str | None, path: str, size: int, chunk: Array) -> None:
    """Fill all of `chunk` from a file, or raise. The codecs do not mind leaving a part unwritten."""
    out = chunk.reshape(-1).view(np.uint8)
    stored = np.empty(size, np.uint8) if compressor else out
    with open(path, "rb") as file:
        if file.readinto(stored.data) != stored.size or file.read(1):
            raise _NotPlainError
    if compressor:
        header, numcodecs = stored[:18].tobytes(), sys.modules["numcodecs"]
        if compressor in _ZSTD:
            codec, declared = numcodecs.zstd, _zstd_size(header)
        else:
            codec, declared = numcodecs.blosc, blosc_size(header, size)
        if declared != out.size:
            raise _NotPlainError
        codec.decompress(stored, out)


def _cover(span: slice, length: int, chunk: int) -> tuple[int, range, list[slice]]:
    """Return the length of a slice of whole chunks, their indices, and where each lies within it."""
    start, stop, step = span.indices(length)
    if step != 1 or start >= stop or start % chunk or (stop % chunk and stop != length):
        raise _NotPlainError
    places = [slice(at, at + chunk) for at in range(0, stop - start, chunk)]
    return stop - start, range(start // chunk, start // chunk + len(places)), places


def _zstd_size(header: bytes) -> int | None:
    """Return the decoded size that a frame declares, to which the decoder holds it (RFC 8878, 3.1.1.1)."""
    if len(header) < 5 or header[:4] != b"\x28\xb5\x2f\xfd":
        return None
    flags = header[4]
    single_segment = flags >> 5 & 1
    start, width = 6 - single_segment + (0, 1, 2, 4)[flags & 3], (single_segment, 2, 4, 8)[flags >> 6]
    if not width:
        return None
    return int.from_bytes(header[start : start + width], "little") + (256 if width == 2 else 0)


def blosc_size(header: bytes, size: int) -> int | None:
    """Return the decoded size that a frame declares, if it is whole. Blosc would read past its end."""
    whole = size >= max(16, int.from_bytes(header[12:16], "little"))
    return int.from_bytes(header[4:8], "little") if whole else None
