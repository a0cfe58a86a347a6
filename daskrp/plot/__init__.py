"""Pictures of results. They need matplotlib, which comes with the extra `plot`."""

import numbers
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from daskrp._core.extras import require
from daskrp.plot import network
from daskrp.plot.factors import draw_lines, draw_pattern, parts, read_factors
from daskrp.plot.scales import Scale, text, titled
from daskrp.results import PCAResult, SVDResult, TuckerResult
from daskrp.spectral import SpectralResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["coherence", "modes", "spectrum"]


def spectrum(
    result: PCAResult | SVDResult | TuckerResult, *, samples: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot how much each mode holds.

    Parameters
    ----------
    result : what `pca`, `svd` or `tucker` returned
        A PCA gives each mode's share of the variance, with North's sampling errors as bars. An SVD gives
        its singular values. A Tucker decomposition gives a line for each axis: the norms of the core's
        slices along it.
    samples : float, or one for each mode, optional
        For a PCA, the effective number of independent samples, as in `north_errors`.
    ax : matplotlib Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib Axes
        Those that were drawn on.
    """
    if not isinstance(result, PCAResult | SVDResult | TuckerResult):
        hint = "; use coherence" if isinstance(result, SpectralResult) else ""
        raise TypeError(f"spectrum takes the result of pca, svd or tucker, not {type(result).__name__}{hint}")
    errors = None
    if isinstance(result, PCAResult):
        lines, label = [("", 100 * np.asarray(result.explained_variance_ratio))], "explained variance [%]"
        errors = 100 * np.asarray(result.north_errors(samples), float) / (result.total_variance or 1)
    elif samples is not None:
        raise ValueError("samples sets North's errors, which only the result of pca has; leave it out")
    elif isinstance(result, SVDResult):
        lines, label = [("", np.asarray(result.s))], titled("singular value", result.s)
    else:
        lines, label = _slice_norms(result), titled("norm of the core's slice", result.core)

    if ax is None:
        _, ax = require("matplotlib.pyplot", "plot").subplots(figsize=(6, 4), layout="constrained")
    for name, values in lines:
        ax.errorbar(np.arange(len(values)), values, errors, fmt="o-", markersize=4, capsize=3, label=name)
    Scale.counting(0, "mode").mark(ax.xaxis)
    ax.set_ylabel(label)
    if errors is not None:
        ax.set_ylim(bottom=0)
        return ax
    ax.set_title(f"relative error {'≈ ' if result.error_is_estimate else ''}{result.error:.3g}")
    if lines[0][1].any():
        ax.set_yscale("log", nonpositive="mask")
    if isinstance(result, TuckerResult):
        ax.legend()
    return ax


def modes(
    result: PCAResult | SVDResult, which: int | Iterable[int] = 3, *, select: Mapping[Any, Any] | None = None
) -> "Figure":
    """Plot a row for each mode, with its pattern beside its series.

    A pattern of two axes is a map, with missing cells in grey, and a pattern of one axis is a line. Each
    variable of a Dataset has its own column. With several sample dimensions, the series has a line for
    each member. Complex modes show their real and imaginary parts.

    Parameters
    ----------
    result : what `pca` or `svd` returned
        A PCA shows `components` and `scores`, and an SVD `vt` and `u`.
    which : int or a sequence of them
        How many of the leading modes to show at most, or a list of their numbers, which start at 0.
    select : dict, optional
        The part to show, as for xarray's `sel`: ``{"depth": 100}``. Without labels, it maps the number of a
        feature axis to an index: ``{0: 2}``. Patterns of more than two axes need it.

    Returns
    -------
    matplotlib Figure
        A new figure.
    """
    if not isinstance(result, PCAResult | SVDResult):
        hint = "; use spectrum, or plot its factors" if isinstance(result, TuckerResult) else ""
        raise TypeError(f"modes takes the result of pca or svd, not {type(result).__name__}{hint}")
    chosen = _chosen(which, result.rank)
    pyplot = require("matplotlib.pyplot", "plot")
    if isinstance(result, PCAResult):
        patterns, series = read_factors(result.components, result.scores, chosen, select or {})
        notes = [f"{share:.1%} of the variance" for share in np.asarray(result.explained_variance_ratio)]
        label = titled("score", result.scores)
    else:
        patterns, series = read_factors(result.vt, result.u, chosen, select or {})
        notes, label = [f"singular value {value:.4g}" for value in np.asarray(result.s)], "u"

    columns = sum(len(parts(each.values)) if len(each.scales) == 2 else 1 for each in patterns)
    figure: Figure = pyplot.figure(figsize=(5.5 * columns + 4.5, 2.3 * len(chosen)), layout="constrained")
    axes = figure.subplots(len(chosen), columns + 1, squeeze=False, width_ratios=[1.2] * columns + [1])
    for n, (mode, row) in enumerate(zip(chosen, axes, strict=True)):
        free = list(row)
        for pattern in patterns:
            draw_pattern(free, pattern, n)
        draw_lines(row[-1], series, series.values[n], legend=n == 0)
        row[-1].set_ylabel(label)
        row[-1].set_title(f"mode {mode}", loc="left")
        name = row[0].get_title("left")
        row[0].set_title(f"mode {mode}: {notes[mode]}" + (name and f"\n{name}"), loc="left")
    for ax in axes[:-1].flat:
        ax.set_xlabel("")
    return figure


def coherence(
    result: SpectralResult, frequencies: Any = None, *, pairs: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot the coherence of all channels as a matrix, or of some pairs as lines.

    In the matrix, what a threshold removed is white. The diagonal and missing channels are grey.

    Parameters
    ----------
    result : what `spectral_density` returned
    frequencies : number, list, or a band as (low, high), optional
        As for the result's `sel`; by default all. The matrix is the mean over them.
    pairs : list of pairs of names, or int, optional
        Draw a line against frequency for each of these pairs, or for so many of the strongest.
    ax : matplotlib Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib Axes
        Those that were drawn on.
    """
    if not isinstance(result, SpectralResult):
        raise TypeError(f"coherence takes the result of spectral_density, not {type(result).__name__}")
    part = result.sel(frequencies)
    chosen = None if pairs is None else network.chosen_pairs(part, pairs)
    if ax is None:
        size = (network.side(part) + 1, network.side(part)) if chosen is None else (8, 4)
        _, ax = require("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")
    if chosen is None:
        network.draw_matrix(ax, part)
    else:
        network.draw_pairs(ax, part, chosen)
    return ax


def _chosen(which: Any, rank: int) -> list[int]:
    if isinstance(which, numbers.Integral):
        chosen = list(range(min(int(which), rank)))
    else:
        chosen = np.asarray(list(which)).tolist() if isinstance(which, Iterable) else []
    if not chosen or not all(type(mode) is int and 0 <= mode < rank for mode in chosen):
        raise ValueError(f"which must be a count, or a list of modes from 0 to {rank - 1}, not {which!r}")
    return chosen


def _slice_norms(result: TuckerResult) -> list[tuple[str, Any]]:
    core = np.abs(np.asarray(result.core)).astype(float)
    return [
        (
            text(factor.dims[0]) if hasattr(factor, "dims") else f"axis {n}",
            np.linalg.norm(np.moveaxis(core, n, 0).reshape(core.shape[n], -1), axis=1),
        )
        for n, factor in enumerate(result.factors)
    ]
