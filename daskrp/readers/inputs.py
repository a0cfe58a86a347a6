"""Choosing variables from files, as lazy arrays whose chunks are made of the files' own."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, TypeAlias

import xarray as xr

from daskrp._core.warn import warn
from daskrp.engine.plan import Budget
from daskrp.engine.progress import OPENING, Tally
from daskrp.labels.labels import Dims
from daskrp.labels.stored.marks import unmarked
from daskrp.labels.view import View
from daskrp.readers.chunking import lazy_array
from daskrp.readers.datafile import DataFile, Field
from daskrp.readers.formats import parquet
from daskrp.readers.location import Location, expand
from daskrp.readers.rows import Rows
from daskrp.readers.selection import Selection, refuse_unused
from daskrp.readers.series import Series, join
from daskrp.readers.times import is_named_time, is_time, with_dates
from daskrp.storage.paths import Url

Chunks: TypeAlias = int | Sequence[int] | Mapping[Any, int]

_CHUNK_BYTES = 2**25  # large enough to hide the cost of a task, small beside a worker
_MANY = 20  # files, from which their opening is shown


class Inputs:
    """The files at some paths, URLs or patterns, for `daskrp.open` and the command.

    The arguments are those of `daskrp.open`, and `memory` limits the chunks that are not given. The arrays
    can be read unless `close` has been called.
    """

    def __init__(
        self,
        source: Url | Iterable[Url | Location],
        *,
        select: Mapping[Any, Any] | None = None,
        stack: str | None = None,
        chunks: Chunks | None = None,
        memory: str | None = None,
        mask_invalid: bool = False,
        **settings: Any,
    ) -> None:
        if not isinstance(select, Mapping | None):
            raise TypeError(f"select must be a dict, as in {{'lat': slice(-30, 30)}}, not {select!r}")
        self._select, self._stack, self._chunks = select or {}, stack, _checked(chunks)
        self._memory, self._mask_invalid = memory, bool(mask_invalid)
        self._selections: dict[str, Selection] = {}
        self._joined: dict[str, Series] = {}
        self.files: list[DataFile] = []
        locations = expand(source)
        tally = Tally.start(OPENING, "files", range(len(locations))) if len(locations) >= _MANY else None
        with ExitStack() as opened:
            for number, location in enumerate(locations):
                self.files.append(file := DataFile.open(location, **settings))
                opened.callback(file.close)
                if tally:
                    tally.count(number)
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

    def arrays(self, names: Sequence[str] = (), besides: Sequence[str] = ()) -> dict[str, xr.DataArray]:
        """Return by their paths the variables `names`, or else the only one there is `besides` others."""
        aside = list(map(self._find, besides))
        paths = list(dict.fromkeys(map(self._find, names))) or [p for p in self._choices if p not in aside]
        if sketch := next((file for file in self.files if file.is_sketch), None):
            raise ValueError(f"{sketch.location} is a sketch, not data; give it to merge, svd, pca or tucker")
        if not paths:
            arrays = self.files[0].contents.arrays
            held = ", ".join(f"{path} ({stored.dtype})" for path, stored in arrays.items())
            raise ValueError(f"{self._where} holds no array of numbers" + (held and f", only {held}"))
        if not names and len(paths) > 1:
            raise ValueError(
                f"{self._where} holds several variables; choose with variable=: {', '.join(paths)}"
            )
        for file in self.files:
            if not any(path in file for path in paths + aside):
                raise ValueError(
                    f"{file.location} has no variable {' or '.join(map(repr, paths))}; leave that file out"
                )
        series = {path: self._series(path) for path in paths}
        self._joined = series
        self._selections = {path: Selection.of(self._select, s.sizes, s.coords) for path, s in series.items()}
        refuse_unused(self._select, self._selections.values())
        self._refuse_unknown_chunks(dict.fromkeys(dim for each in series.values() for dim in each.sizes))
        self._warn_of_pitfalls(paths)
        return {path: self._lazy(each, self._selections[path], self._chunks) for path, each in series.items()}

    def parquet_rows(self, dims: Sequence[Hashable]) -> Rows | None:
        """Return the rows of Parquet that the first of the `arrays` has along `dims`, if it has."""
        path, series = next(iter(self._joined.items()))
        tables = all(file.contents.format == parquet.FORMAT for file in self.files)
        if not tables or len(series.sizes) != 2 or list(dims) != list(series.sizes)[:1]:
            return None
        files = {file.location: file for file in self.files}
        positions, used = self._selections[path].positions, [path]
        if "column" in series.sizes:
            used = series.coords["column"].values[positions.get("column", ...)].tolist()
        return Rows([files[part.location] for part in series.parts], used, positions.get(dims[0]))

    def has(self, name: str) -> bool:
        return any(name.lstrip("/") in file for file in self.files)

    def beside(self, name: str) -> xr.DataArray:
        """Return a variable that goes with the `arrays`, under as much of the selection as concerns it."""
        series = self._series(self._find(name))
        return self._lazy(series, Selection.of(self._select, series.sizes, series.coords), {})

    def weights(self, name: str) -> xr.DataArray:
        """Read the variable `name` as weights of the first of the `arrays`. All files must agree on it."""
        path, of_data = self._find(name), next(iter(self._selections.values()))
        fields = [file.field(path) for file in self.files if path in file]
        alone = (join([each]) for each in fields)
        read = (
            self._lazy(s, Selection(s.sizes, s.coords), {}).compute(scheduler="synchronous") for s in alone
        )
        weights: xr.DataArray = next(read).reset_coords(drop=True)
        for other, theirs in zip(fields[1:], read, strict=True):
            if not weights.variable.equals(theirs.variable):
                raise ValueError(
                    f"the weights {name!r} differ between {fields[0].location} and {other.location}"
                )
        if fields[0].stored.dims is None:  # unnamed axes match from the last, as in NumPy
            weights = xr.DataArray(weights.values, dims=list(of_data.sizes)[-weights.ndim :])
        return of_data.of_companion(weights)

    @property
    def _choices(self) -> list[str]:
        return list(dict.fromkeys(path for file in self.files for path in file.data))

    def _find(self, name: str) -> str:
        if not self.has(name):
            fields = (path for path, each in self.files[0].contents.arrays.items() if len(each.shape) > 1)
            choices = fields if self.files[0].contents.records else self._choices
            raise ValueError(f"{self._where} has no variable {name!r}; the choices are: {', '.join(choices)}")
        return name.lstrip("/")

    def _series(self, path: str) -> Series:
        """Return a variable, joined from the files that have it."""
        fields = _timed([file for file in self.files if path in file], path, list(self._select))
        for x in (each.variable for each in fields):
            if not x.ndim or x.dtype.kind not in "biufc":
                raise TypeError(
                    f"{path!r} is not an array of numbers: it has shape {x.shape} and dtype {x.dtype}"
                )
        dated = with_dates([each.coords for each in fields])
        return join([replace(each, coords=c) for each, c in zip(fields, dated, strict=True)], self._stack)

    def _lazy(self, series: Series, selection: Selection, chunks: int | Mapping[Any, int]) -> xr.DataArray:
        first = series.parts[0]
        if isinstance(chunks, Mapping):  # numbers count the axes of a file, without one that stacking adds
            keys = [*enumerate(first.variable.dims), *((dim, dim) for dim in series.sizes)]
            given = {dim: chunks[key] for key, dim in keys if key in chunks}
        else:
            given = dict.fromkeys(series.sizes, chunks)
        nbytes = min(_CHUNK_BYTES, Budget.of(self._memory).nbytes // 16)
        data = lazy_array(series, selection.positions, given, nbytes, self._mask_invalid)
        return selection.labelled(data, first.name, unmarked(first.variable.attrs))

    def _refuse_unknown_chunks(self, dims: Collection[Hashable]) -> None:
        """A length may also be meant for a variable that is not read."""
        for key in self._chunks.keys() - dims if isinstance(self._chunks, Mapping) else ():
            arrays = (stored for file in self.files for stored in file.contents.arrays.values())
            if not any(key in (*stored.names, *range(len(stored.shape))) for stored in arrays):
                raise ValueError(f"chunks= names the dimension {key!r}, but the dimensions are {tuple(dims)}")

    def _warn_of_pitfalls(self, paths: Sequence[str]) -> None:
        if any(
            each.sizes.get("expver", 1) > 1 and "expver" not in each.used
            for each in self._selections.values()
        ):
            warn(
                f"{self._where} has an axis 'expver', as ERA5 does where final and preliminary data meet, "
                "and each step fills only one slot of it. Merge them with x.max('expver'), or select one"
            )
        contents = self.files[0].contents
        if contents.format == parquet.FORMAT and "data" in paths and contents.attrs["left_out"]:
            warn(
                f"{self._where}: left out, as no numbers: {', '.join(map(repr, contents.attrs['left_out']))}"
            )


def _checked(chunks: Any) -> int | Mapping[Any, int]:
    """Return one length for all axes, or lengths by dimension or axis."""
    if isinstance(chunks, Sequence) and not isinstance(chunks, str):
        chunks = dict(enumerate(chunks))
    lengths = chunks if isinstance(chunks, Mapping) else {None: chunks}
    lengths = {key: n for key, n in lengths.items() if n not in (None, "auto")}
    if not all(hasattr(n, "__index__") and (n > 0 or n == -1) for n in lengths.values()):
        raise ValueError(
            f"chunks must be lengths from 1 up, or -1 for all, as in {{'time': 100}}, not {chunks!r}"
        )
    return int(lengths[None]) if None in lengths else {key: int(n) for key, n in lengths.items()}


def as_dataset(arrays: dict[str, xr.DataArray], sample_dims: Dims) -> xr.Dataset:
    """Return variables that must all have the same samples as one Dataset."""
    first = next(iter(arrays.values()))
    samples = [first.dims[axis] for axis in View.of(first).split(sample_dims, default=1)[0]]
    for dim in (dim for dim in samples for x in arrays.values() if dim not in x.dims):
        raise _unshared(arrays, dim)
    return merged(arrays, samples)


def merged(arrays: dict[str, xr.DataArray], samples: Sequence[Hashable]) -> xr.Dataset:
    """Return one Dataset. The variables must agree on the `samples`, and may each have a grid of its own."""
    dataset = xr.Dataset()
    for path, x in arrays.items():
        name = path.replace("/", "_")
        clashing = [
            dim for dim in x.dims if dim in dataset.dims and not x[dim].variable.equals(dataset[dim].variable)
        ]
        for dim in (dim for dim in samples if dim in clashing):
            raise _unshared(arrays, dim)
        for key, coordinate in x.coords.items():  # such as another two-dimensional latitude
            of_cells = coordinate.dims and not set(coordinate.dims) & set(samples)
            if of_cells and key in dataset.coords and not coordinate.variable.equals(dataset[key].variable):
                clashing += [key, *coordinate.dims]
        x = x.rename({key: f"{key}_{name}" for key in clashing}).rename(name)
        dataset = xr.merge([dataset, x], join="exact", compat="minimal")
    return dataset


def _unshared(arrays: Iterable[str], dim: Hashable) -> ValueError:
    return ValueError(f"the variables {', '.join(arrays)} do not share their samples along {dim!r}")


def _timed(files: Sequence[DataFile], path: str, also: Sequence[Hashable]) -> list[Field]:
    """Return each file's variable. Fields that name no time get the one beside them, if that moves."""
    fields = [file.field(path, also) for file in files]
    first = fields[0].variable
    timed = any(map(is_time, fields[0].coords.values())) or any(
        map(is_named_time, (*fields[0].coords, *first.dims))
    )
    if timed or len(files) == 1 or any(each.variable.shape != first.shape for each in fields):
        return fields
    beside = [file.lone_times(path) for file in files]
    moving = [
        name
        for name, time in beside[0].items()
        if name not in first.dims and all(name in times for times in beside)
        if not all(time.identical(times[name]) for times in beside)
    ]
    return [
        replace(each, coords=each.coords | {name: times[name] for name in moving})
        for each, times in zip(fields, beside, strict=True)
    ]
