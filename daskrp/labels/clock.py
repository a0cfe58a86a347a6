"""Which axis of a series is its time, and whether its times agree with the frequencies asked for."""

import re
from collections.abc import Hashable
from typing import Any

from daskrp._core.warn import warn
from daskrp.labels.labels import Labels
from daskrp.labels.times import timed_axes, times_along
from daskrp.labels.view import Dims, listed

_SECONDS = {"s": 1, "ms": 1e-3, "us": 1e-6}
_SPELLINGS = {"s": "s|secs?|seconds?", "ms": "ms|msecs?|milliseconds?", "us": "[uµμ]s|microseconds?"}
_SLOWEST = 60  # seconds a step; of slower series, fs usually counts the steps of a day or a year


def time_axis(labels: Labels, ndim: int, sample_dims: Dims = None) -> int:
    """Return the axis that is named, or else the one that the labels show to be the time, or the first."""
    if sample_dims is None:
        return next(iter(timed_axes(labels)), 0)
    if len(dims := listed(sample_dims)) != 1:
        raise ValueError(f"a series has one time axis, and sample_dims={sample_dims!r} names {len(dims)}")
    return labels.axis(dims[0], ndim)


def refuse_other_samples(labels: Labels, axis: int) -> None:
    """Raise if the samples of a decomposition, along `axis`, are not its times."""
    if labels.dims and (timed := timed_axes(labels)) and axis not in timed:
        raise ValueError(
            f"the samples of this decomposition or sketch run along {labels.dims[axis]!r}, not along the "
            f"time; make it again with {labels.dims[timed[0]]!r} as its first axis, or as sample_dims"
        )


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
    return _SECONDS[unit] * (float(index[-1]) - float(index[0])) / (len(index) - 1)
