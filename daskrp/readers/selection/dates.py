"""Choosing among dates by their year, month, day and so on, which every calendar has."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskrp._core.arrays import Array
from daskrp.readers.selection.values import extent

PARTS = ("year", "season", "month", "day", "dayofyear", "hour")
# As in ISO 8601, with any number of its parts.
DATE = (
    r"(-?\d{4,})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d)(?:\.(\d+))?)?)?(?:Z|\+00:00)?)?)?)?"
)

_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")
_LIMITS = {"month": (1, 12), "day": (1, 31), "dayofyear": (1, 366), "hour": (0, 23), "minute": (0, 59)}
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_INITIALS = "".join(month[0] for month in _MONTHS) * 2


def holds_dates(x: xr.Variable) -> bool:
    return x.dtype.kind == "M" or (x.dtype.kind == "O" and x.size > 0 and hasattr(x.values.flat[0], "year"))


def among(name: Hashable, x: xr.Variable, wanted: Sequence[Any]) -> Array:
    """Return where x lies in one of some periods, or of some seasons. A period that it misses is an error."""
    seasons = [each for each in wanted if str(each).isalpha()]
    periods = {_parse(each): each for each in wanted if not str(each).isalpha()}
    mask = in_part(x, "month", seasons).ravel()
    parts = [_part(x, field).ravel().tolist() for field in _FIELDS[: max(map(len, periods), default=0)]]
    for length in set(map(len, periods)):
        own = list(zip(*parts[:length], strict=True))
        for absent in sorted({period for period in periods if len(period) == length} - set(own)):
            raise ValueError(f"{name!r} has no date in {periods[absent]}; its values run {extent(x)}")
        mask |= [date in periods for date in own]
    return mask.reshape(x.shape)


def between(name: Hashable, x: xr.Variable, start: Any, stop: Any) -> Array:
    """Return where x lies from the start of one period, such as "1990", to the end of another."""
    first, last = (() if end is None else _parse(end) for end in (start, stop))
    if first[: len(last)] > last[: len(first)]:
        first, last = last, first
    return np.asarray((_compare(x, first) >= 0) & (_compare(x, last) <= 0) & ~pd.isna(x.values))


def in_part(x: xr.Variable, part: str, wanted: Any) -> Array:
    """Return where a part of the dates has a value, or is in a list or a range, such as 11 to 3."""
    part = "month" if part == "season" else part
    values = _part(x, part)
    if not isinstance(wanted, slice):
        items = wanted if isinstance(wanted, list) else [wanted]
        return np.isin(values, [number for item in items for number in _numbers(part, item)])
    if wanted.step is not None:
        raise ValueError(f"a range of {part}s takes no step; give a list")
    low = -np.inf if wanted.start is None else _numbers(part, wanted.start)[0]
    high = np.inf if wanted.stop is None else _numbers(part, wanted.stop)[-1]
    if low > high and part != "year":
        return (values >= low) | (values <= high)
    return (values >= min(low, high)) & (values <= max(low, high))


def _numbers(part: str, value: Any) -> list[int]:
    """Return a number, or the months of a name such as "Jan" or "DJF".

    >>> _numbers("month", "NDJFM"), _numbers("month", "jun"), _numbers("hour", "06")
    ([11, 12, 1, 2, 3], [6], [6])
    """
    text = str(value).lower()
    low, high = _LIMITS.get(part, (-np.inf, np.inf))
    if re.fullmatch(r"-?\d+", text) and low <= int(text) <= high:
        return [int(text)]
    if part != "month":
        limits = f" from {low} to {high}" if part in _LIMITS else ""
        raise ValueError(f"the {part} must be a whole number{limits}, not {value!r}")
    if named := [n for n, month in enumerate(_MONTHS, 1) if len(text) > 2 and month.startswith(text)]:
        return named
    if 1 < len(text) <= 12 and text in _INITIALS:
        return [(_INITIALS.index(text) + n) % 12 + 1 for n in range(len(text))]
    raise ValueError(
        f"expected a month such as 1 or 'Jan', or a season such as 'DJF' or 'JJAS', not {value!r}"
    )


def _parse(date: Any) -> tuple[int, ...]:
    """Return the parts that a date states, from the year down."""
    text = f"{date:04}" if isinstance(date, int | np.integer) else str(date).strip()
    if found := re.fullmatch(DATE, text):
        *whole, fraction = found.groups()
        parts = [int(each) for each in whole if each] + ([int(f"{fraction:0<6.6}")] if fraction else [])
        limits = (_LIMITS.get(name, (part, part)) for name, part in zip(_FIELDS, parts, strict=False))
        if abs(parts[0]) < 10**5 and all(
            low <= n <= high for n, (low, high) in zip(parts, limits, strict=True)
        ):
            return tuple(parts)
    raise ValueError(f"expected a date such as '1990', '1990-06' or '1990-06-15T12:00', not {date!r}")


def _compare(x: xr.Variable, period: tuple[int, ...]) -> Array:
    """Return -1, 0 or 1 for the dates before, within and after a period."""
    sign = np.zeros(x.shape)
    for name, stated in zip(_FIELDS, period, strict=False):
        sign = np.where(sign == 0, np.sign(_part(x, name) - stated), sign)
    return sign


def _part(x: xr.Variable, name: str) -> Array:
    return np.reshape(getattr(xr.DataArray(x.values.ravel()).dt, name).values, x.shape)
