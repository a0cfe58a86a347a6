"""A record as the files of a Zarr 3 group, wherever they are kept.

Only uncompressed regular chunks are used, so the files are written here rather than by the Zarr library,
which has no checksums across files and takes a missing chunk for zeros.
"""

import itertools
import json
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from daskrp._core.arrays import chunks_met
from daskrp.storage import grid
from daskrp.storage.record import Record, Variable, damaged, digest, not_ours, parse_header

ROOT = "zarr.json"
SPELLINGS = ("default", "v2")  # Zarr's two ways to name a chunk, "c.0.1" and "0.1", which never collide

Listing: TypeAlias = dict[str, tuple[int, str]]  # the size and the checksum of each file


def chunk_files(record: Record, spelling: str) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the bytes of each chunk."""
    for name, (_, values, _) in record.variables.items():
        chunks = grid.chunk_shape(values.shape)
        for index, _, chunk in grid.chunks_of(values):
            if chunk.shape != chunks:
                padding = [(0, full - length) for full, length in zip(chunks, chunk.shape, strict=True)]
                chunk = np.pad(chunk, padding, mode="edge")
            yield _chunk_name(name, index, spelling), grid.to_bytes(chunk)


def array_files(record: Record, spelling: str) -> dict[str, bytes]:
    """Return each array's own metadata. The root repeats it, and readers take it from there."""
    return {f"{name}/{ROOT}": _json(_metadata(var, spelling)) for name, var in record.variables.items()}


def root_file(record: Record, spelling: str, listing: Listing) -> bytes:
    arrays = {name: _metadata(variable, spelling) for name, variable in record.variables.items()}
    document = {
        "attributes": record.attrs,
        "zarr_format": 3,
        "node_type": "group",
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
    }
    table = {"spelling": spelling, "files": listing, "metadata": digest(_json(document))}
    return _json(document | {"attributes": record.header(table)})


def entry(data: bytes) -> tuple[int, str]:
    return len(data), digest(data)


def _json(document: Any) -> bytes:
    return json.dumps(document, allow_nan=False).encode()


def _chunk_name(array: str, index: tuple[int, ...], spelling: str) -> str:
    return f"{array}/" + ".".join(map(str, ("c", *index) if spelling == "default" else index or (0,)))


def _metadata(variable: Variable, spelling: str) -> dict[str, Any]:
    shape, dtype = tuple(map(int, variable.values.shape)), variable.values.dtype
    text = dtype.kind == "O"
    codec = ("vlen-utf8", {}) if text else ("bytes", {"endian": "little"})
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": "string" if text else dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": grid.chunk_shape(shape)}},
        "chunk_key_encoding": {"name": spelling, "configuration": {"separator": "."}},
        "fill_value": {"O": "", "c": [0.0, 0.0], "f": 0.0}.get(dtype.kind, 0),
        "codecs": [{"name": codec[0], "configuration": codec[1]}],
        "dimension_names": variable.dims,
        "attributes": variable.attrs,
    }


def is_ours_cut_short(root: bytes) -> bool:
    return root.startswith(b'{"attributes": {"daskrp_format"') and root.count(b"{") > root.count(b"}")


@dataclass(frozen=True)
class Files:
    """Reads the files that a root lists, and refuses any that differs from its entry."""

    fetch: Callable[[str], bytes]
    listing: Listing
    where: object

    def get(self, name: str) -> bytes:
        try:
            data = self.fetch(name)
        except FileNotFoundError:
            raise self.missing(name) from None
        self.check_size(name, len(data))
        if digest(data) != self.listing[name][1]:
            raise damaged(self.where, f"the file {name!r} does not match its checksum")
        return data

    def missing(self, name: str) -> ValueError:
        return damaged(self.where, f"the {'file' if name.endswith(ROOT) else 'chunk'} {name!r} is missing")

    def check_size(self, name: str, size: int) -> None:
        if size != (expected := self.listing[name][0]):
            how = "cut short" if size < expected else "too long"
            raise damaged(self.where, f"the file {name!r} is {how}, with {size} bytes for {expected}")


def read(root: bytes, fetch: Callable[[str], bytes], where: object) -> tuple[Record, Files]:
    """Return the record of a root file. Its arrays are read, and checked, only when they are sliced."""
    try:
        document = json.loads(root)
    except ValueError:
        raise damaged(where, f"{ROOT} is cut short or garbled") from None
    if not isinstance(document, dict) or not isinstance(document.get("attributes"), dict):
        raise not_ours(where)
    table, record = parse_header(document["attributes"], where)
    if digest(_json(document | {"attributes": record.attrs})) != table["metadata"]:
        raise damaged(where, f"{ROOT} does not match its checksum")
    arrays = document["consolidated_metadata"]["metadata"]
    files = Files(fetch, table["files"], where)
    variables = {
        name: Variable(tuple(meta["dimension_names"]), StoredArray(files, name, meta), meta["attributes"])
        for name, meta in arrays.items()
    }
    return replace(record, variables=variables), files


class StoredArray:
    """An array in its files."""

    def __init__(self, files: Files, name: str, metadata: Mapping[str, Any]) -> None:
        self._files, self._name, self._spelling = files, name, metadata["chunk_key_encoding"]["name"]
        self.shape = tuple(metadata["shape"])
        self.chunks = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        self.dtype = np.dtype(object if metadata["data_type"] == "string" else metadata["data_type"])
        self.ndim, self.nbytes = len(self.shape), math.prod(self.shape) * self.dtype.itemsize

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.asarray(self[(slice(None),) * self.ndim], dtype)

    def __getitem__(self, box: tuple[slice, ...]) -> Any:
        spans = [range(length)[span] for length, span in zip(self.shape, box, strict=True)]
        values = np.empty(tuple(map(len, spans)), self.dtype)
        for met in itertools.product(*map(chunks_met, spans, self.chunks)):
            index, inside, outside = zip(*met, strict=True) if met else ((), (), ())
            data = self._files.get(_chunk_name(self._name, index, self._spelling))
            values[outside] = grid.from_bytes(data, self.dtype, self.chunks)[inside]
        return values
