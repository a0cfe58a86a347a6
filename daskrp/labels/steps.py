"""The steps of a time axis: whether they are even, and agree with the rate that is given."""

import contextlib
import datetime
import math
import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from daskrp._core.arrays import Array
from daskrp._core.warn import warn
from daskrp.labels.labels import Labels
from daskrp.labels.times import times_along

_HOUR, _DAY = 3600, 86400
_SECONDS = {"second": 1, "minute": 60, "hour": _HOUR, "day": _DAY}
_SHORT_UNITS = {"s": 1, "ms": 1e-3, "us": 1e-6}
_SPELLINGS = {"s": "s|secs?|seconds?", "ms": "ms|msecs?|milliseconds?", "us": "[uµμ]s|microseconds?"}
_SLOWEST = 60  # seconds a step; of slower series, fs usually counts the steps of a day or a year


def refuse_uneven(labels: Labels, axis: int) -> None:
    """Raise unless the coordinate of `axis` rises in equal steps. One that holds no times says nothing."""
    if (coordinate := times_along(labels, axis)) is None:
        return
    dim, index = coordinate.name, coordinate.to_index()
    times, dated = _as_numbers(index, str(coordinate.attrs.get("units", "")))
    if times is None or len(times) < 2:
        return

    def between(i: Any) -> str:
        return f"from {index[i]} to {index[i + 1]}, at position {i + 1}"

    if not (known := np.isfinite(times)).all():
        raise ValueError(f"the time {dim!r} is missing at position {known.argmin()}; fill it in")
    if (wrong := (steps := np.diff(times)) <= 0).any():
        raise ValueError(
            f"the time steps are uneven: {dim!r} does not increase {between(wrong.argmax())}. "
            "Sort by time (sortby, sort_index), and drop repeated times"
        )
    step = (times[-1] - times[0]) / len(steps)
    strays = np.abs(times - times[0] - step * np.arange(len(times))).max()
    if strays > 0.01 * step and strays > _leeway(times, step, dated, coordinate.dtype):
        usual = np.median(steps)
        worst = np.abs(steps - usual).argmax()
        raise ValueError(
            f"the time steps are uneven, or have a gap: {dim!r} goes {between(worst)}, which is "
            f"{steps[worst] / usual:.3g} times the usual step. Interpolate to even steps (resample, interp), "
            "or take a stretch without gaps; to count the steps as even, drop the times "
            "(drop_vars, reset_index)"
        )


def _as_numbers(index: Any, units: str) -> tuple[Array | None, bool]:
    """Return the times in double precision, and whether they are known to be seconds."""
    import pandas as pd  # workers import this package too, and have no use for it

    if isinstance(index, pd.PeriodIndex):
        return np.where(index.isna(), np.nan, index.asi8), False
    if index.dtype.kind in "iuf":
        unit, since, _ = units.lower().partition(" since ")  # dates that were not decoded
        seconds = _SECONDS.get(unit.strip().removesuffix("s")) if since else None
        if index.dtype.kind != "f" and not index.hasnans:  # nanoseconds since 1970 have too many digits
            index = index - index.min()
        return index.to_numpy(float, na_value=np.nan) * (seconds or 1), seconds is not None
    if index.inferred_type in ("string", "date", "datetime"):
        with contextlib.suppress(ValueError):
            index = pd.to_datetime(index, format="ISO8601", utc=True)
    if index.dtype.kind in "mM":
        return np.asarray((index - index.min()) / pd.Timedelta(seconds=1)), True
    if hasattr(index[0], "calendar"):
        return np.array([(time - index[0]) / datetime.timedelta(seconds=1) for time in index]), True
    return None, False


def _leeway(times: Array, step: float, dated: bool, dtype: Any) -> float:
    """Return how far the calendar, or rounding, can have moved a time from its place on an even grid."""
    if dated and step >= 28 * _DAY:  # months, seasons and years count as equal
        return 3.5 * _DAY
    if dated and step >= 23 * _HOUR:  # and so do the days on which the clocks change
        return 1.01 * _HOUR
    size = np.abs(times)
    # Text keeps a number of decimals, or else of digits, which leaves the largest times the fewest decimals.
    largest = times[size >= 10.0 ** math.floor(math.log10(size.max()))]
    written = _last_place(largest if len(largest) >= 10 else times, step)
    if written and abs(step / written - round(step / written)) * len(times) < 0.5:
        written = 0  # a step of so few decimals needs no rounding
    stored = np.finfo(dtype).eps * size.max() if isinstance(dtype, np.dtype) and dtype.kind == "f" else 0
    # A missing step moves some time by a third of a step at least, and must not pass for rounding.
    return min(written + 2 * float(stored), 0.3 * step)


def _last_place(times: Array, step: float) -> float:
    """Return the largest power of ten, from about a step down, of which all times are multiples."""
    for place in 10.0 ** (math.ceil(math.log10(step)) - np.arange(4)):
        if np.abs(times / place - np.rint(times / place)).max() < 0.01:
            return float(place)
    return 0.0


def unit_of(name: Hashable) -> str | None:
    """Return the symbol of the second, or of the part of one, that ends a name.

    >>> unit_of("Time (ms)"), unit_of("t_seconds"), unit_of("times")
    ('ms', 's', None)
    """
    last = re.split(r"[ _.(\[]", str(name).lower().rstrip(")]"))[-1]
    return next((unit for unit, spellings in _SPELLINGS.items() if re.fullmatch(spellings, last)), None)


def warn_of_rate(labels: Labels, axis: int, fs: float | None, frequencies_given: bool) -> None:
    """Warn if even times give a rate in hertz, and `fs` is another one or may have been forgotten."""
    step = _step_in_seconds(times_along(labels, axis))
    if step is None or not 0 < step < _SLOWEST:
        return
    if fs is None and frequencies_given:
        doubt = "without fs the frequencies are in radians per step. For hertz, give that rate as fs"
    elif fs is not None and abs(fs * step - 1) > 0.01:
        doubt = f"fs is {fs:g}. The frequencies follow fs, so check it"
    else:
        return
    warn(f"the times are {step:.6g} s apart, a rate of {1 / step:.6g} Hz, but {doubt}")


def _step_in_seconds(times: Any) -> float | None:
    if times is None or len(times) < 2:
        return None
    index = times.to_index()
    if index.dtype.kind in "mM":
        return float((index[-1] - index[0]).total_seconds() / (len(index) - 1))
    unit = unit_of(str(times.attrs.get("units", times.name)).partition(" since ")[0])
    if unit is None or index.dtype.kind not in "iuf":
        return None
    return _SHORT_UNITS[unit] * (float(index[-1]) - float(index[0])) / (len(index) - 1)
