"""Scores of new data: its anomalies under a fitted preprocessing, times patterns. Lazy for a Dask array."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, as_matrix, double, first_true, name_index, pick
from daskrp.engine.names import unique
from daskrp.engine.read.values import Place, guarded
from daskrp.engine.samplewise import Samplewise, Terms, as_is
from daskrp.engine.source import Source
from daskrp.linalg.products import times
from daskrp.linalg.sparse import Block
from daskrp.linalg.tall import Tall, rows_of
from daskrp.operators.preprocessing import Preprocessing


def score_terms(source: Source, fitted: Preprocessing, w: Tall, dtype: Any) -> Any:
    """Return the anomalies times w̄, and then the number of NaN among the cells kept, in double precision."""
    terms = Terms(partial(_scored, fitted.without_arrays), fitted.rows, fitted.columns, w.shape[-1] + 1)
    return Samplewise("transform", terms, as_is, terms.width, double(dtype)).apply(
        source, **fitted.arrays, w=w
    )


def _scored(fitted: Preprocessing, block: Block, place: Place, w: Array, **arrays: Any) -> Array:
    fitted, rows, columns = replace(fitted, **arrays), fitted.rows, fitted.columns
    dtype, gaps = double(np.result_type(block.dtype, w.dtype)), np.zeros(math.prod(pick(block.shape, rows)))
    if isinstance(block, np.ndarray):
        gaps += np.count_nonzero(as_matrix(np.isnan(block), rows, columns) & fitted.kept.ravel(), axis=1)
    a = as_matrix(fitted.apply(block, dtype, bool(gaps.any())), rows, columns)
    product = partial(times, a, np.nan_to_num(rows_of(w)).conj(), dtype)
    least = fitted.scale[fitted.scale > 0].min(initial=1)
    scores = guarded(product, block, place, least=least, gaps=isinstance(block, np.ndarray))
    return np.column_stack([scores, gaps]).reshape(*pick(block.shape, rows), -1)


def finish_scores(total: Any, names: Any, cells: int, fills: bool, dtype: Any) -> Any:
    """Turn the sum of all variables' `score_terms` into scores. With `fills`, a gap counts as the mean."""
    if isinstance(total, np.ndarray):
        return _finish_scores(total, names, cells, fills, dtype)
    chunks, meta = (*total.chunks[:-1], (total.shape[-1] - 1,)), np.empty((0,) * total.ndim, dtype)
    name = unique("transform-finish")
    return total.map_blocks(_finish_scores, names, cells, fills, dtype, name=name, chunks=chunks, meta=meta)


def _finish_scores(
    total: Array, names: Any, cells: int, fills: bool, dtype: Any, block_info: Any = None
) -> Array:
    gaps = total[..., -1].real
    if not fills and (partly := (gaps > 0) & (gaps < cells)).any():
        corner = (
            [start for start, _ in block_info[0]["array-location"][:-1]] if block_info else [0] * gaps.ndim
        )
        raise ValueError(
            f"the new data has missing values (NaN) in cells that the PCA uses: {gaps[partly][0]:.0f} in "
            f"sample {name_index(first_true(partly, tuple(corner)), names)}. Fill them first, or fit with "
            'missing="mean"'
        )
    return np.where(gaps[..., None] < cells, total[..., :-1], np.nan).astype(dtype)
