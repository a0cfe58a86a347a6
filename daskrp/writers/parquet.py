"""Writing projected samples to Parquet, as a column of vectors beside what the input says of each."""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from daskrp._core.arrays import Array, spans
from daskrp._core.extras import require
from daskrp.labels.labels import unused
from daskrp.readers.location import Location
from daskrp.readers.rows import Batch, Rows
from daskrp.writers.arrays import batches

GROUP_BYTES = 2**25  # of a row group, which its writer and most readers hold whole
_LABELS_AT_ONCE = 2**16


def write_table(
    y: xr.DataArray,
    rows: Rows | None,
    target: Location,
    attrs: Mapping[str, Any],
    group_bytes: int = GROUP_BYTES,
) -> None:
    """Write a row for each sample of y, with the other columns of its Parquet `rows`, or else its labels."""
    if y.dtype.kind == "c":
        raise TypeError("Parquet has no complex numbers; end the output's name in .zarr or .nc")
    pa, pq = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    y, k = y if y.ndim > 1 else y.expand_dims("row"), y.shape[-1]
    most = max(1, group_bytes // (k * y.dtype.itemsize))
    others, parts = (rows.others, rows.batches(most)) if rows else _labels(pa, y, min(most, _LABELS_AT_ONCE))
    # The vectors take the place of the first column that they are made of.
    at = rows.schema.names.index(rows.replaced[0]) if rows else len(others)
    field = pa.field(unused(str(y.name), others.names), pa.list_(pa.from_numpy_dtype(y.dtype), k))
    schema = others.insert(at, field).with_metadata((others.metadata or {}) | {"daskrp": json.dumps(attrs)})
    vectors = _Vectors(values.reshape(-1, k) for _, values in batches(y, group_bytes, whole_rows=True))

    def tables() -> Iterator[Any]:
        for length, columns in (part for part in parts if part.length):
            column = pa.FixedSizeListArray.from_arrays(pa.array(vectors.take(length).ravel()), k)
            yield pa.Table.from_arrays([*columns[:at], column, *columns[at:]], schema=schema)

    # No value of a projection comes twice, so a dictionary of them would only take time.
    with target.draft() as path, pq.ParquetWriter(path, schema, use_dictionary=others.names) as file:
        for group in _grouped(tables(), group_bytes):
            file.write_table(pa.concat_tables(group), row_group_size=sum(map(len, group)))


class _Vectors:
    """The rows of some matrices, of which any number can be taken at a time."""

    def __init__(self, matrices: Iterator[Array]) -> None:
        self._matrices, self._left = matrices, np.empty(0)

    def take(self, count: int) -> Array:
        parts = []
        while count:
            matrix = self._left if len(self._left) else next(self._matrices)
            parts.append(matrix[:count])
            self._left, count = matrix[count:], count - len(parts[-1])
        return np.concatenate(parts)


def _grouped(tables: Iterable[Any], nbytes: int) -> Iterator[list[Any]]:
    group, size = list[Any](), 0
    for table in tables:
        group.append(table)
        if (size := size + table.nbytes) >= nbytes:
            yield group
            group, size = [], 0
    if group:
        yield group


def _labels(pa: Any, y: xr.DataArray, most: int) -> tuple[Any, Iterator[Batch]]:
    """Return the coordinates of the samples as columns, in C order: their schema, and batches of them."""
    samples = y.isel(component=0, drop=True)
    dims = samples.dims if samples.ndim > 1 else ()  # numbered, if need be, to say which sample a row is
    coords = {str(name): samples[name].variable for name in (*dims, *samples.coords)}
    values = {name: _arrow(pa, each.values.ravel()) for name, each in coords.items()}
    places = [
        xr.Variable(each.dims, np.arange(each.size).reshape(each.shape)).set_dims(samples.sizes).data
        for each in coords.values()
    ]

    def batch(span: slice) -> Batch:
        columns = [each.take(where.flat[span]) for each, where in zip(values.values(), places, strict=True)]
        return Batch(span.stop - span.start, columns)

    return pa.schema({name: each.type for name, each in values.items()}), map(
        batch, spans(samples.size, most)
    )


def _arrow(pa: Any, values: Array) -> Any:
    """Objects that Arrow has no type for, such as the dates of a model's calendar, become text."""
    if values.dtype.kind == "O":
        return pa.array(list(map(str, values)), pa.string())
    return pa.array(values.astype(values.dtype.newbyteorder("=")))
