"""The times of some samples, in any calendar: as numbers, and as the season of each."""

import datetime
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, first_true
from daskrp._core.extras import require
from daskrp._core.warn import warn

_YEAR_DAYS = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}
_GREGORIAN = 365.2425
_NAMES, _VALID = {"year": 1, "years": 1, "t": 2, "times": 3, "time": 3}, 4  # the higher, the surer


@dataclass(frozen=True)
class Times:
    """A coordinate that holds dates, durations or numbers."""

    coordinate: Any

    @classmethod
    def of(cls, samples: Any, needed_by: str) -> "Times | None":
        """Return the times among the coordinates of `samples`, or None.

        Those that vary go first, then dates before numbers, and a forecast's valid times before its starts.
        """
        coords = {name: cls(_as_dates(each)) for name, each in samples.coords.items()}

        def merit(name: Hashable) -> tuple[bool, bool, bool, int, int]:
            each, dated, named = coords[name].coordinate, coords[name].are_dates, coords[name]._named
            counts = each.dtype.kind == "m" or " since " in str(each.attrs.get("units"))
            usable = (dated or each.dtype.kind in "iufm") and (
                named > 0 or ((dated or counts) and (each.size > 1 or samples.size == 1))
            )
            return usable, each.size > 1, dated, sum(length > 1 for length in each.shape), named

        name = max(coords, key=merit, default=None)
        if name is None or not merit(name)[0]:
            return None
        times = coords[name]
        if (unknown := times.coordinate.isnull().values).any():
            raise ValueError(
                f"{needed_by} needs the time of every sample, and {name!r} has none at index "
                f"{first_true(unknown)}; drop those samples"
            )
        if times.are_dates and times._named < _VALID:
            for lead, each in samples.coords.items():
                apart = set(each.dims).isdisjoint(times.coordinate.dims)
                if each.dtype.kind == "m" and apart and each.values.any():
                    warn(
                        f"{needed_by} takes the dates in {name!r} as they are, without the durations in "
                        f"{lead!r}. If those are a forecast's leads, add the coordinate "
                        f"valid_time=x[{name!r}] + x[{lead!r}]; if not, drop {lead!r} with drop_vars"
                    )
        return times

    @property
    def _named(self) -> int:
        """How surely the name or CF's attributes mark it as the time of the samples; 0 if they do not."""
        name, attrs = str(self.coordinate.name).lower(), self.coordinate.attrs
        if name == "valid_time" or str(attrs.get("standard_name")) == "time":
            return _VALID + (name == "valid_time")
        return _NAMES.get(name, 2 * (str(attrs.get("axis")) == "T"))

    @property
    def are_dates(self) -> bool:
        kind = self.coordinate.dtype.kind
        return bool(kind == "M" or (kind == "O" and hasattr(self.coordinate.values.flat[0], "calendar")))

    @property
    def unit(self) -> str:
        """What `numbers` counts."""
        if self.are_dates:
            zone = self.coordinate.encoding.get("zone", "UTC")
            return "dates" if zone == "UTC" else f"dates in the time zone {zone}"
        return (
            "durations"
            if self.coordinate.dtype.kind == "m"
            else str(self.coordinate.attrs.get("units", "numbers"))
        )

    @property
    def year_days(self) -> float:
        return _YEAR_DAYS.get(self.coordinate.dt.calendar, _GREGORIAN)

    def numbers(self) -> Any:
        """Return a Variable of floats. Dates become years since 2000, of their calendar's mean length."""
        values: Array = self.coordinate.values
        if not self.are_dates:
            counted = values / np.timedelta64(1, "D") if values.dtype.kind == "m" else values
        elif values.dtype.kind == "M":
            counted = (values.astype("M8[us]") - np.datetime64("2000")) / np.timedelta64(1, "D") / _GREGORIAN
        else:
            cftime = require("cftime", "netcdf")
            counted = (
                cftime.date2num(values, "days since 2000-01-01", self.coordinate.dt.calendar) / self.year_days
            )
        return self.coordinate.variable.to_base_variable().copy(data=np.asarray(counted, float))

    def season(self, name: str) -> Any:
        """Return a Variable of each date's "month", "dayofyear" or "hour"."""
        return getattr(self.coordinate.dt, name).variable.to_base_variable()


def _as_dates(coordinate: Any) -> Any:
    """Return Python's dates as NumPy's, periods as their starts, and times in a zone as its clocks show."""
    import pandas as pd  # workers import this package too, and have no use for these
    import xarray as xr

    if isinstance(coordinate.dtype, np.dtype) and coordinate.dtype != object:
        return coordinate
    values = coordinate.to_index() if coordinate.ndim == 1 else coordinate.values.ravel()
    if isinstance(values[0], pd.Period):
        values = pd.PeriodIndex(values).to_timestamp()
    if not isinstance(values[0], datetime.date):
        return coordinate
    index = pd.DatetimeIndex(values)
    clocks = index.tz_localize(None).to_numpy().reshape(coordinate.shape)
    dates = xr.DataArray(clocks, dims=coordinate.dims, name=coordinate.name, attrs=coordinate.attrs)
    dates.encoding["zone"] = str(index.tz or "UTC")
    return dates
