"""From `select`, which speaks of coordinates, to positions along the axes."""

import functools
import operator
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from daskrp._core.arrays import Array
from daskrp.readers.selection import dates, values
from daskrp.readers.times import Coords, is_time


@dataclass
class Selection:
    """What is wanted of an array with these `sizes` and `coords`."""

    sizes: Mapping[Hashable, int]
    coords: Coords
    positions: dict[Hashable, Array] = field(default_factory=dict)
    used: set[Hashable] = field(default_factory=set)  # the keys of `select` that apply to the array
    single: list[Hashable] = field(default_factory=list)  # the dimensions that are dropped
    unwrapped: dict[Hashable, Array] = field(default_factory=dict)  # longitudes that now cross their seam
    inside: xr.Variable | None = None  # the cells of a curvilinear grid that are wanted

    @classmethod
    def of(cls, select: Mapping[Any, Any], sizes: Mapping[Hashable, int], coords: Coords) -> "Selection":
        """Find what meets all the conditions. Names that the array does not have are left alone."""
        self, select = cls(sizes, coords), {name: _plain(name, wanted) for name, wanted in select.items()}
        found = {name: self._mask(name, wanted) for name, wanted in select.items()}
        self.used = {name for name, mask in found.items() if mask is not None}
        masks = [mask for mask in found.values() if mask is not None]
        if curved := [mask for mask in masks if mask.ndim > 1]:
            self.inside = inside = functools.reduce(operator.and_, curved)
            masks += [inside.any([other for other in inside.dims if other != dim]) for dim in inside.dims]
        for dim in sizes:
            if along := [mask.values for mask in masks if mask.dims == (dim,)]:
                self.positions[dim] = np.flatnonzero(np.all(along, axis=0))
                if not len(self.positions[dim]):
                    raise ValueError(f"nothing along {dim!r} meets all the conditions; widen the selection")
        for name, wanted in select.items():
            if isinstance(wanted, slice) and name in coords and coords[name].ndim == 1:
                self._arrange(name, wanted)
            elif name in sizes and not isinstance(wanted, slice | list) and len(self.positions[name]) == 1:
                self.single += [] if name in coords and dates.holds_dates(coords[name]) else [name]
        return self

    def labelled(self, data: Any, name: Hashable, attrs: Mapping[Any, Any]) -> xr.DataArray:
        """Return the values at `positions` as the array that was asked for."""
        coords = {key: x.isel(self.positions, missing_dims="ignore") for key, x in self.coords.items()}
        coords |= {key: coords[key].copy(data=turned) for key, turned in self.unwrapped.items()}
        coords = {key: x if x.ndim > 2 else x.load() for key, x in coords.items()}
        x = xr.DataArray(data, coords, tuple(self.sizes), attrs=attrs).rename(name)
        if self.inside is not None:
            inside = xr.DataArray(self.inside.isel(self.positions, missing_dims="ignore"))
            x = x if inside.all() else x.where(inside).assign_attrs(attrs)
        return x.isel(dict.fromkeys(self.single, 0))

    def of_companion(self, x: xr.DataArray) -> xr.DataArray:
        """Return the same part of another array on the same grid, such as the weights."""
        shared = {dim: at for dim, at in self.positions.items() if x.sizes.get(dim) == self.sizes[dim]}
        x = x.isel(shared)
        for name in self.unwrapped.keys() & x.coords.keys():
            x = x.assign_coords(
                {name: x[name] + (self.unwrapped[name] - self.coords[name].values[shared[name]])}
            )
        return x.isel({dim: 0 for dim in self.single if dim in shared}, drop=True)

    def _mask(self, name: Hashable, wanted: Any) -> xr.Variable | None:
        """Return where one condition holds, or None if it is about something that the array lacks."""
        if (of_dates := self._part_of_dates(name)) is not None:
            x, mask = of_dates[0], dates.in_part(*of_dates, wanted)
        elif name in self.coords:
            kind = dates if dates.holds_dates(x := self.coords[name].load()) else values
            if isinstance(wanted, slice):
                mask = kind.between(name, x, wanted.start, wanted.stop)
            else:
                mask = kind.among(name, x, wanted if isinstance(wanted, list) else [wanted])
        elif name in self.sizes:
            x = xr.Variable([name], np.arange(self.sizes[name]))
            mask = _at_positions(name, x.size, wanted)
        else:
            return None
        if not mask.any():
            if isinstance(wanted, slice):
                wanted = " to ".join(
                    "the end" if end is None else str(end) for end in (wanted.start, wanted.stop)
                )
            raise ValueError(
                f"the selection {wanted} of {name!r} is empty; the values run {values.extent(x)}"
            )
        return xr.Variable(x.dims, mask)

    def _part_of_dates(self, name: Hashable) -> tuple[xr.Variable, str] | None:
        """Return the dates and the part of them that a name such as "month" or "time.season" means."""
        time, _, part = str(name).rpartition(".")
        if name in self.coords or name in self.sizes or part not in dates.PARTS:
            return None
        times = [key for key, x in self.coords.items() if time in ("", key) and x.ndim < 2]
        times = [key for key in times if dates.holds_dates(self.coords[key]) or is_time(self.coords[key])]
        if not times:
            return None
        best = max(times, key=lambda key: (self.coords[key].ndim, key in self.sizes, key == "valid_time"))
        if not dates.holds_dates(self.coords[best]):
            raise ValueError(
                f"{values.undated(best, self.coords[best])}, so they have no {part}; select them by number"
            )
        return self.coords[best], part

    def _arrange(self, name: Hashable, wanted: slice) -> None:
        """Make longitudes run on across their seam, and take the range's steps."""
        x, step = self.coords[name], _integer(name, wanted.step)
        index = self.positions[dim := x.dims[0]]
        if dim == name and (turned := values.unwrapped(name, x, wanted, index)):
            index, self.unwrapped[name] = turned[0], turned[1][::step]
        self.positions[dim] = index[::step]


def refuse_unused(select: Mapping[Any, Any], selections: Iterable[Selection]) -> None:
    """Raise if a condition applies to none of the arrays."""
    selections = list(selections)
    for name in select.keys() - {name for each in selections for name in each.used}:
        names = dict.fromkeys(str(key) for each in selections for key in (*each.sizes, *each.coords))
        dated = any(dates.holds_dates(x) for each in selections for x in each.coords.values())
        raise ValueError(
            f"there is no {name!r} to select by; the choices are: {', '.join([*names, *dates.PARTS * dated])}"
        )


def _plain(name: Hashable, wanted: Any) -> Any:
    """Return a condition as one value, a list or a slice, with nothing of xarray or pandas in it."""
    if isinstance(wanted, slice):
        if wanted.step is not None and (_integer(name, wanted.step) or 0) < 1:
            raise ValueError(f"the step of a range must be 1 or more, and that for {name!r} is {wanted.step}")
        start, stop = (None if end is None else _plain(name, end) for end in (wanted.start, wanted.stop))
        return slice(start, stop, wanted.step)
    if isinstance(wanted, tuple) and len(wanted) == 2:
        raise ValueError(
            f"for {name!r}, give slice{wanted} for a range, or {list(wanted)} for the two values"
        )
    if hasattr(wanted, "__array__"):
        wanted = np.asarray(wanted)[()]
    if isinstance(wanted, Iterable) and not isinstance(wanted, str):
        wanted = [_plain(name, each) for each in wanted] or None
    if wanted is None:
        raise ValueError(f"the selection has no value for {name!r}; give one, a list or a slice")
    return wanted


def _at_positions(name: Hashable, length: int, wanted: Any) -> Array:
    """Return the mask of an axis with no coordinate, which is indexed as in Python."""
    mask = np.zeros(length, bool)
    if isinstance(wanted, slice):
        mask[slice(*(_integer(name, end) for end in (wanted.start, wanted.stop, wanted.step)))] = True
        return mask
    for at in (_integer(name, each) or 0 for each in (wanted if isinstance(wanted, list) else [wanted])):
        if not -length <= at < length:
            raise ValueError(
                f"{name!r} has no coordinate, and its positions run from 0 to {length - 1}, not {at}"
            )
        mask[at] = True
    return mask


def _integer(name: Hashable, value: Any) -> int | None:
    if value is not None and not re.fullmatch(r"[-+]?\d+", str(value)):
        raise ValueError(f"a step, or a position along {name!r}, must be a whole number, not {value!r}")
    return None if value is None else int(value)
