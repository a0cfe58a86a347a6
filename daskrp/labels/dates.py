"""The times of some samples, in any calendar: as numbers, and as the season of each."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, first_true
from daskrp._core.extras import require

_YEAR_DAYS = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}
_GREGORIAN = 365.2425


@dataclass(frozen=True)
class Times:
    """A coordinate that holds dates, durations or numbers."""

    coordinate: Any

    @classmethod
    def of(cls, samples: Any, needed_by: str) -> "Times | None":
        """Return the times among the coordinates of `samples`, or None.

        Dates go before numbers, and a forecast's valid times, which vary along more axes, before its starts.
        """

        def merit(name: Any) -> tuple[bool, bool, int, bool]:
            each = samples.coords[name]
            marks = (str(name).lower(), each.attrs.get("standard_name"), each.attrs.get("axis"))
            named = not {"time", "times", "t", "T", "year", "valid_time"}.isdisjoint(map(str, marks))
            named = named or each.dtype.kind == "m" or " since " in str(each.attrs.get("units"))
            dated = cls(each).are_dates
            usable = dated or (named and each.dtype.kind in "iufm")
            return usable and (each.size > 1 or samples.size == 1), dated, each.ndim, named

        name = max(samples.coords, key=merit, default=None)
        if name is None or not merit(name)[0]:
            return None
        if (unknown := samples.coords[name].isnull().values).any():
            raise ValueError(
                f"{needed_by} needs the time of every sample, and {name!r} has none at index "
                f"{first_true(unknown)}; drop those samples"
            )
        return cls(samples.coords[name])

    @property
    def are_dates(self) -> bool:
        kind = self.coordinate.dtype.kind
        return bool(kind == "M" or (kind == "O" and hasattr(self.coordinate.values.flat[0], "calendar")))

    @property
    def unit(self) -> str:
        """What `numbers` counts."""
        if self.are_dates:
            return "dates"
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
