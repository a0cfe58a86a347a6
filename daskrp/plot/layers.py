"""The chosen modes of a factor, in memory, with a ruler for each axis that is left to draw."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import Array
from daskrp.plot.rulers import Ruler, role_of, text

Selection = Mapping[Any, Any]


class Layers(NamedTuple):
    """`values` has shape (modes, *lengths of the rulers). No axis has length 1, unless it is the only one."""

    name: str
    values: Array
    rulers: list[Ruler]
    grid: tuple[Ruler, Ruler] | None = None  # two-dimensional longitude and latitude


def read_layers(
    patterns: Any, series: Any, chosen: list[int], select: Selection
) -> tuple[list[Layers], Layers]:
    """Return the patterns of each variable, and the series. Only what will be drawn is fetched."""
    labelled = hasattr(series, "dims")
    known = _selectable(patterns) + (_selectable(series) if labelled else [])
    if unknown := [key for key in select if key not in known]:
        raise ValueError(f"select has {unknown[0]!r}, and the axes to select from are {known}")
    if not labelled:
        maps = [_plain(patterns, chosen, select, "feature")]
        return maps, _plain(np.moveaxis(series, -1, 0), chosen, {}, "sample")
    variables = patterns if isinstance(patterns, Mapping) else {"": patterns}
    maps = [_labelled(each, chosen, select, "feature", name) for name, each in variables.items()]
    return maps, _labelled(series, chosen, select, "sample")


def _plain(array: Any, chosen: list[int], select: Selection, kind: str) -> Layers:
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
    rulers = [
        Ruler.counting(n, f"{kind} axis {axis}" if len(lengths) > 1 else kind, roles.pop() if roles else "")
        for axis, n in lengths.items()
    ]
    return Layers("", np.asarray(array).reshape(len(chosen), *lengths.values()), rulers)


def _labelled(array: Any, chosen: list[int], select: Selection, kind: str, name: Any = "") -> Layers:
    """Read a DataArray with the dimension "mode"."""
    array = array.isel(mode=chosen).sel({key: select[key] for key in _selectable(array) if key in select})
    _check_filled(array, select)
    array = _unstacked(array)
    array = array.squeeze([dim for dim, n in array.sizes.items() if n == 1 and dim != "mode"])
    array = array.transpose("mode", ...)
    dims = array.dims[1:]
    if not dims:
        return Layers(text(name), np.asarray(array)[:, None], [Ruler.counting(1, kind)])
    if kind == "feature":
        _check_drawable(list(dims), np.asarray(array[dims[0]])[0])
    rulers = [
        Ruler.of(array[dim]) if dim in array.coords else Ruler.counting(n, text(dim), role_of(array[dim]))
        for dim, n in zip(dims, array.shape[1:], strict=True)
    ]
    return Layers(text(name), np.asarray(array), rulers, _grid(array) if len(dims) == 2 else None)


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


def _grid(array: Any) -> tuple[Ruler, Ruler] | None:
    """Return the longitude and latitude of a curvilinear grid, if it can be laid flat on them."""
    dims = array.dims[1:]
    found = {role_of(c): c.transpose(*dims) for c in array.coords.values() if set(c.dims) == set(dims)}
    if not {"longitude", "latitude"} <= set(found):
        return None
    x, y = (np.asarray(found[role], float) for role in ("longitude", "latitude"))
    x = np.unwrap(np.unwrap(x, period=360, axis=0), period=360, axis=1)
    # A grid that surrounds a pole keeps a seam, where cells would be smeared across the whole map.
    if not np.isfinite(x + y).all() or abs(np.diff(x, axis=0)).max() > 180:
        return None
    return Ruler(x, "longitude"), Ruler(y, "latitude")
