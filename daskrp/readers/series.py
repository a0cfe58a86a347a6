"""Joining one variable from several files, which must continue each other on one grid."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from daskrp._core.warn import warn
from daskrp.labels.coordinates import same_values
from daskrp.readers.datafile import Field
from daskrp.readers.location import natural_order
from daskrp.readers.times import Coords, is_named_time, is_time


class Series(NamedTuple):
    """The `parts` of an array, in their order along `dim`. One that lacks that dimension is a single step."""

    parts: Sequence[Field]
    dim: Hashable
    sizes: dict[Hashable, int]
    coords: Coords


def join(parts: Sequence[Field], stack: str | None = None) -> Series:
    """Return the parts as one series, in the order of their times, whatever that of their names.

    They are joined along the dimension `stack`, if given. Unless they have it, that is a new first axis.
    """
    parts = [part for part in parts if part.variable.size] or parts[:1]  # a model may have just begun a file
    first, dims = parts[0], parts[0].variable.dims
    for part in parts[1:]:
        if sorted(map(str, part.variable.dims)) != sorted(map(str, dims)):
            raise _differ(first, part, f"dimensions: {dims} and {part.variable.dims}")
    parts = _grid_once([_by_name(part, first) for part in parts])
    first = parts[0]
    if len(parts) == 1 and stack in (None, *dims):
        return Series(parts, dims[0], dict(first.variable.sizes), first.coords)
    shared = {name: x for name, x in first.coords.items() if all(name in part.coords for part in parts)}
    varying = [name for name, x in shared.items() if not all(_same(x, p.coords[name]) for p in parts[1:])]
    dim, key = _axis(parts, shared, varying, stack)

    steps = dim not in dims  # each file is one step, and has no axis for it
    scalars = [n for n in varying if not shared[n].dims and (steps or n == key or is_time(shared[n]))]
    along = [name for name, x in shared.items() if name in (dim, *scalars) or dim in x.dims]
    for part in parts[1:]:
        _check_grid(first, part, dim, along, varying)
    ordered = _as_given(parts) if key is None else _sorted(parts, key)
    if key is None and stack is None and _look_like_fields(parts, dim):
        warn(
            f"the {len(parts)} files have no time, and are joined along their axis {dim!r}, though each may "
            f"be one field of shape {first.variable.shape}. If so, stack='step' gives them a new first axis; "
            f"if not, stack={dim!r} says so"
        )
    lengths = [part.variable.sizes.get(dim, 1) for part in ordered]
    coords = {name: ordered[0].coords[name] for name in shared}
    for name in along:
        pieces = (part.coords[name] for part in ordered)
        spread = [x if x.dims else x.set_dims({dim: n}) for x, n in zip(pieces, lengths, strict=True)]
        coords[name] = xr.Variable.concat([x.transpose(*spread[0].dims) for x in spread], dim)
    sizes = ({dim: 0} if steps else {}) | dict(first.variable.sizes) | {dim: sum(lengths)}
    return Series(ordered, dim, sizes, coords)


def _by_name(part: Field, first: Field) -> Field:
    """Put names that the first file has too, such as the columns of a table, in its order."""
    for dim in first.variable.dims[1:]:
        if all(dim in each.coords and each.coords[dim].dtype.kind in "UOST" for each in (part, first)):
            mine, wanted = (pd.Index(each.coords[dim].load().values) for each in (part, first))
            if mine.inferred_type not in ("string", "bytes") or mine.equals(wanted):
                continue
            if mine.is_unique and len(mine) == len(wanted) and mine.isin(wanted).all() and wanted.is_unique:
                order = {dim: mine.get_indexer(wanted)}
                coords = {name: x.isel(order, missing_dims="ignore") for name, x in part.coords.items()}
                part = replace(part, coords=coords, order={**part.order, **order})
    return part


def _grid_once(parts: Sequence[Field]) -> Sequence[Field]:
    """Take once a grid that is written at every step, as by WRF. Each file's ends are compared."""
    for name, x in parts[0].coords.items():
        if x.ndim > 2 and is_named_time(x.dims[0]) and x.size and all(name in part.coords for part in parts):
            grid = x[0].load()
            if all(_same(grid, part.coords[name][end]) for part in parts for end in (0, -1)):
                parts = [replace(part, coords=part.coords | {name: grid}) for part in parts]
    return parts


def _axis(
    parts: Sequence[Field], shared: Coords, varying: list[Hashable], stack: str | None
) -> tuple[Hashable, Hashable | None]:
    """Return the dimension to join along, and the coordinate that orders the parts, if one does."""
    first, times = parts[0].variable, _times(parts, shared, varying)
    if stack is None and times:
        return (*shared[times[0]].dims, times[0])[0], times[0]
    default = "time" if "time" in first.dims else first.dims[0]
    dim = default if stack is None else stack
    labelled, bare = ([part for part in parts if (dim in part.coords) is has] for has in (True, False))
    if labelled and bare and not parts[0].records:
        raise _differ(labelled[0], bare[0], f"that only the first has the coordinate {dim!r}")
    dims = (dim,) if dim in first.dims else ()
    if dim in shared and shared[dim].dims != dims:
        raise ValueError(f"stack={dim!r} names a coordinate along {shared[dim].dims}; choose another name")
    ordering = (name for name in times if shared[name].dims in (dims, ()) and not _repeats(parts, name))
    return dim, dim if dim in shared else next(ordering, None)


def _times(parts: Sequence[Field], shared: Coords, varying: list[Hashable]) -> list[Hashable]:
    """Return the times that may order the parts, the likeliest first."""
    dims = parts[0].variable.dims
    axes = sorted((name for name, x in shared.items() if x.ndim == 1), key=lambda name: name not in dims)
    scalars = sorted((name for name, x in shared.items() if not x.ndim), key=lambda name: name != "time")
    candidates = axes + [name for name in scalars if name in varying or name == "time"]
    dated = [name for name in candidates if is_time(shared[name])]
    named = [name for name in candidates if name == "time" or (name in scalars and is_named_time(name))]
    # A time that several steps share, such as the start of a forecast, yields to one that moves.
    return sorted(dated + named, key=lambda name: _repeats(parts, name))


def _repeats(parts: Sequence[Field], name: Hashable) -> bool:
    """Tell whether a coordinate has one value in each part, and the same in two."""
    values = [part.coords[name].values for part in parts]
    return all(each.size == 1 for each in values) and len({each.flat[0] for each in values}) < len(values)


def _look_like_fields(parts: Sequence[Field], dim: Hashable) -> bool:
    """Tell whether `dim` may well be an axis of a grid, and not count samples.

    A table of samples is tall. Blocks of three axes or more may be volumes of any shape, unless they are too
    few to be a series.
    """
    shape = parts[0].variable.shape
    if is_named_time(dim) or parts[0].records or any(part.variable.shape != shape for part in parts):
        return False
    return len(shape) == 1 or (shape[0] > 1 and (len(parts) > 3 if shape[2:] else shape[0] <= 4 * shape[1]))


def _check_grid(a: Field, b: Field, dim: Hashable, along: list[Hashable], varying: list[Hashable]) -> None:
    for name, length in a.variable.sizes.items():
        if name == dim:
            continue
        if name in varying and a.coords[name].dtype.kind in "UO" and b.coords[name].dtype.kind in "UO":
            mine, theirs = ({*map(str, each.coords[name].values)} for each in (a, b))
            if mine != theirs:
                raise _differ(a, b, f"their names along {name!r}: only one has {min(mine ^ theirs)!r}")
        if b.variable.sizes[name] != length:
            raise _differ(a, b, f"their grids: {name!r} has length {length} and {b.variable.sizes[name]}")
    for name, x in a.coords.items():
        suspect = name in b.coords and name not in along and name in varying
        if suspect and not _same(x, b.coords[name]):
            scalar = "" if x.dims else f" (stack={name!r} joins them along it)"
            raise _differ(a, b, f"their grids: the coordinate {name!r} has other values{scalar}")
    for name, *pair in [(a.name, a.variable, b.variable), *((n, a.coords[n], b.coords[n]) for n in along)]:
        units, other = map(_units, pair)
        if units != other:
            raise _differ(a, b, f"the units of {name!r}: {units} and {other}")


def _units(x: xr.Variable) -> str:
    """Say what the values are measured in. Decoded dates have only a calendar."""
    if "units" in x.encoding or x.dtype.kind == "M":
        calendar = getattr(x.values.flat[0], "calendar", "standard")
        return f"the {calendar.replace('proleptic_gregorian', 'standard')} calendar"
    return " ".join(repr(x.attrs[name]) for name in ("units", "calendar") if name in x.attrs) or "none"


def _sorted(parts: Sequence[Field], key: Hashable) -> Sequence[Field]:
    """Return the parts by the coordinate `key`. Records that overlap in it stay as they are given."""
    labelled = [(np.atleast_1d(part.coords[key].values), part) for part in parts]
    if isinstance(labelled[0][0][0], str | bytes):  # names have no order of their own
        labels = np.concatenate([values for values, _ in labelled])
        if not parts[0].records and len(set(labels)) < len(labels):
            raise ValueError(f"the files overlap: a value of {key!r} comes twice; give each once")
        return parts
    labelled.sort(key=lambda pair: pair[0].min())
    for (before, a), (after, b) in itertools.pairwise(labelled):
        if not before.max() < after.min():
            if a.records:
                return parts
            raise ValueError(
                f"{a.location} and {b.location} overlap in {key!r}: one runs from {_range(before)}, and "
                f"the other from {_range(after)}; give files that continue each other, or stack them along "
                "a new first axis, as with stack='member'"
            )
    descending = not parts[0].records and any(values[0] > values[-1] for values, _ in labelled)
    return [part for _, part in labelled][:: -1 if descending else 1]


def _as_given(parts: Sequence[Field]) -> Sequence[Field]:
    """Keep the order of files that have no coordinate, but warn if a shell seems to have sorted them."""
    locations = [part.location for part in parts]
    if sorted(locations, key=lambda each: each.path) == locations != sorted(locations, key=natural_order):
        warn(
            "the files have no coordinate to order them, and are joined as given, with 10 before 2; "
            "quote the pattern to have them sorted by their numbers"
        )
    return parts


def _same(first: xr.Variable, other: xr.Variable) -> bool:
    """Compare with the first file's coordinate, which is read only once."""
    if other.dims != first.dims:
        return {*other.dims} == {*first.dims} and _same(first, other.transpose(*first.dims))
    return same_values(first.load().values, other.values)


def _range(values: Any) -> str:
    shown = values.astype("M8[s]") if values.dtype.kind == "M" else values
    return f"{shown.min()} to {shown.max()}"


def _differ(a: Field, b: Field, how: str) -> ValueError:
    return ValueError(f"{a.location} and {b.location} differ in {how}; give the files of one series")
