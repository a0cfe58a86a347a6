"""Which axis is the time, by its name, its dates or its CF attributes."""

from collections.abc import Hashable
from typing import Any

from daskrp._core.arrays import Axes
from daskrp._core.warn import warn
from daskrp.labels.labels import Dims, Labels, listed

SAMPLE_DIMS = "give sample_dims={time!r}, or name the others in sample_dims if they are meant"
TRANSPOSE = "the samples must come first here, so transpose it"


def warn_of_time(labels: Labels, shape: tuple[int, ...], rows: Axes, advice: str = SAMPLE_DIMS) -> None:
    """Warn if the axes `rows`, which count samples only by default, leave the time among the features."""
    timed = [axis for axis in timed_axes(labels) + _also_timed(labels) if axis in rows or shape[axis] > 1]
    if rows and timed and set(rows).isdisjoint(timed):
        time = labels.dims[timed[0]] if labels.dims else timed[0]
        warn(
            f"the time, {labels.describe(timed[0])}, is taken for features, and the samples lie along "
            f"{' and '.join(map(labels.describe, rows))}; {advice.format(time=time)}"
        )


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


def _also_timed(labels: Labels) -> list[int]:
    """Return the axes that CF's attributes or a table's dates mark. They choose no default, and only warn."""
    if labels.dims is None:
        return [axis for axis, index in labels.table.items() if _is_dated(index)]
    attrs = [getattr(labels.coords.variables.get(dim), "attrs", {}) for dim in labels.dims]
    marks = [(str(each.get("axis")), str(each.get("standard_name"))) for each in attrs]
    return [axis for axis, (letter, name) in enumerate(marks) if letter == "T" or name == "time"]


def _is_dated(index: Any) -> bool:
    named = _is_named_time(getattr(index, "name", None))
    return named or index.dtype.kind in "mM" or str(index.dtype).startswith("period")


def times_along(labels: Labels, axis: int) -> Any:
    """Return the coordinate that holds the times of `axis`, or None."""
    if labels.dims is None:
        return None
    dim = labels.dims[axis]
    along = [name for name, each in labels.coords.variables.items() if each.dims == (dim,)]
    names = [name for name in along if _is_named_time(name)] + [dim] * (dim in along)
    return labels.coords[names[0]] if names else None


def timed_axes(labels: Labels) -> list[int]:
    """Return the axes that are named time, and then those that have dates or durations."""
    dims = list(enumerate(labels.dims or ()))
    named = [axis for axis, dim in dims if _is_named_time(dim)]
    return named + [axis for axis, _ in dims if _holds_dates(times_along(labels, axis))]


def _is_named_time(name: Hashable) -> bool:
    return str(name).lower() in ("time", "times")


def _holds_dates(times: Any) -> bool:
    if times is None or not times.size:
        return False
    if times.dtype.kind == "O":
        return hasattr(times.values[0], "year")
    return times.dtype.kind in "mM" or " since " in str(times.attrs.get("units", ""))
