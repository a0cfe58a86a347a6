"""The columns of Parquet files beside those that are an array, as they are stored, for an output to carry."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import Array
from daskrp._core.extras import require
from daskrp.readers.datafile import DataFile
from daskrp.readers.formats import parquet
from daskrp.readers.location import Location
from daskrp.readers.stored import BadFile, reading

_BATCH_BYTES = 2**22
_BATCH_ROWS = 2**13  # a text that repeats is stored once, so the stored size may say too little


class Batch(NamedTuple):
    length: int
    columns: list[Any]  # of Arrow; there may be none


@dataclass(frozen=True)
class Rows:
    """The rows of `tables`, one after another, or those at the rising `positions`."""

    tables: Sequence[DataFile]
    used: Sequence[str]  # the columns that are the array, by their names as variables
    positions: Array | None

    @cached_property
    def schema(self) -> Any:
        """That of all columns and the keys in folders' names, in types that hold every file's values."""
        pa, schemas = require("pyarrow", "parquet"), []
        for table in self.tables:
            for file in _files(table):
                with file.open() as source:
                    schemas.append(parquet.parquet_file(file, source).schema_arrow)
            schemas.append(_keys(table, schemas[-1], 0, 1).schema)
        try:
            schema = pa.unify_schemas(schemas, promote_options="permissive")
        except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
            raise BadFile(f"the columns of the inputs do not fit into one table: {error}") from error
        everywhere = set.intersection(*(set(each.names) for each in schemas if self._used_in(each)))
        fields = [field if field.name in everywhere else field.with_nullable(True) for field in schema]
        return pa.schema(fields, schema.metadata)

    @cached_property
    def replaced(self) -> list[str]:
        """The names that the `used` columns have in the files."""
        return self._used_in(self.schema)

    @property
    def others(self) -> Any:
        """The schema of the columns that are not used."""
        fields = [field for field in self.schema if field.name not in self.replaced]
        return require("pyarrow", "parquet").schema(fields, self._metadata())

    def batches(self, most: int) -> Iterator[Batch]:
        """Yield the other columns, at most so many rows at a time, and a few megabytes."""
        pa, schema, start = require("pyarrow", "parquet"), self.others, 0
        for table in self.tables:
            first = start
            for stored, batch in _batches(table, schema.names, most):
                keys, count = _keys(table, stored, start - first, len(batch)), len(batch)
                found = {name: part[name] for part in (batch, keys) for name in part.schema.names}
                columns = [found.get(f.name, pa.nulls(count, f.type)).cast(f.type) for f in schema]
                if self.positions is None:
                    yield Batch(count, columns)
                else:
                    kept = self.positions[slice(*self.positions.searchsorted([start, start + count]))] - start
                    yield Batch(len(kept), [column.take(kept) for column in columns])
                start += count

    def _used_in(self, schema: Any) -> list[str]:
        return [name for name in schema.names if name in self.used or name.replace("/", "_") in self.used]

    def _metadata(self) -> dict[bytes, Any]:
        """Keep what tells pandas and GeoPandas of index and dtypes. The rest may describe the vectors."""
        kept = {key: value for key, value in (self.schema.metadata or {}).items() if key == b"geo"}
        if pandas := self.schema.pandas_metadata:
            pandas["columns"] = [c for c in pandas["columns"] if c["field_name"] not in self.replaced]
            kept[b"pandas"] = json.dumps(pandas)
        return kept


def _files(table: DataFile) -> list[Location]:
    return [table.location] if table.location.is_file() else parquet.files_in(table.location)


def _batches(table: DataFile, names: Sequence[str], most: int) -> Iterator[tuple[Any, Any]]:
    """Yield each batch of those columns, after the schema of its file."""
    for file in _files(table):
        with reading(file), file.open() as source:
            opened = parquet.parquet_file(file, source)
            own = [name for name in opened.schema_arrow.names if name in names]
            for number in range(opened.num_row_groups):
                group = opened.metadata.row_group(number)
                columns = map(group.column, range(group.num_columns))
                nbytes = sum(
                    c.total_uncompressed_size for c in columns if c.path_in_schema.startswith(tuple(own))
                )
                step = max(1, min(most, _BATCH_ROWS, _BATCH_BYTES * group.num_rows // (nbytes + 1)))
                for batch in opened.iter_batches(step, [number], own, use_threads=False):
                    yield opened.schema_arrow, batch


def _keys(table: DataFile, stored: Any, start: int, count: int) -> Any:
    """Return some rows of the columns that are in the names of folders, and not `stored` in the files."""
    arrays = table.contents.arrays
    coordinates = next(iter(arrays.values())).attrs["coordinates"][len(table.contents.attrs["labels"]) :]
    box, names = (slice(start, start + count),), [name for name in coordinates if name not in stored.names]
    return require("pyarrow", "parquet").table({name: np.asarray(arrays[name].read(box)) for name in names})
