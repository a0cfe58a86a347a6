"""What every reader returns: arrays that are still in their file."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from daskrp.cli.location import Location

Box: TypeAlias = tuple[slice, ...]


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
        remote = "" if location.is_local else " cannot be fetched, or"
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


class _Array(BackendArray):
    def __init__(
        self, location: Location, read: Callable[[Box], Any], shape: tuple[int, ...], dtype: np.dtype[Any]
    ) -> None:
        self._location, self._read, self.shape, self.dtype = location, read, shape, dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._get)

    def _get(self, key: tuple[Any, ...]) -> Any:
        """Read the box around `key`, so that readers need not know about steps and single indexes."""
        wanted = [range(n)[part] for part, n in zip(key, self.shape, strict=True)]
        spans = [range(each, each + 1) if isinstance(each, int) else each for each in wanted]
        if all(spans):
            with reading(self._location):
                block = np.asarray(self._read(tuple(slice(s[0], s[-1] + 1) for s in spans)), self.dtype)
        else:
            block = np.empty([s.step * len(s) for s in spans], self.dtype)
        return block[
            (*(0 if isinstance(each, int) else slice(None, None, each.step) for each in wanted), ...)
        ]
