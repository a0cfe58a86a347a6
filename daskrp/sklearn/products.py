"""Samples times a matrix in memory, and back again: lazy for a Dask array, and at once for any other."""

from functools import partial
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, floating, spans
from daskrp.engine.lazy import rebuild
from daskrp.engine.read.values import Place, advice_on_gaps, guarded
from daskrp.engine.samplewise import Samplewise, Terms, as_is
from daskrp.engine.source import Source
from daskrp.linalg.anomalies import anomalies
from daskrp.linalg.formats import is_sparse, to_sparse
from daskrp.linalg.products import times
from daskrp.linalg.sparse import Block, SparseBlock
from daskrp.sklearn.validation import IMPUTE, as_samples, scores_by_name, source_of

_CHUNK = 2**23  # entries in a chunk of rebuilt samples


def scores(X: Any, w: Array, mean: Array, *, squares: bool = False) -> Any:
    """Return (X - mean) w. With `squares`, a last column holds each ‖x - mean‖², and all is float64."""
    source, width = source_of(X), w.shape[1] + squares
    dtype = np.dtype(float) if squares else floating(source.dtype)
    terms = Terms(partial(_term, dtype, squares), (0,), (1,), width)
    return Samplewise("transform", terms, as_is, width, dtype).apply(source, w=w, mean=mean)


def _term(dtype: np.dtype[Any], squares: bool, block: Block, place: Place, w: Array, mean: Array) -> Array:
    centred = anomalies(block, (0,), (1,), mean, np.ones(len(mean)), dtype, False) if mean.any() else block
    with advice_on_gaps(IMPUTE):
        term = guarded(partial(times, centred, w, dtype), block, place)
    return np.column_stack([term, _row_squares(centred)]) if squares else term


def _row_squares(a: Block) -> Array:
    if not isinstance(a, SparseBlock):
        return np.asarray(np.einsum("ij,ij->i", a, a, dtype=float))
    total: Array = a.matrix.astype(float).power(2).sum(axis=1)
    if a.outer:  # a row is s - mean
        mean = a.outer[1][:, 0]
        total += mean @ mean - 2 * (a.matrix @ mean)
    return total


def samples(estimator: Any, Y: Any, patterns: Array, mean: Array) -> Any:
    """Return Y patterns + mean, for the unchecked argument Y of an `inverse_transform`."""
    Y = as_samples(estimator, scores_by_name(estimator, Y))
    if Y.shape[1] != len(patterns):
        raise ValueError(
            f"X has {Y.shape[1]} columns, but {type(estimator).__name__} has {len(patterns)} components; "
            "inverse_transform takes what transform returns"
        )
    source, chunks = Source.of(Y), None
    if source.lazy:  # a chunk of scores may stand for far more than fits in memory
        across = spans(len(mean), _CHUNK // source.grain[0])
        chunks = (source.chunks[0], tuple(span.stop - span.start for span in across))
    dtype = floating(source.dtype)
    parts = [(source.array, (0,)), (patterns.T.astype(dtype, copy=False), (1,)), (mean, (1,))]
    return rebuild(_rebuilt, parts, chunks, dtype)


def _rebuilt(y: Any, w: Array, mean: Array) -> Array:
    x: Array = np.asarray(to_sparse(y).matrix.toarray() if is_sparse(y) else y, w.dtype) @ w.T
    x += mean
    return x
