"""Fetching the chosen modes of a factor, with the places to draw them at."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import Array, double
from daskrp.plot.scales import Scale, role_of, text, titled, units_of

Selection = Mapping[Any, Any]


class Factor(NamedTuple):
    """`values` has shape (modes, *lengths of the scales). No axis has length 1, unless it is the only one."""

    name: str
    values: Array
    scales: list[Scale]
    places: tuple[Array, Array] | None = None  # the longitude and the latitude of each cell of a map
    label: str = ""  # of the values
    units: str = ""


def read_factors(
    patterns: Any, series: Any, chosen: list[Any], select: Selection, *, standardize: bool = False
) -> tuple[list[Factor], Factor | None]:
    """Return the patterns of each variable, and any series. Only the `chosen` modes are fetched."""
    known = _selectable(patterns) + (_selectable(series) if hasattr(series, "dims") else [])
    if unknown := [key for key in select if key not in known]:
        raise ValueError(f"select has {unknown[0]!r}, and the axes to select from are {known}")
    if not hasattr(patterns, "dims"):
        maps = [_plain(patterns, chosen, select, "feature")]
    else:
        variables = patterns if isinstance(patterns, Mapping) else {"": patterns}
        maps = [_labelled(each, chosen, select, "feature", name) for name, each in variables.items()]
    if series is None:
        return maps, None
    labelled = hasattr(series, "dims")
    series = series if labelled else np.moveaxis(series, -1, 0)
    if not set(chosen) <= set(series.get_index("mode") if labelled else range(len(series))):
        raise ValueError(f"the scores lack some of the modes {chosen}; give those of the same result")
    if standardize:
        axes = tuple(range(1, series.ndim))
        series = series.transpose("mode", ...) if labelled else series
        values = np.asarray(series)
        spread = np.nanstd(values.astype(double(values.dtype)), axes, ddof=1, keepdims=True)
        series = series / np.where(spread > 0, spread, 1)
    return maps, _labelled(series, chosen, select, "sample") if labelled else _plain(
        series, chosen, {}, "sample"
    )


def _plain(array: Any, chosen: list[int], select: Selection, kind: str) -> Factor:
    """Read a NumPy or Dask array that has its modes first. `kind` is what its other axes count."""
    array, axes = array[chosen], list(range(array.ndim - 1))
    for axis in sorted(select, reverse=True):
        array = array[(slice(None),) * (axis + 1) + (select[axis],)]
        if array.ndim == len(axes):
            del axes[axis]
    _check_filled(array, select)
    lengths = {axis: n for axis, n in zip(axes, array.shape[1:], strict=True) if n != 1} or {0: 1}
    if kind == "feature":
        _check_drawable(list(lengths), 0)
    # As in an image, the first of two axes runs down.
    roles = ["down"] if kind == "feature" and len(lengths) == 2 else [""]
    scales = [
        Scale.counting(n, f"{kind} axis {axis}" if len(lengths) > 1 else kind, roles.pop() if roles else "")
        for axis, n in lengths.items()
    ]
    return Factor("", np.asarray(array).reshape(len(chosen), *lengths.values()), scales)


def _labelled(array: Any, chosen: list[Any], select: Selection, kind: str, name: Any = "") -> Factor:
    """Read a DataArray with the dimension "mode"."""
    units, what = units_of(array), array.attrs.get("long_name", "" if name else array.name or "")
    label = text(what) if units == "1" else titled(what, array).strip()
    array = array.sel(mode=chosen).sel({key: select[key] for key in _selectable(array) if key in select})
    _check_filled(array, select)
    array = _unstacked(array)
    array = array.squeeze([dim for dim, n in array.sizes.items() if n == 1 and dim != "mode"])
    array = array.transpose("mode", ...)
    dims = array.dims[1:]
    if not dims:
        return Factor(text(name), np.asarray(array)[:, None], [Scale.counting(1, kind)], None, label, units)
    if kind == "feature":
        _check_drawable(list(dims), np.asarray(array[dims[0]])[0])
    scales = [
        Scale.of(array[dim]) if dim in array.coords else Scale.counting(n, text(dim), role_of(array[dim]))
        for dim, n in zip(dims, array.shape[1:], strict=True)
    ]
    return Factor(
        text(name), np.asarray(array), scales, _places(array) if len(dims) == 2 else None, label, units
    )


def _selectable(array: Any) -> list[Hashable]:
    """Return the keys by which a selection can cut a factor that has its modes first."""
    if not hasattr(array, "dims"):
        return list(range(array.ndim - 1))
    return [key for key in dict.fromkeys([*array.dims, *array.indexes]) if key != "mode"]


def _check_filled(array: Any, select: Selection) -> None:
    if not array.size:
        raise ValueError(f"select={select} leaves nothing; a slice must run the way its coordinate does")


def _check_drawable(axes: list[Any], example: Any) -> None:
    if len(axes) > 2:
        example = example.item() if isinstance(example, np.number | np.str_) else example
        raise ValueError(
            f"a map has two axes, and the modes have {len(axes)}: {axes}; "
            f"choose a slice, as in select={{{axes[0]!r}: {example!r}}}"
        )


def _unstacked(array: Any) -> Any:
    """Undo a stack of latitude and longitude, unless its points are scattered and would fill no grid."""
    for dim in array.dims:
        index = array.indexes.get(dim)
        if getattr(index, "nlevels", 1) > 1 and index.is_unique:
            roles = {role_of(array[level]) for level in index.names}
            if roles >= {"latitude", "longitude"} and np.prod(index.levshape) < 20 * len(index):
                array = array.unstack(dim)
    return array


def _places(array: Any) -> tuple[Array, Array] | None:
    """Return the longitude and the latitude of every cell of a map, if they are known."""
    cell = array.isel(mode=0)
    found = {
        role_of(coordinate): coordinate.variable
        for coordinate in sorted(cell.coords.values(), key=lambda each: each.ndim)
        if coordinate.ndim and coordinate.dtype.kind in "iuf"
        if not str(coordinate.attrs.get("standard_name")).startswith("grid_")  # about a rotated pole
    }
    pair = [found[role] for role in ("longitude", "latitude") if role in found]
    if len(pair) < 2 or {*pair[0].dims, *pair[1].dims} != set(cell.dims):  # as for a section along a track
        return None
    x, y = (np.asarray(each.set_dims(dict(cell.sizes)).transpose(*cell.dims), float) for each in pair)
    return (x, y) if np.isfinite(x + y).all() else None
