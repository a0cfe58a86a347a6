"""Dates and durations as CF integers, in the coarsest unit that is exact.

cftime, and so netCDF4 and iris, cannot read nanoseconds, which is how xarray holds even daily times.
"""

import sys
from typing import Any, NamedTuple

import numpy as np

_UNITS = {"D": "days", "h": "hours", "m": "minutes", "s": "seconds"}
_UNITS |= {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_NOT_A_TIME = np.iinfo(np.int64).min


class Plain(NamedTuple):
    """An array in a form that every container can hold."""

    values: Any
    form: dict[str, Any]  # what `plain.restore` needs
    attrs: dict[str, Any]  # what a CF reader needs


def encode(values: Any) -> Plain | None:
    """Return the times in a NumPy array as int64, or None if it holds anything else.

    >>> counts, _, attrs = encode(np.array(["1970-01-02", "1970-01-02T06"], "M8[ns]"))
    >>> counts.tolist(), attrs["units"]
    ([24, 30], 'hours since 1970-01-01')
    """
    if values.dtype.kind in "mM":
        return _from_numpy(values)
    if values.dtype.kind == "O" and (calendar := _calendar(list(values.flat))):
        return _from_cftime(values, *calendar)
    return None


def _from_numpy(values: Any) -> Plain:
    counts, dtype = values.astype(np.int64), values.dtype
    unit, multiple = np.datetime_data(dtype)
    if unit not in _UNITS or multiple > 1:
        return Plain(counts, {"dtype": dtype.str}, {})
    counts, unit = _coarsest(counts, unit)
    if dtype.kind == "M":
        attrs: dict[str, Any] = {
            "units": f"{_UNITS[unit]} since 1970-01-01",
            "calendar": "proleptic_gregorian",
        }
    else:
        attrs = {"units": _UNITS[unit], "dtype": dtype.name}
    if np.isnat(values).any():
        attrs["missing_value"] = _NOT_A_TIME
    # "dtype" is that of the counts, so a daskrp that knows nothing of "cast" still reads the right times.
    return Plain(counts, {"dtype": np.dtype(f"{dtype.kind}8[{unit}]").str, "cast": dtype.str}, attrs)


def _from_cftime(values: Any, calendar: str, year_zero: bool) -> Plain:
    since = f"since {values.flat[0].year:04d}-01-01"
    fine = sys.modules["cftime"].date2num(list(values.flat), f"microseconds {since}", calendar, year_zero)
    counts, unit = _coarsest(np.asarray(fine, np.int64).reshape(values.shape), "us")
    units = f"{_UNITS[unit]} {since}"
    form = {"dtype": "object", "cftime": [units, calendar, year_zero]}
    return Plain(counts, form, {"units": units, "calendar": calendar})


def _coarsest(counts: Any, fine: str) -> tuple[Any, str]:
    """Count again, in the longest unit that divides all the `counts` of the unit `fine`."""
    known = counts != _NOT_A_TIME
    steps = ((unit, np.array(1, f"m8[{unit}]") // np.array(1, f"m8[{fine}]")) for unit in _UNITS)
    unit, step = next((unit, step) for unit, step in steps if not (counts[known] % step).any())
    return np.where(known, counts // step, _NOT_A_TIME), unit


def _calendar(items: list[Any]) -> tuple[str, bool] | None:
    """Return the one calendar of cftime dates, if they lie near enough to count in microseconds."""
    cftime = sys.modules.get("cftime")
    if not cftime or not all(isinstance(item, cftime.datetime) and 0 < item.year < 10**4 for item in items):
        return None
    calendars = {(item.calendar, item.has_year_zero) for item in items}
    return calendars.pop() if len(calendars) == 1 else None
