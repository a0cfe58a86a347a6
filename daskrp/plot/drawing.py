"""Drawing modes: a row for each, of maps and lines."""

import textwrap
from itertools import product
from typing import Any

import numpy as np

from daskrp._core.arrays import Array
from daskrp.plot.factors import Factor
from daskrp.plot.scales import Scale, text

# Of a map's two axes, the one that comes later here is drawn upright.
_UPRIGHT = ["longitude", "time", "", "latitude", "up", "down"]
_MISSING = "0.6"
_MOST_IN_LEGEND = 10  # there are no more colours to tell them apart
MOST_WITH_MARKERS = 30


def draw_modes(titles: list[str], patterns: list[Factor], series: Factor | None, projection: Any) -> Any:
    """Return a figure with a row for each title: a column for each pattern, and one for any series."""
    from matplotlib import pyplot

    if projection is not None:
        _check_projection(projection, patterns)
    columns = [
        (pattern, part)
        for pattern in patterns
        for part in (parts(pattern.values) if len(pattern.scales) == 2 else [""])
    ]
    widths = [5.5 if series or projection is not None else 7] * len(columns) + [4.5] * bool(series)
    height = 2.3 if projection is None else 3
    figure = pyplot.figure(figsize=(sum(widths), height * len(titles)), layout="constrained")
    grid = figure.add_gridspec(len(titles), len(widths), width_ratios=widths)
    projections = [projection if pattern.places else None for pattern, _ in columns] + [None] * bool(series)
    rows = [
        [figure.add_subplot(grid[n, column], projection=each) for column, each in enumerate(projections)]
        for n in range(len(titles))
    ]
    for n, (title, row) in enumerate(zip(titles, rows, strict=True)):
        for ax, (pattern, part) in zip(row, columns, strict=False):
            alike = [
                each for each in patterns if each is pattern or (each.units and each.units == pattern.units)
            ]
            if len(pattern.scales) == 2:
                limit = _peak([each.values[n] for each in alike if len(each.scales) == 2])
                _draw_map(ax, pattern, parts(pattern.values[n])[part], limit)
            else:
                draw_lines(ax, pattern, pattern.values[n], legend=n == 0)
                if len(lines := [each.values[n] for each in alike if len(each.scales) == 1]) > 1:
                    ax.set_ylim(-1.05 * _peak(lines), 1.05 * _peak(lines))
            name = ", ".join(filter(None, (pattern.name, part)))
            ax.set_title("\n".join(filter(None, (title * (ax is row[0]), name))), loc="left")
        if series:
            draw_lines(row[-1], series, series.values[n], legend=n == 0)
            row[-1].set_title(title.partition(":")[0], loc="left")
    for row in rows[:-1]:
        for ax in row:
            ax.set_xlabel("")
    return figure


def parts(values: Array) -> dict[str, Array]:
    """Return the real arrays that show an array, by name."""
    return {"real": values.real, "imaginary": values.imag} if np.iscomplexobj(values) else {"": values}


def _check_projection(projection: Any, patterns: list[Factor]) -> None:
    if not hasattr(projection, "transform_points"):
        raise TypeError(
            f"projection must be one of cartopy's, such as cartopy.crs.Robinson(), not {projection!r}"
        )
    if not any(pattern.places for pattern in patterns):
        raise ValueError(
            "a projection needs maps with the latitude and the longitude of every cell, not about a rotated "
            "pole; add those as coordinates, or leave projection out"
        )


def _peak(arrays: list[Array]) -> float:
    return max(float(np.max(abs(each), initial=0, where=np.isfinite(each))) for each in arrays) or 1


def _draw_map(ax: Any, factor: Factor, values: Array, limit: float) -> None:
    """Draw real values on the two axes of `factor`, in colours from -limit to limit."""
    # As vectors, a million cells would make a PDF that no viewer opens.
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "rasterized": True}
    mesh = (_on_globe if hasattr(ax, "projection") else _on_plane)(ax, factor, values, style)
    ax.figure.colorbar(mesh, ax=ax, pad=0.02, aspect=15, label=_wrapped(factor.label))


def _on_plane(ax: Any, factor: Factor, values: Array, style: dict[str, Any]) -> Any:
    if not _is_regular(factor) and (flat := _laid_flat(factor)):
        x, y = Scale(flat[0], "longitude"), Scale(flat[1], "latitude")
        edges = list(map(_corners, flat))
    else:
        x, y, values, edges = _upright(factor, values)
    mesh = ax.pcolormesh(*edges, values, **style)
    mesh.set_cmap(mesh.cmap.with_extremes(bad=_MISSING))
    x.mark(ax.xaxis)
    y.mark(ax.yaxis)
    ax.yaxis.set_inverted(y.role == "down")
    return mesh


def _on_globe(ax: Any, factor: Factor, values: Array, style: dict[str, Any]) -> Any:
    from cartopy.crs import PlateCarree

    assert factor.places
    if _is_regular(factor):
        *_, values, (x, y) = _upright(factor, values)
    else:  # corners are found in space, which has no seam at the date line or a pole
        x, y = np.radians(factor.places)
        a, b, c = map(_corners, (np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)))
        x, y = np.degrees([np.arctan2(b, a), np.arctan2(c, np.hypot(a, b))])
    ax.set_facecolor(_MISSING)  # cartopy needs missing cells transparent, to cut a mesh at the map's edge
    ax.gridlines(color="0.3", linewidth=0.3)
    return ax.pcolormesh(x, y.clip(-90, 90), values, transform=PlateCarree(), **style)


def _is_regular(factor: Factor) -> bool:
    """Tell whether the axes of a map are longitude and latitude themselves."""
    along_axes = all(any(not np.ptp(each, axis).any() for axis in (0, 1)) for each in factor.places or ())
    return along_axes and {scale.role for scale in factor.scales} == {"longitude", "latitude"}


def _laid_flat(factor: Factor) -> tuple[Array, Array] | None:
    """Return the longitude and latitude of a curvilinear grid, if it can be laid flat on them."""
    if not factor.places:
        return None
    x, y = factor.places
    x = np.unwrap(np.unwrap(x, period=360, axis=0), period=360, axis=1)
    # A grid that surrounds a pole keeps a seam, where cells would be smeared across the whole map.
    return None if abs(np.diff(x, axis=0)).max() > 180 else (x, y)


def _upright(factor: Factor, values: Array) -> tuple[Scale, Scale, Array, list[Array]]:
    """Return a map's horizontal and vertical scales, its values in their order, and its cells' edges."""
    y, x = factor.scales
    if _UPRIGHT.index(x.role) > _UPRIGHT.index(y.role):
        x, y, values = y, x, values.T
    values = values[np.ix_(np.argsort(y.values), np.argsort(x.values))]
    return x, y, values, [_edges(np.sort(scale.values)) for scale in (x, y)]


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
    ax.set_ylabel(_wrapped(factor.label))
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


def _corners(centres: Array) -> Array:
    return _edges(_edges(centres).T).T


def _wrapped(label: str) -> str:
    """Return a label that is no longer than a row is high."""
    return textwrap.fill(label, 22, break_long_words=False, break_on_hyphens=False)
