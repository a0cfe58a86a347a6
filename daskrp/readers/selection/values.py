"""Choosing among numbers, longitudes and names. Each function takes a coordinate x and its name."""

import difflib
import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskrp._core.arrays import Array
from daskrp._core.warn import warn
from daskrp.readers.times import is_time

_LONGITUDES = re.compile(r"(?:.*_)?(?:x?long?|longitude)(?:_.*)?", re.IGNORECASE)


def among(name: Hashable, x: xr.Variable, wanted: Sequence[Any]) -> Array:
    """Return where x has one of the values, but for rounding. A value that it lacks is an error."""
    if x.dtype.kind not in "iuf":
        texts, names = pd.Index(_texts(x)), pd.Index(list(map(str, wanted)))
        for absent in names[~names.isin(texts)]:
            near = difflib.get_close_matches(absent, texts.unique()[:10_000].tolist(), 5, cutoff=0)
            raise ValueError(f"{name!r} has no value {absent!r}; it has such as {', '.join(near)}")
        return np.reshape(texts.isin(names), x.shape)
    numbers, values = np.array([_number(name, x, each) for each in wanted]), x.values
    if is_longitude(name, x):
        least = np.nanmin(values) - _rounding(x, 360)
        numbers, values = ((each.astype(float) - least) % 360 + least for each in (numbers, values))
    known = pd.Index(np.unique(values[~pd.isna(values)]).astype(np.result_type(values, numbers)))
    nearest = known.values[known.get_indexer(numbers, "nearest")]
    for n in np.flatnonzero(~(abs(nearest - numbers) <= _rounding(x, numbers))).tolist():
        raise ValueError(
            f"{name!r} has no value {wanted[n]}; the nearest is {nearest[n]:g}, of those {extent(x)}"
        )
    return np.isin(values, nearest)


def between(name: Hashable, x: xr.Variable, start: Any, stop: Any) -> Array:
    """Return where x lies in a range, with both its ends."""
    if x.dtype.kind not in "iuf":  # names have only the order of the file
        texts = _texts(x)
        if x.ndim != 1 or any(end is not None and str(end) not in texts for end in (start, stop)):
            raise ValueError(f"the ends of a range of {name!r} must be among its names, {extent(x)}")
        first = 0 if start is None else texts.index(str(start))
        last = len(texts) if stop is None else texts.index(str(stop))
        x, start, stop = xr.Variable(x.dims, np.arange(x.size)), first, last
    if (span := _eastward(name, x, start, stop)) is not None:
        west, width = span
        return np.asarray((x.values.astype(float) - west) % 360 <= width)
    low, high = sorted(
        default if end is None else _number(name, x, end)
        for end, default in ((start, -np.inf), (stop, np.inf))
    )
    values = x.values.astype(float) if x.dtype.kind == "f" else x.values
    return np.asarray((values >= low - _rounding(x, low)) & (values <= high + _rounding(x, high)))


def unwrapped(name: Hashable, x: xr.Variable, wanted: slice, index: Array) -> tuple[Array, Array] | None:
    """Return positions and longitudes that run on across the seam of x, if the range crosses that."""
    if (span := _eastward(name, x, wanted.start, wanted.stop)) is None:
        return None
    turns = np.floor((x.values[index].astype(float) - span[0]) / 360)
    if not np.ptp(turns):
        return None
    # A meridian that the file has at both ends is taken once.
    values, order = np.unique(x.values[index] - (360 * turns).astype(x.dtype), return_index=True)
    way = int(np.sign(np.median(np.diff(x.values)))) or 1
    return index[order][::way], values[::way]


def _eastward(name: Hashable, x: xr.Variable, start: Any, stop: Any) -> tuple[float, float] | None:
    """Return the western end and the width of a range of longitudes, with room for rounding.

    A range that falls within a regional grid does not go round the globe, and is an ordinary one.
    """
    if start is None or stop is None or not is_longitude(name, x):
        return None
    west, east = _number(name, x, start), _number(name, x, stop)
    least, most, slack = np.nanmin(x.values), np.nanmax(x.values), _rounding(x, 360)
    is_regional = (most - least) * (1 + 2.5 / max(x.shape or (1,))) < 360
    if not np.isfinite([west, east]).all() or (is_regional and least - slack <= east < west <= most + slack):
        return None
    return west - slack, (east - west if east >= west else (east - west) % 360) + 2 * slack


def is_longitude(name: Hashable, x: xr.Variable) -> bool:
    units = str(x.attrs.get("units", "degrees")).lower()
    named = bool(_LONGITUDES.fullmatch(str(name))) or "longitude" in str(x.attrs.get("standard_name"))
    return x.dtype.kind in "if" and units.startswith("deg") and (named or units.endswith(("east", "_e")))


def _texts(x: xr.Variable) -> list[str]:
    return [each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in x.values.flat]


def _rounding(x: xr.Variable, number: Any) -> Any:
    """Return how far a stored value may be from the `number` that it stands for: far less than a step."""
    known = x.values[np.isfinite(x.values)]
    if x.dtype.kind != "f" or not known.size:
        return 0
    step = float(np.ptp(known)) / max(x.shape or (1,)) or float(abs(known).max())
    return np.minimum(2.0**-23 * np.abs(number) + 1e-12 * float(abs(known).max()), step / 100)


def _number(name: Hashable, x: xr.Variable, value: Any) -> Any:
    """Return a value, which may be text, as a number."""
    with suppress(ValueError, TypeError):
        if not isinstance(value, bool | np.bool_ | np.datetime64):
            number = int(value) if re.fullmatch(r"[-+]?\d{1,18}", str(value)) else float(value)
            if isinstance(value, str) and is_time(x):
                warn(f"{undated(name, x)}, so the selection is in those units too")
            if not np.isnan(number):
                return number
    if is_time(x):
        raise ValueError(f"{undated(name, x)}; select them by number, {extent(x)}")
    raise ValueError(f"{name!r} is selected by numbers, not {value!r}; it runs {extent(x)}")


def extent(x: xr.Variable) -> str:
    """Say what a coordinate runs from and to."""
    values = x.values.ravel()
    if not (values := values[~pd.isna(values)]).size:
        return "nowhere, as all are missing"
    first, last = values[[0, -1]] if isinstance(values[0], str | bytes) else (values.min(), values.max())
    if values.dtype.kind == "M":
        first, last = np.datetime_as_string([first, last], "auto")
    return f"from {first!s} to {last!s} {x.attrs.get('units', '')}".rstrip()


def undated(name: Hashable, x: xr.Variable) -> str:
    return f"the values of {name!r} are {x.attrs.get('units')!r}, which cannot be read as dates"
