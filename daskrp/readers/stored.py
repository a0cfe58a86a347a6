"""What every reader returns: arrays that are still in their file."""

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from daskrp._core.arrays import Array, spans
from daskrp.readers.location import Location

Box: TypeAlias = tuple[slice, ...]

_SPAN = 2**25  # the most bytes read at once in order to pick a box out of them
_GAP = 2**16  # fewer bytes than this are read sooner than skipped
_STREAM = 2**27  # the most bytes kept at once of what can only be read from its start
_PAIRS = (("real", "imag"), ("r", "i"), ("re", "im"))  # the fields of a complex number


class BadFile(OSError):
    """A file cannot be read. The message names it, and the cause."""


@contextmanager
def reading(location: Location) -> Iterator[None]:
    """Put the file's name on failures, for which each format's library has exceptions of its own."""
    try:
        yield
    except (BadFile, ImportError, MemoryError):
        raise
    except (FileNotFoundError, PermissionError, ConnectionError, TimeoutError) as error:
        raise BadFile(
            f"{location} cannot be read ({error}); on a cluster, every worker must see it at the same path"
        ) from error
    except Exception as error:
        remote = "" if location.local else " cannot be fetched, or"
        raise BadFile(f"{location}{remote} is cut short or damaged: {error}") from error


@dataclass(frozen=True)
class Stored:
    """An array in a file, not yet decoded. `read` must be picklable, as workers call it."""

    read: Callable[[Box], Any]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    dims: tuple[str, ...] | None = None
    attrs: Mapping[Any, Any] = field(default_factory=dict)
    chunks: tuple[int | tuple[int, ...], ...] | None = None  # for each axis one length, or all of them
    fortran: bool = False
    density: float | None = (
        None  # the share of entries that are stored, if `read` gives SciPy's sparse arrays
    )
    is_alias: bool = False  # whether the file has it under another path too

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each axis. One that the file gives twice, as to a covariance, is numbered."""
        dims = self.dims or tuple(f"dim_{axis}" for axis in range(len(self.shape)))
        return tuple(f"{dim}_{axis}" if dim in dims[:axis] else dim for axis, dim in enumerate(dims))

    @property
    def native(self) -> np.dtype[Any]:
        """The dtype of what is read: in this machine's byte order, with pairs as complex numbers."""
        if self.dtype.names in _PAIRS:
            return np.result_type(self.dtype[0], np.complex64)
        return self.dtype.newbyteorder("=") if self.dtype.kind in "biufc" else self.dtype

    @property
    def grain(self) -> tuple[int, ...]:
        """The shape of the largest box that can only be read whole."""
        chunks = zip(self.chunks or (1,) * len(self.shape), self.shape, strict=True)
        return tuple(max(1, min(n, int(np.max(lengths, initial=1)))) for lengths, n in chunks)

    def variable(self, location: Location) -> xr.Variable:
        """Return the array as xarray's backends do: reading only what is sliced, when it is needed."""
        return xr.Variable(self.names, indexing.LazilyIndexedArray(_Array(location, self)), dict(self.attrs))


def held(values: Any, dims: tuple[str, ...] | None, attrs: Mapping[Any, Any] | None = None) -> Stored:
    """Return an array that is in memory as one that can be read."""
    return Stored(partial(operator.getitem, values), values.shape, values.dtype, dims, attrs or {})


def streamed(rows: int, row_bytes: int) -> tuple[int, ...]:
    """Return the chunks of rows that can only be read from the first: each decodes all before it again."""
    return tuple(span.stop - span.start for span in spans(rows, _STREAM // max(row_bytes, 1)))


def chunk_bounds(lengths: int | Sequence[int], index: Array) -> tuple[Array, Array]:
    """Return where the chunk that holds each `index` starts and stops."""
    if isinstance(lengths, Sequence):
        edges = np.cumsum([0, *lengths])
        after = edges.searchsorted(index, "right")
        return edges[after - 1], edges[after]
    starts = index - index % lengths
    return starts, starts + lengths


class Contents(NamedTuple):
    """A file's format, global attributes, and arrays by their path, such as "group/name"."""

    format: str
    attrs: Mapping[Any, Any]
    arrays: Mapping[str, Stored]
    handles: Sequence[Any] = ()  # which may be closed when the arrays are no longer needed
    data: Sequence[str] | None = None  # the arrays that a user may mean, if the format tells
    records: bool = False  # whether the rows stand alone, so that those of several files may share labels


class _Array(BackendArray):
    def __init__(self, location: Location, stored: Stored) -> None:
        self._location, self._stored, self.shape, self.dtype = location, stored, stored.shape, stored.native

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._get)

    def _get(self, key: tuple[Any, ...]) -> Any:
        indexes = [
            np.arange(*part.indices(n)) if isinstance(part, slice) else np.atleast_1d(part) % n
            for part, n in zip(key, self.shape, strict=True)
        ]
        block = self._take(indexes) if all(map(len, indexes)) else np.empty([*map(len, indexes)], self.dtype)
        return block[*(slice(None) if isinstance(part, slice) or np.ndim(part) else 0 for part in key), ...]

    def _take(self, indexes: list[Array]) -> Any:
        """Read boxes around rising `indexes`, since readers know only boxes. Wide gaps are skipped."""
        box = tuple(slice(int(index[0]), int(index[-1]) + 1) for index in indexes)
        extent = [span.stop - span.start for span in box]
        gapped = [axis for axis, index in enumerate(indexes) if len(index) != extent[axis]]
        for axis in gapped:
            starts, stops = chunk_bounds(
                self._stored.chunks[axis] if self._stored.chunks else 1, indexes[axis]
            )
            skipped = (starts[1:] - stops[:-1]) * (math.prod(extent) // extent[axis] * self.dtype.itemsize)
            if len(runs := np.split(indexes[axis], np.flatnonzero(skipped >= _GAP) + 1)) > 1:
                parts = [self._take([*indexes[:axis], run, *indexes[axis + 1 :]]) for run in runs]
                return np.concatenate(parts, axis)
        with reading(self._location):
            block = self._stored.read(box)
            if pair := self.dtype.kind == "c" and self._stored.dtype.names:
                block = block[pair[0]] + 1j * block[pair[1]]
            block = np.asarray(block, self.dtype)
            if list(block.shape) != extent:
                raise BadFile(f"{self._location} has changed since it was opened; open it again")
        for axis in gapped:
            block = block.take(indexes[axis] - box[axis].start, axis)
        return block


@dataclass(frozen=True)
class Raw:
    """Reads an uncompressed array that starts `offset` bytes into a file, with `strides` as in NumPy."""

    location: Location
    offset: int
    strides: tuple[int, ...]
    dtype: np.dtype[Any]

    def __call__(self, box: Box) -> Any:
        shape = tuple(span.stop - span.start for span in box)
        start = self.offset + sum(span.start * stride for span, stride in zip(box, self.strides, strict=True))
        with self.location.open() as file:
            if self._span(shape) == math.prod(shape) * self.dtype.itemsize:  # no gaps, so no need to copy
                return self._read(file, start, shape)
            block = np.empty(shape, self.dtype.newbyteorder("="))
            self._fill(block, file, start)
            return block

    def refuse_short_file(self, shape: tuple[int, ...], size: int | None) -> None:
        """Check the file's `size` before any reading. The netCDF library would read zeros past its end."""
        if size is not None and 0 not in shape and size < (end := self.offset + self._span(shape)):
            raise BadFile(f"{self.location} is cut short: it has {size:,} bytes, and needs at least {end:,}")

    def _span(self, shape: tuple[int, ...]) -> int:
        """Return the bytes from the first entry of a box to the end of its last."""
        last = sum((n - 1) * stride for n, stride in zip(shape, self.strides, strict=True))
        return last + self.dtype.itemsize

    def _read(self, file: Any, start: int, shape: tuple[int, ...]) -> Any:
        file.seek(start)
        return np.ndarray(shape, self.dtype, file.read(self._span(shape)), strides=self.strides)

    def _fill(self, block: Any, file: Any, start: int) -> None:
        """Read the block's span at once, or in halves if it is long, or mostly other data."""
        span = self._span(block.shape)
        if span <= _SPAN and span <= max(2 * block.nbytes, 2**18):
            block[...] = self._read(file, start, block.shape)
            return
        axis = max((axis for axis, n in enumerate(block.shape) if n > 1), key=self.strides.__getitem__)
        first, second = np.array_split(block, 2, axis)
        self._fill(first, file, start)
        self._fill(second, file, start + first.shape[axis] * self.strides[axis])


def c_strides(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """Return the strides of a contiguous array whose last axis runs fastest."""
    return tuple(math.prod(shape[axis + 1 :]) * itemsize for axis in range(len(shape)))
