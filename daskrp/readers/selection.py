"""From `select`, which speaks of coordinates, to positions along the axes."""

import difflib
import re
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskrp._core.arrays import Array
from daskrp._core.warn import warn
from daskrp.readers import dates
from daskrp.readers.times import Coords, is_time

_LONGITUDES = re.compile(r"(?:.*_)?(?:x?long?|longitude)(?:_.*)?", re.IGNORECASE)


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
        self, curved = cls(sizes, coords), []
        masks: dict[Hashable, Array] = {}
        for name, wanted in select.items():
            if (found := self._mask(name, wanted)) is None:
                continue
            self.used.add(name)
            if found.ndim > 1:
                curved.append(found)
            for dim in found.dims if found.ndim == 1 else ():
                masks[dim] = masks.get(dim, True) & found.values
        for found in curved:
            self.inside = found if self.inside is None else self.inside & found
        for dim in self.inside.dims if self.inside is not None else ():
            assert self.inside is not None
            met = self.inside.any([other for other in self.inside.dims if other != dim]).values
            masks[dim] = masks.get(dim, True) & met
        for dim, mask in masks.items():
            if not mask.any():
                raise ValueError(f"nothing along {dim!r} meets all the conditions of the selection; widen it")
            self.positions[dim] = np.flatnonzero(mask)
        for name, wanted in select.items():
            if isinstance(wanted, slice) and name in coords and coords[name].ndim == 1:
                self._arrange(name, wanted)
        return self

    def labelled(self, data: Any, name: Hashable, attrs: Mapping[Any, Any]) -> xr.DataArray:
        """Return the values at `positions` as the array that was asked for."""
        coords = {key: x.isel(self.positions, missing_dims="ignore") for key, x in self.coords.items()}
        coords |= {key: coords[key].copy(data=values) for key, values in self.unwrapped.items()}
        coords = {key: x if x.ndim > 2 else x.load() for key, x in coords.items()}
        x = xr.DataArray(data, coords, tuple(self.sizes), attrs=attrs).rename(name)
        if (
            self.inside is not None
            and not (inside := self.inside.isel(self.positions, missing_dims="ignore")).all()
        ):
            x = x.where(xr.DataArray(inside)).assign_attrs(attrs)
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
            times, part = of_dates
            return xr.Variable(times.dims, _found(name, wanted, times, dates.in_part(times, part, wanted)))
        if name in self.coords:
            x = self.coords[name].load()
        elif name in self.sizes:
            x = xr.Variable([name], np.arange(self.sizes[name]))
        else:
            return None
        if dates.holds_dates(x):
            return xr.Variable(x.dims, _dated(name, x, wanted))
        if not isinstance(wanted, slice):
            if x.dims == (name,) and not _is_list(wanted):
                self.single.append(name)
            mask = np.logical_or.reduce([self._equal(name, x, each) for each in _items(name, wanted)])
            if name in self.single and mask.sum() > 1:
                self.single.remove(name)
        elif name not in self.coords:
            mask = np.zeros(x.shape, bool)
            mask[slice(*(_integer(name, end) for end in (wanted.start, wanted.stop, wanted.step)))] = True
        else:
            mask = _between(name, x, wanted.start, wanted.stop)
        return xr.Variable(x.dims, _found(name, wanted, x, mask))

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
                f"{_undated(best, self.coords[best])}, so they have no {part}; select them by number"
            )
        return self.coords[best], part

    def _equal(self, name: Hashable, x: xr.Variable, value: Any) -> Array:
        """Return where a coordinate has a value, but for rounding. A value that it lacks is an error."""
        values = x.values
        if values.dtype.kind not in "iufm":
            texts = values.astype(str)
            if (mask := texts == (value.decode() if isinstance(value, bytes) else str(value))).any():
                return np.asarray(mask)
            near = difflib.get_close_matches(
                str(value), pd.unique(texts.ravel())[:10_000].tolist(), 5, cutoff=0
            )
            raise ValueError(f"{name!r} has no value {value!r}; it has such as {', '.join(near)}")
        if name not in self.coords:
            value = (at := _integer(name, value) or 0) + len(values) * (at < 0)
        number = _number(name, x, value)
        distance = abs(values.astype(float) - number if values.dtype.kind == "u" else values - number)
        if _is_longitude(name, x):
            distance = abs((distance + 180) % 360 - 180)
        if not (mask := distance <= _rounding(values, number)).any():
            nearest = values.flat[
                np.argmin(np.where(pd.isna(distance), distance[~pd.isna(distance)].max(), distance))
            ]
            raise ValueError(f"{name!r} has no value {value}; the nearest is {nearest!s}, of {_extent(x)}")
        return np.asarray(mask)

    def _arrange(self, name: Hashable, wanted: slice) -> None:
        """Make longitudes run on across their seam, and take the range's steps."""
        x = self.coords[name]
        (dim,), index, unwrapped = x.dims, self.positions[x.dims[0]], None
        if x.dims == (name,) and _is_longitude(name, x) and None not in (wanted.start, wanted.stop):
            start, values = _number(name, x, wanted.start), x.values[index]
            turns = np.floor((values.astype(float) - start + _rounding(values, 360)) / 360)
            if np.ptp(turns):  # a meridian that the file has at both ends is taken once
                unwrapped, order = np.unique(values - (360 * turns).astype(values.dtype), return_index=True)
                way = -1 if x.values[0] > x.values[-1] else 1
                index, unwrapped = index[order][::way], unwrapped[::way]
        if (step := _integer(name, wanted.step)) is not None and step < 1:
            raise ValueError(f"the step of a range must be 1 or more, and that for {name!r} is {step}")
        self.positions[dim] = index[::step]
        if unwrapped is not None:
            self.unwrapped[name] = unwrapped[::step]


def refuse_unused(select: Mapping[Any, Any], selections: Iterable[Selection]) -> None:
    """Raise if a condition applies to none of the arrays."""
    selections = list(selections)
    for name in select.keys() - {name for each in selections for name in each.used}:
        names = dict.fromkeys(str(key) for each in selections for key in (*each.sizes, *each.coords))
        dated = any(dates.holds_dates(x) for each in selections for x in each.coords.values())
        raise ValueError(
            f"there is no {name!r} to select by; the choices are: {', '.join([*names, *dates.PARTS * dated])}"
        )


def _dated(name: Hashable, x: xr.Variable, wanted: Any) -> Array:
    """A date stands for its whole period, and a season or a month's name for that of each year."""
    if isinstance(wanted, slice):
        return _found(name, wanted, x, dates.between(x, wanted.start, wanted.stop))
    masks = [
        dates.in_part(x, "month", each) if str(each).isalpha() else dates.between(x, each, each)
        for each in _items(name, wanted)
    ]
    found = [_found(name, each, x, mask) for each, mask in zip(_items(name, wanted), masks, strict=True)]
    return np.asarray(np.logical_or.reduce(found))


def _between(name: Hashable, x: xr.Variable, start: Any, stop: Any) -> Array:
    """Return where x lies in a range, with both ends."""
    values = x.values
    if values.dtype.kind not in "iufm":  # names have only the order of the file
        texts, mask = values.astype(str).tolist(), np.zeros(values.shape, bool)
        if x.ndim != 1 or any(end is not None and str(end) not in texts for end in (start, stop)):
            raise ValueError(f"the ends of a range of {name!r} must be among its names, {_extent(x)}")
        ends = [
            default if end is None else texts.index(str(end))
            for end, default in ((start, 0), (stop, len(texts)))
        ]
        mask[min(ends) : max(ends) + 1] = True
        return mask
    low, high = (None if end is None else _number(name, x, end) for end in (start, stop))
    if low is not None and high is not None:
        if _is_longitude(name, x):  # eastward from the first
            width, slack = high - low if high >= low else (high - low) % 360, _rounding(values, 360)
            return np.asarray((values.astype(float) - low + slack) % 360 <= width + 2 * slack)
        low, high = sorted((low, high))
    mask = np.ones(values.shape, bool)
    if low is not None:
        mask &= values >= low - _rounding(values, low)
    if high is not None:
        mask &= values <= high + _rounding(values, high)
    return mask


def _rounding(values: Array, number: Any) -> Any:
    """Return how far a stored value may be from the `number` that it stands for: far less than a step."""
    if values.dtype.kind != "f":
        return np.timedelta64(0, "s") if values.dtype.kind == "m" else 0
    known = values[np.isfinite(values)]
    if not known.size or not np.isfinite(number):
        return 0
    step = float(np.ptp(known)) / max(values.shape or (1,)) or np.inf
    return min(2.0**-23 * abs(number) + 1e-12 * float(abs(known).max()), step / 100)


def _number(name: Hashable, x: xr.Variable, value: Any) -> Any:
    """Return a value, which may be text, as the coordinate holds them."""
    with suppress(ValueError, TypeError):
        if x.dtype.kind == "m" and not re.fullmatch(r"[-+.\d]+", str(value)):
            return pd.Timedelta(value).to_timedelta64()
        if x.dtype.kind != "m":
            number = int(value) if re.fullmatch(r"[-+]?\d{1,18}", str(value)) else float(value)
            if isinstance(value, str) and is_time(x):
                warn(f"{_undated(name, x)}, so the selection is in those units too")
            return number
    if is_time(x):
        raise ValueError(f"{_undated(name, x)}; select them by number, {_extent(x)}")
    kind = "durations such as '6h'" if x.dtype.kind == "m" else "numbers"
    raise ValueError(f"{name!r} is selected by {kind}, not {value!r}; it runs {_extent(x)}")


def _integer(name: Hashable, value: Any) -> int | None:
    if value is not None and not re.fullmatch(r"[-+]?\d+", str(value)):
        raise ValueError(f"a step, or a position along {name!r}, must be a whole number, not {value!r}")
    return None if value is None else int(value)


def _is_longitude(name: Hashable, x: xr.Variable) -> bool:
    units = str(x.attrs.get("units", "degrees")).lower()
    named = bool(_LONGITUDES.fullmatch(str(name))) or "longitude" in str(x.attrs.get("standard_name"))
    return x.dtype.kind in "if" and units.startswith("deg") and (named or units.endswith(("east", "_e")))


def _is_list(wanted: Any) -> bool:
    return isinstance(wanted, set | range) or np.ndim(wanted) > 0


def _items(name: Hashable, wanted: Any) -> list[Any]:
    if isinstance(wanted, tuple) and len(wanted) == 2:
        raise ValueError(
            f"for {name!r}, give slice{wanted} for a range, or {list(wanted)} for the two values"
        )
    items = (
        list(wanted if isinstance(wanted, set | list) else np.asarray(wanted))
        if _is_list(wanted)
        else [wanted]
    )
    if not items or any(item is None for item in items):
        raise ValueError(f"the selection has no value for {name!r}; give one, a list or a slice")
    return items


def _found(name: Hashable, wanted: Any, x: xr.Variable, mask: Array) -> Array:
    if not mask.any():
        ends = (wanted.start, wanted.stop) if isinstance(wanted, slice) else None
        shown = " to ".join("the end" if end is None else str(end) for end in ends) if ends else wanted
        raise ValueError(f"the selection {shown} of {name!r} is empty; the values run {_extent(x)}")
    return mask


def _extent(x: xr.Variable) -> str:
    values = x.values.ravel()
    if not (values := values[~pd.isna(values)]).size:
        return "nowhere, as all are missing"
    first, last = values[[0, -1]] if isinstance(values[0], str | bytes) else (values.min(), values.max())
    if values.dtype.kind == "M":
        first, last = np.datetime_as_string([first, last], "auto")
    return f"from {first!s} to {last!s} {x.attrs.get('units', '')}".rstrip()


def _undated(name: Hashable, x: xr.Variable) -> str:
    return f"the values of {name!r} are {x.attrs.get('units')!r}, which cannot be read as dates"
