"""Asymmetric random projections (Ryder, Karnin and Liberty): x by Ωᵀ A and w by Ωᵀ A⁻ᵀ.

Any A leaves the inner product unbiased, and one that is fitted to the data lowers its variance.
"""

from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array, Axes, floating, other_axes, pick
from daskrp.asymmetric import products
from daskrp.asymmetric.moments import FILL
from daskrp.asymmetric.pair import KINDS, BalancedPair, fit
from daskrp.engine.lazy import rebuild
from daskrp.engine.read.values import advice_on_gaps
from daskrp.engine.source import Samples, Source
from daskrp.labels.features import Features
from daskrp.labels.pairs import label_product, shared_axes
from daskrp.labels.view import Dims, View
from daskrp.maps import RandomMap
from daskrp.maps.choice import MapChoice
from daskrp.operators.projection import contract

__all__ = ["balance", "matmul"]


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
    features, left, right = _match(first, rows, columns, second, rows if by_place else None, "w")
    omega = choice.map_for(left.source.shape, columns)
    return BalancedPair(omega, features, *fit(left, right, omega, kind, float(shrinkage), "kind"))


def matmul(
    a: Any, b: Any, k: RandomMap | int, *, balance: str | None = "diagonal", seed: int | None = 0
) -> Any:
    """Estimate ``a @ b`` without bias, by projecting the shared axis to k components.

    The squared error is about ‖a‖² ‖b‖²/k without a balance, and (Σⱼ ‖a[:, j]‖ ‖b[j]‖)²/k with the
    diagonal one. The balance is found at the call, in one pass over each operand.

    Parameters
    ----------
    a, b : NumPy, Dask, sparse or xarray arrays
        Matrices or vectors, chunked in any way; `a` may have more axes. If both are labelled, the sum is
        over the dimensions that they share, as in xarray. Tables are matched by name, as in
        pandas. Neither is conjugated.
    k : int or map
        The number of components, or a map for the shared axes.
    balance : {"diagonal", "full", None}
        See `balance`.
    seed : int or None
        The seed of the map chosen for an integer. None draws one, which a labelled result records.

    Returns
    -------
    array
        Dense, of the shape of ``a @ b``; lazy if either operand is, and labelled if either is.

    Examples
    --------
    >>> import dask.array as da, daskrp as rp
    >>> a, b = da.ones((600, 5000), chunks=(200, 1000)), da.ones((5000, 400), chunks=(700, 400))
    >>> rp.matmul(a, b, 100)
    dask.array<..., shape=(600, 400), dtype=float64, chunksize=(200, 400), ...>
    """
    if balance is not None:
        checks.choice("balance, if it is not None,", balance, KINDS)
    first, second, choice = View.of(a), View.of(b), MapChoice(k, seed, argument="k")
    columns, their_columns = shared_axes(first, second)
    rows, their_rows = other_axes(columns, first.ndim), other_axes(their_columns, second.ndim)
    left, right = operands = _match(first, rows, columns, second, their_rows, "b")[1:]
    omega = choice.map_for(left.source.shape, columns, otherwise="give an integer")
    dtype = np.result_type(floating(left.source.dtype), floating(right.source.dtype))
    lazy = left.source.lazy or right.source.lazy
    if not lazy:
        checks.fits_machine("the product", left.size * right.size * dtype.itemsize, "give Dask arrays")

    if balance is None:
        with advice_on_gaps(FILL):
            thin = [contract(*x, omega) for x in operands]
    else:
        thin = []
        for x, side in zip(operands, fit(left, right, omega, balance, 0.0, "balance")[:2], strict=True):
            own = np.result_type(floating(x.source.dtype), np.finfo(dtype).dtype)
            unprobed = side._replace(probes=side.probes[:, :0])  # the fit covers its own data
            thin.append(products.balanced(x, omega, unprobed, own))

    axes = tuple(range(len(rows) + len(their_rows)))
    chunks = (*_row_chunks(left), *_row_chunks(right)) if lazy else None
    product = rebuild(_inner, [(thin[0], axes[: len(rows)]), (thin[1], axes[len(rows) :])], chunks, dtype)
    return label_product(product, first.labels, rows, second.labels, their_rows, seed=omega.seed)


def _match(
    first: View, rows: Axes, columns: Axes, second: View, sample_dims: Dims, name: str
) -> tuple[Features, Samples, Samples]:
    """Find the features of the first array in the second, which is called `name`."""
    one = Source.of(first.array, first.labels.names)
    features = Features.of(first.labels, one.shape, columns)
    second = View(Source.of(second.array).array, second.labels)  # with its chunk sizes known
    second, their_rows, their_columns = features.find(second, sample_dims, name)
    other = Source.of(second.array, second.labels.names)
    theirs = Features.of(second.labels, other.shape, their_columns)
    features = theirs.named_like(features) if first.labels.dims is None else features.named_like(theirs)
    return features, Samples(one, rows, columns), Samples(other, their_rows, their_columns)


def _row_chunks(x: Samples) -> tuple[tuple[int, ...], ...]:
    return pick(x.source.chunks if x.source.lazy else [(length,) for length in x.source.shape], x.rows)


def _inner(left: Array, right: Array) -> Array:
    return np.tensordot(left, right, (-1, -1))[()]
