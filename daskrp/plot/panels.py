"""Drawing one mode on one Axes, as a map or as lines."""

from itertools import product
from typing import Any

import numpy as np

from daskrp._core.arrays import Array
from daskrp.plot.layers import Layers
from daskrp.plot.rulers import Ruler, text

# Of a map's two axes, the one that comes later here is drawn upright.
_UPRIGHT = ["longitude", "time", "", "latitude", "up", "down"]
_MOST_IN_LEGEND = 10  # there are no more colours to tell them apart
MOST_WITH_MARKERS = 30


def parts(values: Array) -> dict[str, Array]:
    """Return the real arrays that show an array, by name."""
    return {"real": values.real, "imaginary": values.imag} if np.iscomplexobj(values) else {"": values}


def draw_pattern(free: list[Any], pattern: Layers, n: int) -> None:
    """Draw the n-th layer on as many of the free Axes as it needs, and take those off the list."""
    values = pattern.values[n]
    if values.ndim == 1:
        draw_lines(ax := free.pop(0), pattern, values, legend=n == 0)
        ax.set_title(pattern.name, loc="left")
        return
    limit = float(np.max(abs(values), initial=0, where=np.isfinite(values))) or 1
    for name, part in parts(values).items():
        _draw_map(ax := free.pop(0), pattern, part, limit)
        ax.set_title(", ".join(filter(None, (pattern.name, name))), loc="left")


def _draw_map(ax: Any, layers: Layers, values: Array, limit: float) -> None:
    """Draw real values on the two axes of `layers`, in colours from -limit to limit."""
    from matplotlib import colormaps

    if layers.grid:
        x, y = layers.grid
        edges = [_edges(_edges(ruler.values).T).T for ruler in (x, y)]
    else:
        y, x = layers.rulers
        if _UPRIGHT.index(x.role) > _UPRIGHT.index(y.role):
            x, y, values = y, x, values.T
        values = values[np.ix_(np.argsort(y.values), np.argsort(x.values))]
        edges = [_edges(np.sort(ruler.values)) for ruler in (x, y)]
    colours = colormaps["RdBu_r"].with_extremes(bad="0.6")
    # As vectors, a million cells would make a PDF that no viewer opens.
    mesh = ax.pcolormesh(*edges, values, cmap=colours, vmin=-limit, vmax=limit, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, pad=0.02, aspect=15)
    x.mark(ax.xaxis)
    y.mark(ax.yaxis)
    ax.yaxis.set_inverted(y.role == "down")


def draw_lines(ax: Any, layers: Layers, values: Array, legend: bool) -> None:
    """Draw values along time, or else along their longest axis, with a line for each entry of the others."""
    rulers = list(layers.rulers)
    along = max(range(len(rulers)), key=lambda n: (rulers[n].role == "time", len(rulers[n].values)))
    x = rulers.pop(along)
    order = np.argsort(x.values)
    rows = np.moveaxis(values, along, -1)[..., order].reshape(-1, len(order))
    names = product(*map(_entries, rulers))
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
    if legend and few and (rulers or np.iscomplexobj(values)):
        ax.legend(fontsize="x-small", ncols=2)


def _entries(ruler: Ruler) -> list[str]:
    if ruler.dates:
        return [text(np.datetime64(round(day * 86400), "s")) for day in ruler.values]
    return [f"{ruler.label} {(ruler.tick or text)(value)}".replace("\n", " ") for value in ruler.values]


def _edges(centres: Array) -> Array:
    """Return the borders between cells along the first axis, and those of the two ends."""
    padded = np.concatenate([2 * centres[:1] - centres[1:2], centres, 2 * centres[-1:] - centres[-2:-1]])
    edges: Array = (padded[:-1] + padded[1:]) / 2
    return edges
