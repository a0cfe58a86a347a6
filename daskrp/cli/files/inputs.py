"""The inputs of a command, and choosing variables from them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from daskrp.cli.files.chunks import CHUNK_BYTES, chunked
from daskrp.cli.files.datafile import DataFile
from daskrp.cli.files.series import Part, join
from daskrp.cli.files.times import is_named_time, is_time, with_dates
from daskrp.cli.parameters import PerAxis
from daskrp.engine.plan import Budget
from daskrp.labels.marks import masked_series


@dataclass(frozen=True)
class Inputs:
    """Data files, and how to chunk and join them."""

    files: Sequence[DataFile]
    chunks: PerAxis | None = None
    memory: str | None = None
    stack: str | None = None
    mask_invalid: bool = False

    @property
    def choices(self) -> list[str]:
        """The data variables of all files."""
        return list(dict.fromkeys(path for file in self.files for path in file.data))

    def choose(self, names: Sequence[str], besides: str | None = None) -> list[str]:
        """Return the paths of the variables `names`, or else of the only one there is `besides` another."""
        aside = [self.find(besides)] if besides else []
        paths = list(dict.fromkeys(map(self.find, names))) or [p for p in self.choices if p not in aside]
        if sketch := next((file for file in self.files if file.is_sketch), None):
            raise ValueError(f"{sketch.location} is a sketch, not data; give it to merge, svd, pca or tucker")
        if not paths:
            held = ", ".join(f"{path} ({x.dtype})" for path, x in self.files[0].variables.items())
            raise ValueError(f"{self._where} holds no array of numbers" + (held and f", only {held}"))
        if not names and len(paths) > 1:
            raise ValueError(f"{self._where} holds several variables; choose with --var: {', '.join(paths)}")
        for file in self.files:
            if not any(path in file.variables for path in paths + aside):
                raise ValueError(
                    f"{file.location} has no variable {' or '.join(map(repr, paths))}; leave that file out"
                )
        return paths

    def find(self, name: str) -> str:
        """Return the path of the variable `name`."""
        if not any(name.lstrip("/") in file.variables for file in self.files):
            raise ValueError(
                f"{self._where} has no variable {name!r}; the choices are: {', '.join(self.choices)}"
            )
        return name.lstrip("/")

    def array(self, path: str) -> xr.DataArray:
        """Return a variable as one lazy array, joined from the files that have it."""
        files = [file for file in self.files if path in file.variables]
        nbytes = min(CHUNK_BYTES, Budget.of(self.memory).nbytes // 16)
        parts = []
        for file, x in zip(files, with_dates(_timed(files, path)), strict=True):
            stored = file.contents.arrays[path]
            if not x.ndim or x.dtype.kind not in "biufc":
                raise TypeError(
                    f"{path!r} is not an array of numbers: it has shape {x.shape} and dtype {x.dtype}"
                )
            parts.append(chunked(x, stored, self._lengths(x.dims), nbytes))
        parts = masked_series(parts, self.mask_invalid)
        return join([Part(file.location, x) for file, x in zip(files, parts, strict=True)], self.stack)

    def _lengths(self, dims: tuple[Hashable, ...]) -> Mapping[int, int]:
        if self.chunks is None:
            return {}
        by_name: Mapping[Any, int] = (
            self.chunks if isinstance(self.chunks, Mapping) else dict(enumerate(self.chunks))
        )
        known = {
            dim for file in self.files for x in file.variables.values() for dim in (*x.dims, *range(x.ndim))
        }
        if unknown := [dim for dim in by_name if dim not in known]:
            raise ValueError(f"--chunks names the dimension {unknown[0]!r}, but the dimensions are {dims}")
        return {axis: by_name[key] for axis, dim in enumerate(dims) for key in (axis, dim) if key in by_name}

    @property
    def _where(self) -> str:
        return str(self.files[0].location) if len(self.files) == 1 else "the input"


def _timed(files: Sequence[DataFile], path: str) -> list[xr.DataArray]:
    """Return each file's variable. Fields that name no time get the one beside them, if that moves."""
    arrays = [file.variables[path] for file in files]
    first = arrays[0]
    timed = any(is_time(first[name].variable) or is_named_time(name) for name in (*first.coords, *first.dims))
    if timed or len(files) == 1 or any(x.shape != first.shape for x in arrays):
        return arrays
    beside = [file.lone_times(path) for file in files]
    moving = [
        name
        for name, time in beside[0].items()
        if name not in first.dims and all(name in times for times in beside)
        if not all(time.identical(times[name]) for times in beside)
    ]
    return [
        x.assign_coords({name: times[name] for name in moving})
        for x, times in zip(arrays, beside, strict=True)
    ]
