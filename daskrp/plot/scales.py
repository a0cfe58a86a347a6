"""From a coordinate of any type to numbers along a plot's axis, with ticks that read as the coordinate."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from daskrp._core.arrays import Array

_DAY = np.timedelta64(1, "D")
_GEOGRAPHIC = {"latitude": ("lat", "north"), "longitude": ("lon", "east")}


@dataclass(frozen=True)
class Scale:
    """Where the entries of an axis are drawn."""

    values: Array
    label: str = ""
    role: str = ""  # "time", "latitude", "longitude", "up" or "down"
    tick: Callable[[float], str] | None = None  # the text at a position, if that is not its number
    dates: bool = False  # the values are days since 1970
    counted: bool = False  # the values are 0, 1, 2, ...

    @classmethod
    def of(cls, coordinate: Any) -> "Scale":
        """Read an xarray coordinate. What has no place on a line of numbers is counted, and named."""
        values, name = np.asarray(coordinate), text(coordinate.name)
        if values.dtype.kind == "M":
            scale = cls((values - np.datetime64("1970-01-01")) / _DAY, name, "time", dates=True)
        elif values.dtype.kind == "m":
            scale = cls(values / _DAY, f"{name} [days]", "time")
        elif values.dtype.kind in "iuf":
            role = role_of(coordinate)
            places = _unwrapped(values.astype(float)) if role == "longitude" else values.astype(float)
            scale = cls(places, titled(coordinate.name, coordinate), role)
        elif all(hasattr(value, "calendar") for value in values):
            scale = cls._of_calendar(values, name)
        else:
            return cls._of_names(values, name)
        distinct = np.isfinite(scale.values).all() and len(np.unique(scale.values)) == len(values)
        return scale if distinct else cls._of_names(values, name)

    @classmethod
    def counting(cls, length: int, label: str, role: str = "") -> "Scale":
        return cls(np.arange(length, dtype=float), label, role, counted=True)

    @classmethod
    def _of_names(cls, values: Array, label: str) -> "Scale":
        def tick(position: float) -> str:
            n = round(position)
            if not 0 <= n < len(values) or abs(position - n) > 1e-6:
                return ""
            levels = values[n] if isinstance(values[n], tuple) else (values[n],)
            return "\n".join(map(text, levels))

        return cls(np.arange(len(values), dtype=float), label, tick=tick, counted=True)

    @classmethod
    def _of_calendar(cls, dates: Array, name: str) -> "Scale":
        """Matplotlib knows no 30 February, so cftime's dates become years, or days from the first."""
        start, day = min(dates), timedelta(days=1)
        days = np.array([(date - start) / day for date in dates])
        if days.max() < 4 * 365:
            form = "%Y-%m-%d" if days.max() > 4 else "%Y-%m-%d\n%H:%M"
            return cls(days, name, "time", tick=lambda position: (start + position * day).strftime(form))
        years = [
            date.year + (date.month - 1 + (date.day - 1 + date.hour / 24) / date.daysinmonth) / 12
            for date in dates
        ]
        return cls(np.array(years), f"{name} [year]", "time")

    def mark(self, axis: Any) -> None:
        """Give a matplotlib axis its label and ticks."""
        from matplotlib import dates, ticker

        axis.set_label_text(self.label)
        if self.dates:
            axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        elif self.counted or self.tick:
            bins = 4 if self.tick and (not self.counted or len(self.tick(0)) > 6) else 8
            axis.set_major_locator(ticker.MaxNLocator(bins, integer=self.counted, min_n_ticks=1))
        if tick := self.tick:
            axis.set_major_formatter(lambda position, _: tick(position))


def _unwrapped(longitudes: Array) -> Array:
    """Join a region that is cut by the end of the range, as 350, 0, 10 is. Leave scattered points alone."""
    joined = np.unwrap(longitudes, period=360)
    return joined if len(set(np.sign(np.diff(joined)))) == 1 else longitudes


def role_of(coordinate: Any) -> str:
    """Tell what a coordinate measures, from its CF attributes or its name."""
    attrs, name = coordinate.attrs, str(coordinate.name).lower()
    for role, (short, direction) in _GEOGRAPHIC.items():
        if (
            attrs.get("standard_name") in (role, f"grid_{role}")
            or attrs.get("units") in (f"degrees_{direction}", f"degree_{direction}")
            or name in (role, short, f"nav_{short}")
        ):
            return role
    if attrs.get("positive") in ("up", "down"):
        return str(attrs["positive"])
    return "time" if name in ("time", "year") else ""


def text(value: Any) -> str:
    """Return a name or label as matplotlib must get it to show it as it is, and not as a formula."""
    if isinstance(value, np.datetime64):
        value = np.datetime_as_string(value, "auto")
    elif isinstance(value, bytes):
        value = value.decode(errors="replace")
    elif isinstance(value, float | np.floating):
        value = f"{value:g}"
    return str(value).removesuffix(" 00:00:00").replace("$", r"\$")


def titled(name: Any, array: Any) -> str:
    """Return a name with the units of the array, if it has any."""
    return text(f"{name} [{units}]" if (units := units_of(array)) else name)


def units_of(array: Any) -> str:
    return str(getattr(array, "attrs", {}).get("units") or "")
