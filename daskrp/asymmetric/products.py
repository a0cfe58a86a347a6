"""Samples times fitted weights, lazily for a Dask array.

The weights are operands: each task gets the part beside its chunk, and the graph holds that part once.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, Axes, as_matrix, double, pick
from daskrp._core.warn import AccuracyWarning, warn_from_task
from daskrp.asymmetric.moments import FILL
from daskrp.asymmetric.solve import Side, outside
from daskrp.engine.read.values import Place, advice_on_gaps, guarded
from daskrp.engine.samplewise import Samplewise, Terms
from daskrp.engine.source import Samples
from daskrp.linalg.products import times
from daskrp.linalg.sparse import Block, SparseBlock
from daskrp.maps import RandomMap


def balanced(x: Samples, omega: RandomMap, side: Side, dtype: np.dtype[Any]) -> Any:
    """Return x under one side's map, of shape (*rows, k), and warn of samples that its probes find."""
    if side.weights.ndim == 1:
        product = partial(_scaled, omega, dtype)
        return _apply(x, product, omega.k, dtype, side.weights[:, None], side.probes, omega)
    return _apply(x, _multiplied, omega.k, dtype, side.weights, side.probes)


def scaled(x: Samples, omega: RandomMap, scales: Array) -> Any:
    """Return x diag(s) Ω for each column s of `scales`, side by side, in one pass and double precision."""
    dtype = double(x.source.dtype)
    product = partial(_scaled, omega, dtype)
    return _apply(x, product, scales.shape[1] * omega.k, dtype, scales, scales[:, :0], omega)


def multiplied(x: Samples, matrix: Array) -> Any:
    """Return x times a matrix that has a row for each feature, in double precision."""
    return _apply(x, _multiplied, matrix.shape[1], double(x.source.dtype), matrix, matrix[:, :0])


def _apply(
    x: Samples,
    product: Callable[..., Array],
    width: int,
    dtype: Any,
    weights: Array,
    probes: Array,
    omega: RandomMap | None = None,
) -> Any:
    operands = {"weights": weights, "probes": probes} if probes.size else {"weights": weights}
    terms = Terms(
        partial(_term, product, x.rows, x.columns), x.rows, x.columns, width + probes.shape[1], omega
    )
    work = Samplewise("project", terms, partial(_finish, width), width, dtype)
    with advice_on_gaps(FILL):
        return work.apply(x.source, **{name: each.reshape(*x.shape, -1) for name, each in operands.items()})


def _term(
    product: Callable[..., Array],
    rows: Axes,
    columns: Axes,
    block: Block,
    place: Place,
    weights: Array,
    probes: Array | None = None,
) -> Array:
    a, extent = as_matrix(block, rows, columns), pick(block.shape, columns)
    weights = weights.reshape(a.shape[1], -1)
    apply = partial(product, a, weights, pick(place.offset, columns), extent)
    least = np.abs(weights).min(initial=1, where=weights != 0)
    with advice_on_gaps(FILL):
        term = guarded(partial(apply, precise=False), block, place, least=least)
    if not np.isfinite(term).all():  # the values are merely large
        term = apply(precise=True)
    if probes is not None:
        term = np.hstack([term, times(a, probes.reshape(a.shape[1], -1), double(a.dtype))])
    return term.reshape(*pick(block.shape, rows), -1)


def _multiplied(a: Block, matrix: Array, offset: Axes, extent: Axes, precise: bool) -> Array:
    return times(a, matrix, double(a.dtype))  # whitening would magnify the rounding of single precision


def _scaled(
    omega: RandomMap, dtype: np.dtype[Any], a: Block, scales: Array, offset: Axes, extent: Axes, precise: bool
) -> Array:
    tiny = scales.min(initial=1, where=scales > 0) < np.finfo(dtype).tiny
    dtype = double(dtype) if precise or tiny else dtype
    return np.hstack([omega._apply(_scale(a, s, dtype).reshape(-1, *extent), offset) for s in scales.T])


def _scale(a: Block, scale: Array, dtype: np.dtype[Any]) -> Block:
    if isinstance(a, SparseBlock):
        return replace(a, matrix=a.matrix.multiply(scale).tocsr())
    product: Array = np.multiply(a, scale.astype(np.finfo(dtype).dtype), dtype=dtype)
    return product


def _finish(width: int, total: Array, place: Place) -> tuple[Array, None]:
    if outside(total[..., width:]).any():
        warn_from_task(
            "some samples have features or directions in which all the fitted ones were zero. The balance "
            "drops those, so inner products are biased; fit it to more samples, or with shrinkage=0.01",
            AccuracyWarning,
        )
    return total[..., :width], None
