"""Any array as plain numbers or text, and any attributes as plain ones, which xarray reads as CF.

Times are integers in the coarsest unit that is exact. cftime, and so netCDF4 and iris, cannot read
nanoseconds, which is how xarray holds even daily times.
"""

import json
import math
import re
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.extras import require
from daskrp.storage.tagged import objects, tag, untag

CONVENTIONS = {"Conventions": "CF-1.11"}
# A reader would act on these, though the values are already unpacked and the variables named may be absent.
_ACTIVE = {"scale_factor", "add_offset", "missing_value", "coordinates", "dtype", "bounds", "grid_mapping"}
_ACTIVE |= {"valid_range", "valid_min", "valid_max"}  # in packed units, or those that times once had
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")
_UNITS = {"D": "days", "h": "hours", "m": "minutes", "s": "seconds"}
_UNITS |= {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_NOT_A_TIME = np.iinfo(np.int64).min


class Plain(NamedTuple):
    """An array in a form that every container can hold."""

    values: Any
    form: dict[str, Any]  # what `restore` needs
    attrs: dict[str, Any]  # what a CF reader needs


def simplify(values: Any) -> Plain:
    """Return `values` as integers, floats, complex numbers or strings. A lazy array of those stays lazy."""
    dtype = values.dtype
    form = {"dtype": dtype.str if dtype.kind not in "OTV" else "object"}
    if dtype.kind in "iu" or dtype.name in ("float32", "float64", "complex64", "complex128"):
        return Plain(values, form, {})
    values = np.asarray(values)
    if dtype.name in ("bool", "float16"):
        wider, attrs = ("i1", {"dtype": "bool"}) if dtype.kind == "b" else ("f4", {})
        return Plain(values.astype(wider), form, attrs)
    if encoded := encode_times(values):
        return encoded
    items = list(values.flat)
    if all(isinstance(item, str) and not _UNSTORABLE.search(item) for item in items):
        return Plain(objects(list(map(str, items)), values.shape), form, {})
    return Plain(objects([json.dumps(tag(item)) for item in items], values.shape), form | {"json": True}, {})


def encode_times(values: Any) -> Plain | None:
    """Return the times in a NumPy array as int64, or None if it holds anything else.

    >>> counts, _, attrs = encode_times(np.array(["1970-01-02", "1970-01-02T06"], "M8[ns]"))
    >>> counts.tolist(), attrs["units"]
    ([24, 30], 'hours since 1970-01-01')
    """
    if values.dtype.kind in "mM":
        return _from_numpy(values)
    return _from_cftime(values) if values.dtype.kind == "O" else None


def _from_numpy(values: Any) -> Plain:
    counts, dtype = values.astype(np.int64), values.dtype
    unit, multiple = np.datetime_data(dtype)
    if unit not in _UNITS or multiple > 1:
        return Plain(counts, {"dtype": dtype.str}, {})
    counts, unit = _coarsest(counts, unit)
    attrs: dict[str, Any] = {"units": _UNITS[unit], "dtype": dtype.name}
    if dtype.kind == "M":
        attrs = {"units": f"{_UNITS[unit]} since 1970-01-01", "calendar": "proleptic_gregorian"}
    if np.isnat(values).any():
        attrs["missing_value"] = _NOT_A_TIME
    # "dtype" is that of the counts, so a daskrp that knows nothing of "cast" still reads the right times.
    return Plain(counts, {"dtype": np.dtype(f"{dtype.kind}8[{unit}]").str, "cast": dtype.str}, attrs)


def _from_cftime(values: Any) -> Plain | None:
    """Take only dates of one calendar, which lie near enough to count in microseconds."""
    cftime, dates = sys.modules.get("cftime"), list(values.flat)
    if not cftime or not all(isinstance(date, cftime.datetime) and 0 < date.year < 10**4 for date in dates):
        return None
    if len({(date.calendar, date.has_year_zero) for date in dates}) != 1:
        return None
    calendar, year_zero, since = dates[0].calendar, dates[0].has_year_zero, f"since {dates[0].year:04d}-01-01"
    fine = cftime.date2num(dates, f"microseconds {since}", calendar, year_zero)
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


def restore(values: Any, form: Mapping[str, Any]) -> Any:
    """Undo `simplify`, for an array in memory."""
    items = values.ravel()
    if "cftime" in form:
        units, calendar, year_zero = form["cftime"]
        dates = require("cftime", "netcdf").num2date(items, units, calendar, has_year_zero=year_zero)
        return objects(list(dates), values.shape)
    if "json" in form:
        values = objects([untag(json.loads(item)) for item in items], values.shape)
    return values.astype(form["dtype"], copy=False).astype(form.get("cast", form["dtype"]), copy=False)


def plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the attributes that every container can hold, and that change nothing when they are read."""
    plain = {}
    for name, value in attrs.items():
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][\w.\-]*", name) or name in _ACTIVE:
            continue
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        if _is_number(value) or (isinstance(value, str) and not _UNSTORABLE.search(value)):
            plain[name] = value
        elif isinstance(value, list | tuple) and value and all(map(_is_number, value)):
            plain[name] = list(value)
        elif isinstance(value, int):  # a truth value, or a long seed
            plain[name] = str(value)
    return plain


def _is_number(value: Any) -> bool:
    return (type(value) is int and abs(value) < 2**63) or (type(value) is float and math.isfinite(value))
