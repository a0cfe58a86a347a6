"""Fitting a pair of maps to two sorts of samples, by the method of Ryder, Karnin and Liberty."""

import math
from typing import Any

from daskrp._core import checks
from daskrp._core.arrays import Axes
from daskrp.asymmetric import solve
from daskrp.asymmetric.pair import BalancedPair, find_samples
from daskrp.asymmetric.passes import mean_squares, second_moments
from daskrp.engine.source import Samples, Source
from daskrp.labels.features import Features
from daskrp.labels.labels import Dims
from daskrp.labels.view import View
from daskrp.maps import RandomMap
from daskrp.maps.choice import MapChoice

KINDS = ("diagonal", "full")
_SQUARE_MATRICES = 10  # alive at once in a full balance: moments, eigenvectors, an SVD and its workspace


def balance(
    x: Any,
    w: Any,
    map_or_k: RandomMap | int,
    *,
    kind: str = "diagonal",
    shrinkage: float = 0.0,
    sample_dims: Dims = None,
    seed: int | None = 0,
) -> BalancedPair:
    """Fit two maps that keep the inner products between samples like x and samples like w.

    Parameters
    ----------
    x, w : NumPy, Dask, sparse or xarray arrays
        Samples of the two sorts, with the same features. Each array is read once.
    map_or_k : map or int
        The random map that follows the balance, or its number of components, as in `project`.
    kind : {"diagonal", "full"}
        "diagonal" rescales each of the n features. "full" also uses their correlations, and is the best
        real balance, but takes n x n matrices.
    shrinkage : float in [0, 1]
        With 0, features and directions in which either array is zero are dropped, and new data that has
        them gives an `AccuracyWarning`. With more, such as 0.01, the pair is unbiased for all data:
        correlations shrink by this share, and a feature of zeros gets this share of the median mean square.
    sample_dims : name, number or a sequence of them, optional
        The axes of x that count samples, as in `project`. The features of w are found by name, or else in
        the same places.
    seed : int or None
        The seed of the map chosen for an integer. None draws one, which ``pair.base`` records.

    Returns
    -------
    BalancedPair
        With the maps `left` and `right`, the `gain` in variance, and `save`.

    Examples
    --------
    >>> import numpy as np, daskrp as rp
    >>> x, w = np.array([[100.0, 1.0]]), np.array([[1.0, 100.0]])
    >>> rp.balance(x, w, 8)
    <BalancedPair diagonal, shape=(2,), k=8, gain=2.5e+03>
    """
    kind = checks.choice("kind", kind, KINDS)
    if not 0 <= checks.real("shrinkage", shrinkage) <= 1:
        raise ValueError(f"shrinkage is a share, and must lie between 0 and 1, not {shrinkage}")
    first, second, choice = View.of(x), View.of(w), MapChoice(map_or_k, seed)
    rows, columns = first.split(sample_dims, default=choice.sample_axes(first.ndim))
    by_place = first.ndim == second.ndim and not (first.labels.dims and second.labels.dims)
    features, left, right = match(first, rows, columns, second, rows if by_place else None, "w")
    omega = choice.map_for(left.source.shape, columns)
    return BalancedPair(omega, features, *fit(left, right, omega, kind, float(shrinkage), "kind"))


def match(
    first: View, rows: Axes, columns: Axes, second: View, sample_dims: Dims, name: str
) -> tuple[Features, Samples, Samples]:
    """Find the features of the first array in the second, which is called `name`."""
    one = Source.of(first.array, first.labels.names)
    features = Features.of(first.labels, one.shape, columns)
    samples, labels = find_samples(features, second, sample_dims, name)
    theirs = Features.of(labels, samples.source.shape, samples.columns)
    features = theirs.named_like(features) if first.labels.dims is None else features.named_like(theirs)
    return features, Samples(one, rows, columns), samples


def fit(
    x: Samples, w: Samples, omega: RandomMap, kind: str, shrinkage: float, argument: str
) -> tuple[solve.Side, solve.Side, float]:
    """Return both sides and the gain, from one pass over each array. `argument` has named the kind."""
    if kind == "diagonal":
        return solve.diagonal(mean_squares(x), mean_squares(w), shrinkage)
    _check_room(x, omega.k, argument)
    _check_room(w, omega.k, argument)
    return solve.full(second_moments(x), second_moments(w), shrinkage, omega)


def _check_room(x: Samples, k: int, argument: str) -> None:
    """Refuse a full balance that is too large, before anything is read."""
    length = math.prod(x.shape)
    advice = f'use {argument}="diagonal"'
    checks.fits_machine(f"a full balance of {length} features", _SQUARE_MATRICES * 8 * length**2, advice)
    checks.fits_machine(
        f"a full balance to {k} components", 3 * 8 * length * k, f"ask for fewer, or {advice}"
    )
    checks.fits_machine(
        "a full balance reads whole samples, and the smallest block of chunks that holds them",
        x.source.bytes_of(x.source.least_tile(x.columns)),
        f"use shorter chunks along the samples, or {advice}",
    )
