"""Fetching the chosen modes of a factor, and drawing each as a map or as lines."""

from collections.abc import Hashable, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import Array
from daskrp.plot.scales import Scale, role_of, text

Selection = Mapping[Any, Any]

# Of a map's two axes, the one that comes later here is drawn upright.
_UPRIGHT = ["longitude", "time", "", "latitude", "up", "down"]
_MOST_IN_LEGEND = 10  # there are no more colours to tell them apart
MOST_WITH_MARKERS = 30


class Factor(NamedTuple):
    """`values` has shape (modes, *lengths of the scales). No axis has length 1, unless it is the only one."""

    name: str
    values: Array
    scales: list[Scale]
    grid: tuple[Scale, Scale] | None = None  # two-dimensional longitude and latitude


def read_factors(
    patterns: Any, series: Any, chosen: list[int], select: Selection
) -> tuple[list[Factor], Factor]:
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


def _labelled(array: Any, chosen: list[int], select: Selection, kind: str, name: Any = "") -> Factor:
    """Read a DataArray with the dimension "mode"."""
    array = array.isel(mode=chosen).sel({key: select[key] for key in _selectable(array) if key in select})
    _check_filled(array, select)
    array = _unstacked(array)
    array = array.squeeze([dim for dim, n in array.sizes.items() if n == 1 and dim != "mode"])
    array = array.transpose("mode", ...)
    dims = array.dims[1:]
    if not dims:
        return Factor(text(name), np.asarray(array)[:, None], [Scale.counting(1, kind)])
    if kind == "feature":
        _check_drawable(list(dims), np.asarray(array[dims[0]])[0])
    scales = [
        Scale.of(array[dim]) if dim in array.coords else Scale.counting(n, text(dim), role_of(array[dim]))
        for dim, n in zip(dims, array.shape[1:], strict=True)
    ]
    return Factor(text(name), np.asarray(array), scales, _grid(array) if len(dims) == 2 else None)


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


def _grid(array: Any) -> tuple[Scale, Scale] | None:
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
    return Scale(x, "longitude"), Scale(y, "latitude")


def parts(values: Array) -> dict[str, Array]:
    """Return the real arrays that show an array, by name."""
    return {"real": values.real, "imaginary": values.imag} if np.iscomplexobj(values) else {"": values}


def draw_pattern(free: list[Any], pattern: Factor, n: int) -> None:
    """Draw the n-th mode on as many of the free Axes as it needs, and take those off the list."""
    values = pattern.values[n]
    if values.ndim == 1:
        draw_lines(ax := free.pop(0), pattern, values, legend=n == 0)
        ax.set_title(pattern.name, loc="left")
        return
    limit = float(np.max(abs(values), initial=0, where=np.isfinite(values))) or 1
    for name, part in parts(values).items():
        _draw_map(ax := free.pop(0), pattern, part, limit)
        ax.set_title(", ".join(filter(None, (pattern.name, name))), loc="left")


def _draw_map(ax: Any, factor: Factor, values: Array, limit: float) -> None:
    """Draw real values on the two axes of `factor`, in colours from -limit to limit."""
    from matplotlib import colormaps

    if factor.grid:
        x, y = factor.grid
        edges = [_edges(_edges(scale.values).T).T for scale in (x, y)]
    else:
        y, x = factor.scales
        if _UPRIGHT.index(x.role) > _UPRIGHT.index(y.role):
            x, y, values = y, x, values.T
        values = values[np.ix_(np.argsort(y.values), np.argsort(x.values))]
        edges = [_edges(np.sort(scale.values)) for scale in (x, y)]
    colours = colormaps["RdBu_r"].with_extremes(bad="0.6")
    # As vectors, a million cells would make a PDF that no viewer opens.
    mesh = ax.pcolormesh(*edges, values, cmap=colours, vmin=-limit, vmax=limit, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, pad=0.02, aspect=15)
    x.mark(ax.xaxis)
    y.mark(ax.yaxis)
    ax.yaxis.set_inverted(y.role == "down")


def draw_lines(ax: Any, factor: Factor, values: Array, legend: bool) -> None:
    """Draw values along time, or else along their longest axis, with a line for each entry of the others."""
    scales = list(factor.scales)
    along = max(range(len(scales)), key=lambda n: (scales[n].role == "time", len(scales[n].values)))
    x = scales.pop(along)
    order = np.argsort(x.values)
    rows = np.moveaxis(values, along, -1)[..., order].reshape(-1, len(order))
    names = product(*map(_entries, scales))
    few = len(rows) * len(parts(values)) <= _MOST_IN_LEGEND
    style: dict[str, Any] = {"linewidth": 1.3} if few else {"linewidth": 0.6, "alpha": 0.5}
    if len(order) <= MOST_WITH_MARKERS:
        style["marker"] = "."
    ax.axhline(0, color="0.75", linewidth=0.8)
    for n, (row, name) in enumerate(zip(rows, names, strict=True)):
        for part, y in parts(row).items():
            dashes, label = "--" if part == "imaginary" else "-", ", ".join(filter(None, (*name, part)))
            ax.plot(x.values[order], y, dashes, color=f"C{n if few else 0}", label=label, **style)
    x.mark(ax.xaxis)
    if legend and few and (scales or np.iscomplexobj(values)):
        ax.legend(fontsize="x-small", ncols=2)


def _entries(scale: Scale) -> list[str]:
    if scale.dates:
        return [text(np.datetime64(round(day * 86400), "s")) for day in scale.values]
    return [f"{scale.label} {(scale.tick or text)(value)}".replace("\n", " ") for value in scale.values]


def _edges(centres: Array) -> Array:
    """Return the borders between cells along the first axis, and those of the two ends."""
    padded = np.concatenate([2 * centres[:1] - centres[1:2], centres, 2 * centres[-1:] - centres[-2:-1]])
    edges: Array = (padded[:-1] + padded[1:]) / 2
    return edges
