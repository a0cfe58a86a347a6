"""Choosing variables from files, as lazy arrays whose chunks are made of the files' own."""

import uuid
from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import xarray as xr

from daskrp.engine.plan import Budget
from daskrp.engine.source import Source, largest
from daskrp.labels.labels import Dims
from daskrp.labels.marks import masked_series
from daskrp.labels.view import View
from daskrp.readers.datafile import DataFile
from daskrp.readers.location import Location, expand
from daskrp.readers.series import Part, join
from daskrp.readers.stored import Stored
from daskrp.readers.times import is_named_time, is_time, with_dates
from daskrp.storage.paths import Url

_CHUNK_BYTES = 2**25  # large enough to hide the cost of a task, small beside a worker


class Inputs:
    """The files at some paths, URLs or patterns. Their arrays can be read until `close` is called.

    `stack` is the dimension to join them along. `chunks` has lengths by dimension or axis, with -1 for a
    whole one, and `memory` limits the others. `settings` are the `Settings` of tables.
    """

    def __init__(
        self,
        source: Url | Sequence[Url | Location],
        *,
        stack: str | None = None,
        chunks: Sequence[int] | Mapping[Any, int] | None = None,
        memory: str | None = None,
        mask_invalid: bool = False,
        **settings: Any,
    ) -> None:
        self._stack, self._memory, self._mask_invalid = stack, memory, bool(mask_invalid)
        by_key = chunks if isinstance(chunks, Mapping) else enumerate(chunks or ())
        self._chunks: dict[Any, int] = dict(by_key)
        self.files: list[DataFile] = []
        with ExitStack() as opened:
            for location in expand(source):
                self.files.append(file := DataFile.open(location, **settings))
                opened.callback(file.close)
            self.close = opened.pop_all().close
        self._where = str(self.files[0].location) if len(self.files) == 1 else "the input"

    def are_sketches(self) -> bool:
        """Tell whether the files are saved sketches or stores, and not data."""
        sketches = [file for file in self.files if file.is_sketch]
        if sketches and (others := [file for file in self.files if not file.is_sketch]):
            raise ValueError(
                f"{sketches[0].location} is a sketch, and {others[0].location} is not; give only one kind"
            )
        return bool(sketches)

    def arrays(self, names: Sequence[str] = (), besides: str | None = None) -> dict[str, xr.DataArray]:
        """Return by their paths the variables `names`, or else the only one there is `besides` another."""
        aside = [self._find(besides)] if besides else []
        paths = list(dict.fromkeys(map(self._find, names))) or [p for p in self._choices if p not in aside]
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
        return {path: self._joined(path) for path in paths}

    def weights(self, name: str, x: xr.DataArray) -> xr.DataArray:
        """Read the weights of x from the variable `name`, which all files that have it must agree on."""
        path = self._find(name)
        file, *others = (file for file in self.files if path in file.variables)
        first, *rest = masked_series([each.variables[path] for each in (file, *others)], self._mask_invalid)
        weights: xr.DataArray = first.reset_coords(drop=True)
        for other, theirs in zip(others, rest, strict=True):
            if not weights.variable.equals(theirs.variable):
                raise ValueError(f"the weights {name!r} differ between {file.location} and {other.location}")
        if file.contents.arrays[path].dims is None:  # unnamed axes match from the last, as in NumPy
            return xr.DataArray(weights.values, dims=x.dims[-weights.ndim :])
        return weights

    @property
    def _choices(self) -> list[str]:
        return list(dict.fromkeys(path for file in self.files for path in file.data))

    def _find(self, name: str) -> str:
        if not any(name.lstrip("/") in file.variables for file in self.files):
            raise ValueError(
                f"{self._where} has no variable {name!r}; the choices are: {', '.join(self._choices)}"
            )
        return name.lstrip("/")

    def _joined(self, path: str) -> xr.DataArray:
        """Return a variable as one lazy array, joined from the files that have it."""
        files = [file for file in self.files if path in file.variables]
        nbytes = min(_CHUNK_BYTES, Budget.of(self._memory).nbytes // 16)
        parts = []
        for file, x in zip(files, with_dates(_timed(files, path)), strict=True):
            if not x.ndim or x.dtype.kind not in "biufc":
                raise TypeError(
                    f"{path!r} is not an array of numbers: it has shape {x.shape} and dtype {x.dtype}"
                )
            parts.append(_chunked(x, file.contents.arrays[path], self._lengths(x.dims), nbytes))
        parts = masked_series(parts, self._mask_invalid)
        return join([Part(file.location, x) for file, x in zip(files, parts, strict=True)], self._stack)

    def _lengths(self, dims: tuple[Hashable, ...]) -> dict[int, int]:
        """Return the chunk lengths that are given, by axis."""
        given = self._chunks
        for dim in given:
            if not any(dim in (*x.dims, *range(x.ndim)) for f in self.files for x in f.variables.values()):
                raise ValueError(f"--chunks names the dimension {dim!r}, but the dimensions are {dims}")
        return {axis: given[key] for axis, dim in enumerate(dims) for key in (axis, dim) if key in given}


def as_dataset(arrays: dict[str, xr.DataArray], sample_dims: Dims) -> xr.Dataset:
    """Return variables that have the same samples as one Dataset. Each may keep a grid of its own."""
    first = next(iter(arrays.values()))
    samples = [first.dims[axis] for axis in View.of(first).split(sample_dims, default=1)[0]]
    dataset = xr.Dataset()
    for path, x in arrays.items():
        name = path.replace("/", "_")
        clashing = [
            dim for dim in x.dims if dim in dataset.dims and not x[dim].variable.equals(dataset[dim].variable)
        ]
        if unshared := [dim for dim in samples if dim in clashing or dim not in x.dims]:
            raise ValueError(
                f"the variables {', '.join(arrays)} do not share their samples along {unshared[0]!r}"
            )
        for key, coordinate in x.coords.items():  # such as another two-dimensional latitude
            of_cells = coordinate.dims and not set(coordinate.dims) & set(samples)
            if of_cells and key in dataset.coords and not coordinate.variable.equals(dataset[key].variable):
                clashing += [key, *coordinate.dims]
        x = x.rename({key: f"{key}_{name}" for key in clashing}).rename(name)
        dataset = xr.merge([dataset, x], join="exact", compat="minimal")
    return dataset


def _chunked(x: xr.DataArray, stored: Stored, given: Mapping[int, int], nbytes: int) -> xr.DataArray:
    """Chunk x by the `given` lengths and, on the other axes, by whole stored chunks up to `nbytes`."""
    order = -1 if stored.fortran else 1  # axes grow as they lie in the file, so a chunk lies in few places
    shape = [max(1, min(n, given[axis]) if given.get(axis, -1) > 0 else n) for axis, n in enumerate(x.shape)]
    source = Source(replace(stored, shape=tuple(shape[::order]), dtype=x.dtype))
    whole = tuple(range(x.ndim)[::order][axis] for axis in given)  # as `shape` ends at the given lengths
    lengths = largest(source.tiles(whole, nbytes=nbytes))[::order]
    # A fresh name, as a cluster may still hold chunks of an older file at this path.
    return x.copy(deep=False, data=x.variable.chunk(lengths, name=f"read-{uuid.uuid4().hex}").data)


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
