"""Joining one variable from several files, which must continue each other on one grid."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from daskrp._core.warn import warn
from daskrp.readers.location import Location, natural_order
from daskrp.readers.times import is_named_time, is_time


class Part(NamedTuple):
    location: Location
    x: xr.DataArray


def join(parts: Sequence[Part], stack: str | None = None) -> xr.DataArray:
    """Return the parts as one array, in the order of their times, whatever that of their names.

    They are joined along the dimension `stack`, if given. Unless they have it, that is a new first axis.
    """
    parts = [part for part in parts if part.x.size] or parts[:1]  # a model may have just begun a file
    first = parts[0]
    if len(parts) == 1 and stack in (None, *first.x.dims):
        return first.x
    for part in parts[1:]:
        if sorted(map(str, part.x.dims)) != sorted(map(str, first.x.dims)):
            raise _differ(first, part, f"dimensions: {first.x.dims} and {part.x.dims}")
    parts = [Part(location, _by_name(x.transpose(*first.x.dims), first.x)) for location, x in parts]
    shared = [name for name in first.x.coords if all(name in part.x.coords for part in parts)]
    varying = [name for name in shared if not all(_same(first.x[name], part.x[name]) for part in parts[1:])]
    dim, key = _axis(parts, shared, varying, stack)

    steps = dim not in first.x.dims  # each file is one step, and has no axis for it
    scalars = [
        name
        for name in varying
        if not first.x[name].dims and (steps or name == key or is_time(first.x[name].variable))
    ]
    along = [name for name in shared if name in (dim, *scalars) or dim in first.x[name].dims]
    for part in parts[1:]:
        _check_grid(first, part, dim, along)
    ordered = _as_given(parts) if key is None else _sorted(parts, key)
    if key is None and stack is None and _look_like_fields(parts, dim):
        warn(
            f"the {len(parts)} files have no time, and are joined along their axis {dim!r}, though each may "
            f"be one field of shape {first.x.shape}. If so, stack='step' gives them a new first axis; if "
            f"not, stack={dim!r} says so"
        )
    arrays = [x.drop_vars([name for name in x.coords if name not in shared]) for _, x in ordered]
    return xr.concat(arrays, dim, coords=along or "minimal", compat="override", join="exact")


def _by_name(x: xr.DataArray, first: xr.DataArray) -> xr.DataArray:
    """Put names that the first file has too, such as the columns of a table, in its order."""
    for dim in x.dims[1:]:
        mine, wanted = x.indexes.get(dim), first.indexes.get(dim)
        if mine is None or wanted is None or mine.inferred_type != "string" or mine.equals(wanted):
            continue
        if mine.is_unique and len(mine) == len(wanted) and mine.isin(wanted).all():
            x = x.isel({dim: mine.get_indexer(wanted)})
    return x


def _axis(
    parts: Sequence[Part], shared: list[Hashable], varying: list[Hashable], stack: str | None
) -> tuple[Hashable, Hashable | None]:
    """Return the dimension to join along, and the coordinate that orders the parts, if one does."""
    x, times = parts[0].x, _times(parts, shared, varying)
    if stack is None and times:
        return (*x[times[0]].dims, times[0])[0], times[0]
    default = "time" if "time" in x.dims else x.dims[0]
    dim = default if stack is None else stack
    labelled, bare = ([part for part in parts if (dim in part.x.coords) is has] for has in (True, False))
    if labelled and bare:
        raise _differ(labelled[0], bare[0], f"that only the first has the coordinate {dim!r}")
    dims = (dim,) if dim in x.dims else ()
    if labelled and x[dim].dims != dims:
        raise ValueError(f"stack={dim!r} names a coordinate along {x[dim].dims}; choose another name")
    ordering = (name for name in times if x[name].dims in (dims, ()) and not _repeats(parts, name))
    return dim, dim if labelled else next(ordering, None)


def _times(parts: Sequence[Part], shared: list[Hashable], varying: list[Hashable]) -> list[Hashable]:
    """Return the times that may order the parts, the likeliest first."""
    x = parts[0].x
    axes = sorted((name for name in shared if x[name].ndim == 1), key=lambda name: name not in x.dims)
    scalars = sorted((name for name in shared if not x[name].ndim), key=lambda name: name != "time")
    candidates = axes + [name for name in scalars if name in varying or name == "time"]
    dated = [name for name in candidates if is_time(x[name].variable)]
    named = [name for name in candidates if name == "time" or (name in scalars and is_named_time(name))]
    # A time that several steps share, such as the start of a forecast, yields to one that moves.
    return sorted(dated + named, key=lambda name: _repeats(parts, name))


def _repeats(parts: Sequence[Part], name: Hashable) -> bool:
    """Tell whether a coordinate has one value in each part, and the same in two."""
    values = [part.x[name].values for part in parts]
    return all(each.size == 1 for each in values) and len({each.flat[0] for each in values}) < len(values)


def _look_like_fields(parts: Sequence[Part], dim: Hashable) -> bool:
    """Tell whether `dim` seems to be an axis of a grid, and not to count samples.

    A table of samples is tall. A few blocks of three axes or more are likelier films than volumes.
    """
    shape = parts[0].x.shape
    if is_named_time(dim) or any(part.x.shape != shape for part in parts):
        return False
    return len(shape) == 1 or (1 < shape[0] <= 4 * max(shape[1:]) and (len(shape) == 2 or len(parts) > 3))


def _check_grid(a: Part, b: Part, dim: Hashable, along: list[Hashable]) -> None:
    for name, length in a.x.sizes.items():
        texts = name != dim and a.x[name].dtype.kind == b.x[name].dtype.kind == "U"
        if texts and (unshared := np.setxor1d(a.x[name], b.x[name]).tolist()):
            raise _differ(a, b, f"their names along {name!r}: only one has {unshared[0]!r}")
        if name != dim and b.x.sizes[name] != length:
            raise _differ(a, b, f"their grids: {name!r} has length {length} and {b.x.sizes[name]}")
    for name in (name for name in a.x.coords if name in b.x.coords):
        if name not in along and not _same(a.x[name], b.x[name]):
            scalar = "" if a.x[name].dims else f" (stack={name!r} joins them along it)"
            raise _differ(a, b, f"their grids: the coordinate {name!r} has other values{scalar}")
    for mine, theirs in [(a.x, b.x), *((a.x[name], b.x[name]) for name in along)]:
        if (units := _units(mine)) != (other := _units(theirs)):
            raise _differ(a, b, f"the units of {mine.name!r}: {units} and {other}")


def _units(x: xr.DataArray) -> str:
    """Say what the values are measured in. Decoded dates have only a calendar."""
    if "units" in x.encoding:
        calendar = getattr(x.values.flat[0], "calendar", "standard")
        return f"the {calendar.replace('proleptic_gregorian', 'standard')} calendar"
    return " ".join(repr(x.attrs[name]) for name in ("units", "calendar") if name in x.attrs) or "none"


def _sorted(parts: Sequence[Part], key: Hashable) -> list[Part]:
    labelled = [(np.atleast_1d(part.x[key].values), part) for part in parts]
    if isinstance(labelled[0][0][0], str | bytes):  # names have no order of their own
        if len(set(labels := np.concatenate([values for values, _ in labelled]))) < len(labels):
            raise ValueError(f"the files overlap: a value of {key!r} comes twice; give each once")
        return list(parts)
    labelled.sort(key=lambda pair: pair[0].min())
    for (before, a), (after, b) in itertools.pairwise(labelled):
        if not before.max() < after.min():
            raise ValueError(
                f"{a.location} and {b.location} overlap in {key!r}: one runs from {_range(before)}, and "
                f"the other from {_range(after)}; give files that continue each other, or stack them along "
                "a new first axis, as with stack='member'"
            )
    descending = any(values[0] > values[-1] for values, _ in labelled)
    return [part for _, part in labelled][:: -1 if descending else 1]


def _as_given(parts: Sequence[Part]) -> Sequence[Part]:
    """Keep the order of files that have no coordinate, but warn if a shell seems to have sorted them."""
    locations = [part.location for part in parts]
    if sorted(locations, key=lambda each: each.path) == locations != sorted(locations, key=natural_order):
        warn(
            "the files have no coordinate to order them, and are joined as given, with 10 before 2; "
            "quote the pattern to have them sorted by their numbers"
        )
    return parts


def _same(a: xr.DataArray, b: xr.DataArray) -> bool:
    return bool(a.variable.equals(b.variable))


def _range(values: Any) -> str:
    shown = values.astype("M8[s]") if values.dtype.kind == "M" else values
    return f"{shown.min()} to {shown.max()}"


def _differ(a: Part, b: Part, how: str) -> ValueError:
    return ValueError(f"{a.location} and {b.location} differ in {how}; give the files of one series")
