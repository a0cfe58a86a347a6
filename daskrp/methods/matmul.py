"""An approximate matrix product, (a A Ω)(Ωᵀ A⁻¹ b), for a balance A (Ryder, Karnin and Liberty)."""

from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array, floating, other_axes, pick
from daskrp.asymmetric.passes import FILL, balanced
from daskrp.engine.lazy import rebuild
from daskrp.engine.read.values import advice_on_gaps
from daskrp.engine.source import Samples
from daskrp.labels.pairs import label_product, shared_axes
from daskrp.labels.view import View
from daskrp.maps import RandomMap
from daskrp.maps.choice import MapChoice
from daskrp.methods.balance import KINDS, fit, match
from daskrp.operators.projection import contract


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
    left, right = operands = match(first, rows, columns, second, their_rows, "b")[1:]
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
            untested = side._replace(tests=side.tests[:, :0])  # the fit covers its own data
            thin.append(balanced(x, omega, untested, own))

    axes = tuple(range(len(rows) + len(their_rows)))
    chunks = (*_row_chunks(left), *_row_chunks(right)) if lazy else None
    product = rebuild(_inner, [(thin[0], axes[: len(rows)]), (thin[1], axes[len(rows) :])], chunks, dtype)
    return label_product(product, first.labels, rows, second.labels, their_rows, seed=omega.seed)


def _row_chunks(x: Samples) -> tuple[tuple[int, ...], ...]:
    return pick(x.source.chunks if x.source.lazy else [(length,) for length in x.source.shape], x.rows)


def _inner(left: Array, right: Array) -> Array:
    return np.tensordot(left, right, (-1, -1))[()]
