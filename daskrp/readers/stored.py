"""What every reader returns: arrays that are still in their file."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from daskrp.readers.location import Location

Box: TypeAlias = tuple[slice, ...]

_SPAN = 2**25  # the most bytes read at once in order to pick a box out of them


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
    chunks: tuple[int, ...] | None = None
    fortran: bool = False

    def variable(self, location: Location) -> xr.Variable:
        """Return the array as xarray's backends do: reading only what is sliced, when it is needed."""
        dims = self.dims or tuple(f"dim_{axis}" for axis in range(len(self.shape)))
        dtype = self.dtype.newbyteorder("=") if self.dtype.kind in "biufc" else self.dtype
        array = _Array(location, self.read, self.shape, dtype)
        return xr.Variable(dims, indexing.LazilyIndexedArray(array), dict(self.attrs))


class Contents(NamedTuple):
    """A file's format, global attributes, and arrays by their path, such as "group/name"."""

    format: str
    attrs: Mapping[Any, Any]
    arrays: Mapping[str, Stored]
    handles: Sequence[Any] = ()  # to close when the arrays are no longer needed


@dataclass(eq=False, repr=False)
class _Array(BackendArray):
    location: Location
    read: Callable[[Box], Any]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._get)

    def _get(self, key: tuple[Any, ...]) -> Any:
        """Read the box around `key`, so that readers need not know about steps and single indexes."""
        wanted = [range(n)[part] for part, n in zip(key, self.shape, strict=True)]
        spans = [range(each, each + 1) if isinstance(each, int) else each for each in wanted]
        if all(spans):
            with reading(self.location):
                block = np.asarray(self.read(tuple(slice(s[0], s[-1] + 1) for s in spans)), self.dtype)
        else:
            block = np.empty([s.step * len(s) for s in spans], self.dtype)
        steps = (0 if isinstance(each, int) else slice(None, None, each.step) for each in wanted)
        return block[*steps, ...]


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
