"""Pictures of results. They need matplotlib, which comes with the extra `plot`."""

import numbers
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from daskrp._core.extras import require
from daskrp.plot import network
from daskrp.plot.drawing import draw_modes
from daskrp.plot.factors import Factor, read_factors
from daskrp.plot.scales import Scale, text, titled, units_of
from daskrp.results import PCAResult, SVDResult, TuckerResult
from daskrp.results.modes import Modes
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
    result: Any,
    which: int | Iterable[int] = 3,
    *,
    select: Mapping[Any, Any] | None = None,
    scores: Any = None,
    projection: Any = None,
) -> "Figure":
    """Plot a row for each mode, with its pattern beside any series.

    A pattern of two axes is a map, with missing cells in grey, and a pattern of one axis is a line. Each
    variable of a Dataset has its own column, and those of one unit share a scale. With several sample
    dimensions, the series has a line for each member. Complex modes show their real and imaginary parts.

    Parameters
    ----------
    result : what `pca` or `svd` returned, or maps of shape (modes, *cells)
        A PCA shows `components` and `scores`, and an SVD `vt` and `u`. Maps are an array or a Dataset, as
        from a PCA's `regression` or `correlation`.
    which : int or a sequence of them
        How many of the leading modes to show at most, or a list of their numbers, which start at 0.
    select : dict, optional
        The part to show, as for xarray's `sel`: ``{"depth": 100}``. Without labels, it maps the number of a
        feature axis to an index: ``{0: 2}``. Patterns of more than two axes need it.
    scores : array of shape (*samples, modes), optional
        The series to draw beside maps. Each is divided by its standard deviation, as for `regression`.
    projection : cartopy.crs.Projection, optional
        For the maps that have a latitude and a longitude.

    Returns
    -------
    matplotlib Figure
        A new figure.
    """
    require("matplotlib.pyplot", "plot")
    if isinstance(result, Modes | SVDResult):
        if scores is not None:
            raise ValueError("scores go beside maps, as from regression; a result brings its own series")
        rows = _of_result(result, which, select or {})
    elif hasattr(result, "dims") or hasattr(result, "ndim"):
        rows = _of_maps(result, scores, which, select or {})
    else:
        hint = "; use spectrum, or plot its factors" if isinstance(result, TuckerResult) else ""
        raise TypeError(f"modes takes maps or the result of pca or svd, not {type(result).__name__}{hint}")
    figure: Figure = draw_modes(*rows, projection)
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


_Rows: TypeAlias = tuple[list[str], list[Factor], Factor | None]  # titles, patterns and series


def _of_result(result: Modes | SVDResult, which: Any, select: Mapping[Any, Any]) -> _Rows:
    chosen = _chosen(which, list(range(result.rank)))
    if isinstance(result, SVDResult):
        titles = [f"mode {mode}: singular value {float(result.s[mode]):.4g}" for mode in chosen]
        patterns, series = read_factors(result.vt, result.u, chosen, select)
        names, means = ("vt", "u"), [None]
    else:
        shares = getattr(result, "explained_variance_ratio", None)
        titles = [_title(mode, None if shares is None else shares[mode]) for mode in chosen]
        patterns, series = read_factors(result.components, result.scores, chosen, select)
        names = "component", titled("score", result.scores)
        means = list(result.mean.values()) if isinstance(result.mean, Mapping) else [result.mean]
    # Components have no units, but are comparable where their variables' units are the same.
    patterns = [
        each._replace(label=names[0], units=units_of(mean))
        for each, mean in zip(patterns, means, strict=True)
    ]
    return titles, patterns, series and series._replace(label=names[1])


def _of_maps(maps: Any, scores: Any, which: Any, select: Mapping[Any, Any]) -> _Rows:
    labelled = hasattr(maps, "dims")
    if "mode" not in (*maps.dims, *maps.coords) if labelled else not maps.ndim:
        raise ValueError("maps need the dimension 'mode', as those from regression have; or give a result")
    if labelled and "mode" not in maps.dims:
        maps = maps.expand_dims("mode")
    known = maps["mode"].values.tolist() if labelled else list(range(len(maps)))
    chosen, shares = _chosen(which, known), maps.coords.get("explained_variance_ratio") if labelled else None
    titles = [
        _title(mode, None if shares is None else shares.values.flat[known.index(mode)]) for mode in chosen
    ]
    patterns, series = read_factors(maps, scores, chosen, select, standardize=True)
    return titles, patterns, series and series._replace(label="standardised score")


def _title(mode: Any, share: Any) -> str:
    return f"mode {text(mode)}" + ("" if share is None else f": {float(share):.1%} of the variance")


def _chosen(which: Any, known: list[Any]) -> list[Any]:
    if isinstance(which, numbers.Integral):
        chosen = known[: max(int(which), 0)]
    else:
        chosen = np.asarray(list(which)).tolist() if isinstance(which, Iterable) else []
    if not chosen or not all(type(mode) is type(known[0]) and mode in known for mode in chosen):
        choices = f"0 to {len(known) - 1}" if known == list(range(len(known))) else known
        raise ValueError(f"which must be a count, or a list of modes from {choices}, not {which!r}")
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
