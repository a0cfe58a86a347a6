"""Drawing the coherence of channels, as a matrix or against frequency."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array
from daskrp.plot.drawing import MOST_WITH_MARKERS
from daskrp.plot.scales import text
from daskrp.spectral import SpectralResult

_ENTRIES_AT_ONCE = 2**22
_MOST_NAMES = 60  # along one side of a matrix
_LONGEST_NAME = 28
_MOST_PAIRS = 30  # ten colours, in three kinds of line


def side(result: SpectralResult) -> float:
    """Return the inches that the matrix needs, with its names."""
    count = len(result.channels)
    return min(3.5 + count / 10, 9) + max(len(_name(name)) for name in result.channels[:500]) / 15


def draw_matrix(ax: Any, result: SpectralResult) -> None:
    """Draw the mean coherence over the result's frequencies."""
    from matplotlib import colormaps, ticker

    mean, names = _mean(result), result.channels
    np.fill_diagonal(mean, np.nan)  # its ones would take the whole range of colours
    top = float(np.max(mean, initial=0, where=np.isfinite(mean))) or 1
    image = ax.imshow(
        mean, colormaps["magma_r"].with_extremes(bad="0.6", under="white"), vmin=1e-12, vmax=top
    )
    label = "coherence" if len(result.frequencies) == 1 else "mean coherence"
    ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.035, 1)), label=label)

    def tick(position: float, _: Any) -> str:
        return _name(names[round(position)]) if 0 <= round(position) < len(names) else ""

    for axis in (ax.xaxis, ax.yaxis):  # zooming in brings out the names between
        axis.set_major_locator(
            ticker.MaxNLocator(_MOST_NAMES, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
        )
        axis.set_major_formatter(tick)
    ax.tick_params(labelsize="medium" if len(names) <= 15 else "small" if len(names) <= 40 else "x-small")
    ax.tick_params("x", labelrotation=90)
    low, high = result.frequencies.min(), result.frequencies.max()
    span = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
    ax.set_title(f"{span} {_unit(result)}{_threshold(result, ', ')}")


def draw_pairs(ax: Any, result: SpectralResult, pairs: list[Any]) -> None:
    """Draw a line for each pair of channels."""
    order = np.argsort(result.frequencies)
    marker = "." if len(order) <= MOST_WITH_MARKERS else ""
    for n, pair in enumerate(pairs):
        values = np.asarray(result.sel(channels=list(pair)).coherence)[order, 0, 1]
        # The space keeps a name that starts with an underscore in the legend.
        label = " " + " – ".join(map(_name, pair))
        style = {"color": f"C{n % 10}", "linestyle": ("-", "--", ":")[n // 10], "marker": marker}
        ax.plot(result.frequencies[order], values, label=label, **style)
    ax.set(xlabel=f"frequency [{_unit(result)}]", ylabel="coherence", ylim=(-0.02, 1.02))
    ax.set_title(_threshold(result) if pairs else "no pair is left")
    if pairs:
        columns = -(-len(pairs) // 15)
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small", ncols=columns)


def chosen_pairs(result: SpectralResult, pairs: Any) -> list[Any]:
    """Return pairs of names, checked, for a list of them, one pair, or the number of the strongest."""
    if isinstance(pairs, numbers.Integral):
        edges = result.edges(top=checks.integer("pairs", pairs))
        listed: list[Any] = list(zip(edges["source"], edges["target"], strict=True))
    else:
        listed = list(pairs) if _is_several(pairs) else [pairs]
        if not any(map(_is_several, listed)):
            listed = [listed]
    for pair in listed:
        if not _is_several(pair) or len(pair) != 2 or len(result.sel(channels=list(pair)).channels) != 2:
            raise ValueError(f"pairs must be a count, or pairs of channels as in [('a', 'b')], not {pair!r}")
    if len(listed) > _MOST_PAIRS:
        raise ValueError(f"{len(listed)} lines cannot be told apart; give at most {_MOST_PAIRS} pairs")
    return listed


def _is_several(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _mean(result: SpectralResult) -> Array:
    """Add the matrices up a few at a time, as all of them may not fit in memory."""
    frequencies, step = np.unique(result.frequencies), max(1, _ENTRIES_AT_ONCE // len(result.channels) ** 2)
    bands = [(frequencies[n], frequencies[n : n + step][-1]) for n in range(0, len(frequencies), step)]
    total = sum(np.asarray(result.sel(band).coherence).sum(axis=0, dtype=float) for band in bands)
    mean: Array = np.asarray(total) / len(result.frequencies)
    return mean


def _name(channel: Any) -> str:
    """Return a channel's name on one line, with the middle of a long one left out."""
    levels = channel if isinstance(channel, tuple) else (channel,)
    name = ", ".join(level if isinstance(level, str) else text(level) for level in levels)
    name = "".join(c if c.isprintable() else " " for c in name)
    half = _LONGEST_NAME // 2
    return text(name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}")


def _unit(result: SpectralResult) -> str:
    return "Hz" if result.fs else "rad/step"


def _threshold(result: SpectralResult, before: str = "") -> str:
    return f"{before}{result.threshold} threshold" if result.threshold else ""
