"""The passes over the data: second moments to fit a balance to, and samples times its weights.

The products are lazy for a Dask array. Each task gets the part of the weights beside its chunk.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, Axes, Offset, as_matrix, double, pick
from daskrp._core.warn import AccuracyWarning, warn_from_task
from daskrp.asymmetric.solve import Side, outside
from daskrp.engine.passes import Passes
from daskrp.engine.read.values import Place, advice_on_gaps, guarded
from daskrp.engine.reduction import Output
from daskrp.engine.samplewise import Samplewise, Terms
from daskrp.engine.source import Chunks, Samples
from daskrp.linalg.products import column_squares, gram, times
from daskrp.linalg.sparse import Block, SparseBlock
from daskrp.linalg.tall import rows_of
from daskrp.maps import RandomMap
from daskrp.operators.array import ChunkedArray
from daskrp.operators.modes.scores import Scores
from daskrp.operators.preprocessing import Preprocessing

FILL = (
    "Fill them first. Cells that are always missing, such as land, drop out once they are zeros: "
    "use fillna(0), numpy.nan_to_num or numpy.ma.filled(x, 0)"
)


def mean_squares(x: Samples) -> Array:
    """Return E|x|² for each feature, as a vector."""
    return _mean(x, x.source.tiles(first=x.rows), _squares, x.columns).ravel()


def second_moments(x: Samples) -> Array:
    """Return the real part of E[x xᴴ], which is all that the norm of x under a real map depends on."""
    return _mean(x, x.source.tiles(whole=x.columns), _products, ())


def _mean(x: Samples, grid: Chunks, term: Any, axes: Axes) -> Array:
    array, kernel = ChunkedArray(Passes(x.source, grid)), partial(term, x.rows, x.columns)
    with advice_on_gaps(FILL):
        total: Array = array.reduce("moments", kernel, {"sum": Output(axes)}, precise=False)["sum"]
    return total / x.size


def _squares(rows: Axes, columns: Axes, block: Block, offset: Offset, dtype: Any) -> dict[str, Array]:
    return {"sum": column_squares(as_matrix(block, rows, columns)).reshape(pick(block.shape, columns))}


def _products(rows: Axes, columns: Axes, block: Block, offset: Offset, dtype: Any) -> dict[str, Array]:
    return {"sum": np.ascontiguousarray(gram(as_matrix(block, rows, columns)).real)}


def multiplier(x: Samples, weights: Array) -> Scores:
    """Return the product with a whole matrix. Whitening would magnify the rounding of single precision."""
    return Scores(Preprocessing(x.rows, x.columns), double(x.source.dtype), FILL, _least(weights))


def balanced(x: Samples, omega: RandomMap, side: Side, dtype: np.dtype[Any]) -> Any:
    """Return x under one side's map, of shape (*rows, k), and warn of samples that its tests find."""
    weights, tests = side
    if side.kind == "diagonal":
        return scaled(x, omega, weights[:, None], tests, dtype)
    terms = Terms(multiplier(x, weights), x.rows, x.columns, omega.k + tests.shape[1])
    return _apply(x, terms, omega.k, dtype, w=np.hstack(side) if tests.size else weights)


def scaled(x: Samples, omega: RandomMap, scales: Array, tests: Array, dtype: np.dtype[Any]) -> Any:
    """Return x diag(s) Ω for each column s of `scales`, side by side, from one pass."""
    width, term = scales.shape[1] * omega.k, partial(_scaled, omega, dtype, x.rows, x.columns)
    terms = Terms(term, x.rows, x.columns, width + tests.shape[1], omega)
    return _apply(x, terms, width, dtype, scales=scales, tests=tests)


def _apply(x: Samples, terms: Terms, width: int, dtype: Any, **matrices: Array) -> Any:
    operands = {name: each.reshape(*x.shape, -1) for name, each in matrices.items() if each.size}
    with advice_on_gaps(FILL):
        return Samplewise("project", terms, partial(_finish, width), width, dtype).apply(x.source, **operands)


def _scaled(
    omega: RandomMap, dtype: Any, rows: Axes, columns: Axes, block: Block, place: Place, **operands: Array
) -> Array:
    a, offset = as_matrix(block, rows, columns), pick(place.offset, columns)
    scales, shape = rows_of(operands["scales"]), (-1, *pick(block.shape, columns))

    def product(dtype: Any) -> Array:
        return np.hstack([omega._apply(_scale(a, s, dtype).reshape(*shape), offset) for s in scales.T])

    least = _least(scales)
    with advice_on_gaps(FILL):
        first = partial(product, double(dtype) if least < float(np.finfo(dtype).tiny) else dtype)
        term = guarded(first, block, place, least=least)
    if not np.isfinite(term).all():  # the values are merely large
        term = product(double(dtype))
    if "tests" in operands:
        term = np.hstack([term, times(a, rows_of(operands["tests"]), double(a.dtype))])
    return term.reshape(*pick(block.shape, rows), -1)


def _least(weights: Array) -> float:
    return float(np.abs(weights).min(initial=1, where=weights != 0))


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
