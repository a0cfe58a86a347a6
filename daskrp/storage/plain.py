"""Any array as plain numbers or text, and any attributes as plain ones, which xarray reads as CF."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from daskrp._core.extras import require
from daskrp.storage import times
from daskrp.storage.tagged import objects, tag, untag
from daskrp.storage.times import Plain

CONVENTIONS = {"Conventions": "CF-1.11"}
# A reader would act on these, though the values are already unpacked and the variables named may be absent.
_ACTIVE = {"scale_factor", "add_offset", "missing_value", "coordinates", "dtype", "bounds", "grid_mapping"}
_ACTIVE |= {"valid_range", "valid_min", "valid_max"}  # in packed units, or those that times once had
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")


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
    if encoded := times.encode(values):
        return encoded
    items = list(values.flat)
    if all(isinstance(item, str) and not _UNSTORABLE.search(item) for item in items):
        return Plain(objects(list(map(str, items)), values.shape), form, {})
    return Plain(objects([json.dumps(tag(item)) for item in items], values.shape), form | {"json": True}, {})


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
