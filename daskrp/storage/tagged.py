"""Python values as JSON that keeps their types. Reading builds only the types listed here."""

import base64
import datetime
import math
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from daskrp._core.extras import require
from daskrp._core.warn import warn


def tag(value: Any) -> Any:
    """Return JSON for `value`. What JSON lacks becomes an object with one key, which names the type.

    >>> tag([1, ("a", 2j)])
    [1, {'tuple': ['a', {'complex': [0.0, 2.0]}]}]
    """
    if isinstance(value, np.ndarray | np.generic):
        return {"array" if isinstance(value, np.ndarray) else "scalar": _array(np.asarray(value))}
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": str(value)}
    if isinstance(value, list):
        return [tag(item) for item in value]
    if described := _describe_pandas(value) or _describe(value):
        name, arguments = described
        return {name: tag(list(arguments))}
    warn(f"a label or attribute of type {type(value).__name__} cannot be stored, and is saved as text")
    return str(value)


def untag(data: Any) -> Any:
    """Undo `tag`."""
    if isinstance(data, list):
        return [untag(item) for item in data]
    if not isinstance(data, dict):
        return data
    ((name, arguments),) = data.items()
    return float(arguments) if name == "float" else _MAKERS[name](*untag(arguments))


def objects(items: list[Any], shape: Any) -> Any:
    """Return an array of the `items`, which NumPy must not look into."""
    return np.fromiter(items, object, len(items)).reshape(shape)


def _array(array: Any) -> list[Any]:
    if array.dtype.kind in "OTV":
        return ["object", list(array.shape), tag(array.ravel().tolist())]
    return [array.dtype.str, list(array.shape), base64.b64encode(array.tobytes()).decode()]


def _make_array(dtype: str, shape: list[int], data: Any) -> Any:
    if dtype == "object":
        return objects(data, shape)
    raw = base64.b64decode(data)
    return np.frombuffer(raw, dtype).reshape(shape).copy() if raw else np.zeros(shape, dtype)


def _describe(value: Any) -> tuple[str, Any] | None:
    if isinstance(value, tuple | set):
        return "tuple" if isinstance(value, tuple) else "set", value
    if isinstance(value, Mapping):
        return "dict", map(list, value.items())
    if isinstance(value, complex):
        return "complex", (value.real, value.imag)
    if isinstance(value, bytes):
        return "bytes", [value.hex()]
    if isinstance(value, datetime.date):
        return "datetime" if isinstance(value, datetime.datetime) else "date", [value.isoformat()]
    if isinstance(value, datetime.time):
        return "time", [value.isoformat()]
    if isinstance(value, datetime.timedelta):
        return "timedelta", (value.days, value.seconds, value.microseconds)
    if (cftime := sys.modules.get("cftime")) and isinstance(value, cftime.datetime):
        clock = (value.hour, value.minute, value.second, value.microsecond)
        return "cftime", (value.calendar, value.has_year_zero, value.year, value.month, value.day, *clock)
    return None


def _describe_pandas(value: Any) -> tuple[str, Any] | None:
    if (pd := sys.modules.get("pandas")) is None:  # then the value is none of its types
        return None
    if value is pd.NaT or value is pd.NA:
        return "NaT" if value is pd.NaT else "NA", ()
    if isinstance(value, pd.Timestamp):
        return "Timestamp", (value.to_datetime64(), value.tz and _zone(value.tz))
    if isinstance(value, pd.Timedelta):
        return "Timedelta", [value.to_timedelta64()]
    if isinstance(value, pd.Interval):
        return "Interval", (value.left, value.right, value.closed)
    if isinstance(value, pd.Period):
        return "Period", (value.ordinal, value.freqstr)
    if isinstance(value, pd.CategoricalDtype):
        return "CategoricalDtype", (np.asarray(value.categories), bool(value.ordered))
    if isinstance(value, pd.DatetimeTZDtype):
        return "ExtensionDtype", [f"datetime64[{value.unit}, {_zone(value.tz)}]"]
    if isinstance(value, pd.api.extensions.ExtensionDtype):
        return "ExtensionDtype", [str(value)]
    return None


def _zone(zone: Any) -> str:
    """Return the name of a time zone, if pandas knows it by that."""
    try:
        _pandas().DatetimeTZDtype(tz=str(zone))
    except (KeyError, ValueError, TypeError, OSError):
        warn("a time zone has no standard name, so its times are saved in UTC")
        return "UTC"
    return str(zone)


def _pandas() -> Any:
    import pandas  # slow to import, and seldom needed

    return pandas


def _cftime(calendar: str, has_year_zero: bool, *fields: int) -> Any:
    cftime = require("cftime", "netcdf")
    # num2date gives the subclass for the calendar, which xarray expects.
    kind = type(cftime.num2date(0, "days since 2000-01-01", calendar))
    return kind(*fields, has_year_zero=has_year_zero)


def _timestamp(value: Any, zone: str | None) -> Any:
    return _pandas().Timestamp(value, tz="UTC").tz_convert(zone)


_MAKERS: dict[str, Callable[..., Any]] = {
    "array": _make_array,
    "scalar": lambda *arguments: _make_array(*arguments)[()],
    "tuple": lambda *items: items,
    "set": lambda *items: set(items),
    "dict": lambda *pairs: dict(pairs),
    "complex": complex,
    "bytes": bytes.fromhex,
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": datetime.timedelta,
    "cftime": _cftime,
    "NaT": lambda: _pandas().NaT,
    "NA": lambda: _pandas().NA,
    "Timestamp": _timestamp,
    "Timedelta": lambda value: _pandas().Timedelta(value),
    "Interval": lambda *arguments: _pandas().Interval(*arguments),
    "Period": lambda ordinal, freq: _pandas().Period(ordinal=ordinal, freq=freq),
    "CategoricalDtype": lambda *arguments: _pandas().CategoricalDtype(*arguments),
    "ExtensionDtype": lambda name: _pandas().api.types.pandas_dtype(name),
}
