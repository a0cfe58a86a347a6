"""Parquet files, and folders of them.

The columns of numbers make the variable "data", and each column of vectors is a variable of its own.
"""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from daskrp._core.arrays import Array, floating
from daskrp._core.extras import require
from daskrp.readers.location import Location, natural_order
from daskrp.readers.stored import BadFile, Box, Contents, Stored, held, streamed

FORMAT = "Parquet"

SUFFIXES = (".parquet", ".parq", ".pq")
_IDENTIFIER = re.compile(r"(?:.*[_ ])?id|index|__\w+__", re.IGNORECASE)
_BATCH_BYTES = 2**22


class _Group(NamedTuple):
    """A row group, whose first row has the number `start` in its file."""

    file: Location
    number: int
    start: int
    rows: int


def recognises(head: bytes) -> bool:
    return head.startswith(b"PAR1") and b"\0" in head


def files_in(folder: Location) -> list[Location]:
    """Return the parts of a table. Names that start with . or _ are the writer's own notes."""
    below = (path.removeprefix(folder.path).lstrip("/") for path in folder.fs.find(folder.path))
    names = [name for name in below if not re.search(r"(?:^|/)[._]", name)]
    named = folder.name.lower().endswith(SUFFIXES)
    return sorted((folder / n for n in names if named or n.lower().endswith(SUFFIXES)), key=natural_order)


def read(location: Location, files: Sequence[Location] = ()) -> Contents:
    """Return the table in a file, or in the `files` of a folder."""
    pa, groups, schemas = require("pyarrow", "parquet"), [], {}
    for file in files or [location]:
        with file.open() as source:
            opened = parquet_file(file, source)
            schemas[file], metadata = opened.schema_arrow, opened.metadata
        rows = [metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)]
        starts = itertools.accumulate(rows, initial=0)
        groups += [
            _Group(file, i, start, n) for i, (start, n) in enumerate(zip(starts, rows, strict=False)) if n
        ]
    types = _column_types(pa, schemas)
    stated = (next(iter(schemas.values())).pandas_metadata or {}).get("index_columns", [])
    index = [name for name in stated if isinstance(name, str) and name in types]
    times = [name for name, kind in types.items() if pa.types.is_timestamp(kind) or pa.types.is_date(kind)]
    if not index and len(times) == 1 and not any(_is_list(pa, kind) for kind in types.values()):
        index = times
    dim = index[0] if len(index) == 1 and not index[0].startswith("__") else "row"
    table, arrays = _Table(tuple(groups)), {}

    numbers, vectors, labels = {}, [], {}
    for name, kind in types.items():
        dtype = _dtype(pa, kind.value_type if _is_list(pa, kind) else kind)  # a category is text
        path = (
            f"{name}_column"
            if name in ("column", "data") and not _is_list(pa, kind)
            else name.replace("/", "_")
        )
        if _is_list(pa, kind):
            if dtype.kind == "f":
                width = getattr(kind, "list_size", None) or table.first_length(name)
                convert = partial(_vectors, width, dtype)
                arrays[path] = table.stored([name], convert, dtype, (dim, f"{path}_dim"), width)
                vectors.append(path)
        elif not pa.types.is_nested(kind):
            if (
                name in index
                or name in times
                or (_IDENTIFIER.fullmatch(name) and not pa.types.is_floating(kind))
            ):
                path = labels[name] = dim if [name] == index else path
                dtype = np.dtype(kind.to_pandas_dtype()) if pa.types.is_integer(kind) else dtype
            elif dtype.kind == "f":
                numbers[name] = dtype
            arrays[path] = table.stored([name], partial(_column, dtype), dtype, (dim,))
    keys = _partition_keys(location, groups)
    arrays |= {name: held(values, (dim,)) for name, values in keys.items() if name not in arrays}
    data = list(vectors)
    if numbers:
        dtype = np.result_type(*numbers.values())
        path = "columns" if "data" in vectors else "data"
        arrays[path] = table.stored(
            [*numbers], partial(_columns, dtype), dtype, (dim, "column"), len(numbers)
        )
        arrays["column"] = held(np.array(list(numbers)), ("column",))
        data += [path] * (not vectors or len(numbers) > 1)
    named = {"coordinates": [*labels.values(), *keys]}
    arrays = {path: replace(each, attrs=named) for path, each in arrays.items()}
    left_out = [name for name in types if name not in numbers and name not in labels]
    attrs = {
        "row_groups": len(groups),
        "columns": list(numbers),
        "labels": list(labels),
        "left_out": left_out,
    }
    return Contents(FORMAT, attrs, arrays, data=data, records=True)


def parquet_file(file: Location, source: Any) -> Any:
    try:  # with a buffer, a row group is not fetched whole
        return require("pyarrow.parquet", "parquet").ParquetFile(source, buffer_size=2**20, pre_buffer=False)
    except ValueError as error:
        raise BadFile(f"{file} is cut short, or is no Parquet file: {error}") from error


def _column_types(pa: Any, schemas: dict[Location, Any]) -> dict[str, Any]:
    """Return the type of each column that holds the values of all files."""
    (first, schema), *others = schemas.items()
    for file, other in others:
        if unshared := sorted(set(schema.names) ^ set(other.names)):
            raise BadFile(f"{first} and {file} are not parts of one table: only one has {unshared[0]!r}")
    try:
        schema = pa.unify_schemas(list(schemas.values()), promote_options="permissive")
    except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
        raise BadFile(f"the columns of {first}, and of the files beside it, do not fit: {error}") from error
    return {column.name: getattr(column.type, "storage_type", column.type) for column in schema}


def _is_list(pa: Any, kind: Any) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def _dtype(pa: Any, kind: Any) -> np.dtype[Any]:
    """Numbers are read as floats, since any may be null."""
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return floating(kind.to_pandas_dtype())
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return np.dtype(f"M8[{getattr(kind, 'unit', 's')}]")
    return np.dtype(float if pa.types.is_decimal(kind) else object)


def _partition_keys(folder: Location, groups: Sequence[_Group]) -> dict[str, Array]:
    """Return the columns that are kept in the names of folders, as in year=2020/part0.parquet."""
    found = [
        dict(re.findall(r"([^/=]+)=([^/]*)(?=/)", g.file.path.removeprefix(folder.path))) for g in groups
    ]
    keys = {}
    for name in found[0] if found else ():
        texts = [unquote(each.get(name, "")) for each in found]
        whole = all(re.fullmatch(r"-?\d{1,18}", text) for text in texts)
        values = np.array(list(map(int, texts))) if whole else np.array(texts, object)
        keys[name] = values.repeat([group.rows for group in groups])
    return keys


@dataclass(frozen=True)
class _Table:
    groups: tuple[_Group, ...]

    def stored(
        self, names: list[str], convert: Callable[..., Array], dtype: Any, dims: tuple[str, ...], *width: int
    ) -> Stored:
        row_bytes = max(1, math.prod(width) * dtype.itemsize)
        rows = tuple(n for group in self.groups for n in streamed(group.rows, row_bytes))
        read = partial(self._read, names, convert, dtype, max(1, _BATCH_BYTES // row_bytes))
        return Stored(read, (sum(rows), *width), dtype, dims, {}, (rows, *width))

    def first_length(self, name: str) -> int:
        """Return the length of the first vector in a column."""
        batches = (batch for group in self.groups for batch in _batches(group, [name], 64))
        return next((len(row) for batch in batches for row in batch[name].to_pylist() if row), 0)

    def _read(
        self, names: list[str], convert: Callable[..., Array], dtype: Any, step: int, box: Box
    ) -> Array:
        rows, *across = box
        if len(names) > 1:  # only those columns are read
            names, across = names[across[0]], [slice(None)]
        block, offset = np.empty([span.stop - span.start for span in box], dtype), 0
        for group in self.groups:
            at, offset = offset, offset + group.rows
            for batch in _batches(group, names, step) if at < rows.stop and offset > rows.start else ():
                low, high = max(at, rows.start), min(at + len(batch), rows.stop)
                if low < high:
                    row = group.start + low - (offset - group.rows)
                    values = convert(batch.slice(low - at, high - low).select(names), group.file, row)
                    block[low - rows.start : high - rows.start] = values[:, *across]
                if (at := at + len(batch)) >= rows.stop:
                    break
        return block


def _batches(group: _Group, names: list[str], step: int) -> Iterator[Any]:
    with group.file.open() as source:
        yield from parquet_file(group.file, source).iter_batches(
            step, [group.number], names, use_threads=False
        )


def _numpy(column: Any, dtype: np.dtype[Any]) -> Array:
    """Return the values, with NaN for nulls, or an empty text."""
    values: Array = column.to_numpy(zero_copy_only=False)
    if column.null_count and values.dtype.kind == "O":
        values = np.where(column.is_null(), "" if dtype.kind == "O" else np.nan, values)
    return values.astype(dtype, copy=False)


def _column(dtype: np.dtype[Any], batch: Any, file: Location, row: int) -> Array:
    if dtype.kind in "iu" and batch.column(0).null_count:
        first = row + int(np.argmax(batch.column(0).is_null()))
        raise BadFile(
            f"{file}, row {first} (from 0): the label {batch.schema.names[0]!r} is null; fill it in"
        )
    return _numpy(batch.column(0), dtype)


def _columns(dtype: np.dtype[Any], batch: Any, file: Location, row: int) -> Array:
    return np.array([_numpy(column, dtype) for column in batch.columns]).T


def _vectors(width: int, dtype: np.dtype[Any], batch: Any, file: Location, row: int) -> Array:
    """Return a column of lists as a matrix. The batch starts at the `row` of its file."""
    column = getattr(batch.column(0), "storage", batch.column(0))
    lengths = column.value_lengths().fill_null(-1).to_numpy()
    if (bad := np.flatnonzero(lengths != width)).size:
        found = (
            "is null" if lengths[bad[0]] < 0 else f"has {lengths[bad[0]]} values, and the first has {width}"
        )
        raise BadFile(
            f"{file}, row {row + bad[0]} (from 0): the vector in {batch.schema.names[0]!r} {found}; "
            "drop such rows, or fill them in"
        )
    return _numpy(column.flatten(), dtype).reshape(-1, width)
