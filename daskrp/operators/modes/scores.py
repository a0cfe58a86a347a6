"""Scores: the anomalies of samples under a fitted preprocessing, times patterns. Lazy for a Dask array."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array, Offset, as_matrix, first_true, name_index, pick
from daskrp.engine.names import unique
from daskrp.engine.passes import Passes
from daskrp.engine.read.values import Place, advice_on_gaps, guarded
from daskrp.engine.reduction import Operand, Output
from daskrp.engine.samplewise import Samplewise, Terms, as_is
from daskrp.engine.source import Source
from daskrp.linalg.products import times
from daskrp.linalg.sparse import Block, SparseBlock, dense
from daskrp.linalg.statistics.gaps import Ridge, gap_grams
from daskrp.linalg.tall import Tall, inner, rows_of
from daskrp.operators.array import ChunkedArray
from daskrp.operators.preprocessing import Preprocessing
from daskrp.operators.statistics import Statistics


@dataclass(frozen=True)
class Scores:
    """Multiplies in `dtype` and refuses bad values. A preprocessing without arrays changes nothing.

    NaN is refused with the `advice`. If there is none, a further column counts it among the cells kept, and
    the patterns may have it in the others. With `squares`, a last column is each anomaly's squared norm.
    With `grams`, the entries of H in `linalg/statistics/gaps.py` come before the count.
    """

    fitted: Preprocessing
    dtype: np.dtype[Any]
    advice: str | None = None
    least: float = 1  # the smallest weight in the patterns, by which a fill value may shrink
    squares: bool = False
    grams: bool = False

    def of(self, source: Source, w: Tall) -> Any:
        """Return the anomalies times w̄, of shape (*rows, width)."""
        fitted, width = self.fitted, w.shape[-1] + (self.advice is None) + self.squares
        if self.grams:
            width += w.shape[-1] ** 2
            samples = math.prod(pick(source.grain if source.lazy else source.shape, fitted.rows))
            checks.fits_machine("the scores' equations", 32 * samples * width, "chunk the samples finer")
        terms = Terms(replace(self, fitted=fitted.without_arrays), fitted.rows, fitted.columns, width)
        operands: dict[str, Any] = {**fitted.arrays, "w": w}
        operands |= {"z": Operand(fitted.regressors.values, fitted.rows)} if fitted.regressors else {}
        return Samplewise("transform", terms, as_is, width, self.dtype).apply(source, **operands)

    def __call__(self, block: Block, place: Place, w: Array, **arrays: Any) -> Array:
        """Return one block's term."""
        fitted, rows, columns = self.fitted.with_arrays(**arrays), self.fitted.rows, self.fitted.columns
        gaps, may_lack = np.zeros(math.prod(pick(block.shape, rows))), self.advice is None
        missing = np.zeros((len(gaps), 0), bool)
        if counts := may_lack and isinstance(block, np.ndarray):
            missing = as_matrix(np.isnan(dense(block)), rows, columns) & fitted.kept.ravel()
            gaps += np.count_nonzero(missing, axis=1)
        a = as_matrix(fitted.apply(block, self.dtype, bool(gaps.any())) if arrays else block, rows, columns)
        product = partial(times, a, rows_of(np.nan_to_num(w) if may_lack else w).conj(), self.dtype)
        least = self.least * (1 if fitted.scale is None else fitted.scale[fitted.scale > 0].min(initial=1))
        with advice_on_gaps(self.advice) if self.advice else nullcontext():
            term = guarded(product, block, place, least=least, gaps=counts)
        if self.grams:
            term = np.column_stack([term, gap_grams(missing, rows_of(w), w.shape[-1]).reshape(len(term), -1)])
        if may_lack:
            term = np.column_stack([term, gaps])
        if self.squares:
            term = np.column_stack([term, _row_squares(a)])
        return term.reshape(*pick(block.shape, rows), -1)


def _row_squares(a: Block) -> Array:
    if not isinstance(a, SparseBlock):
        return np.asarray(np.einsum("ij,ij->i", a, a, dtype=float))
    total: Array = a.matrix.astype(float).power(2).sum(axis=1)
    if a.outer:  # a row is s - mean
        mean = a.outer[1][:, 0]
        total += mean @ mean - 2 * (a.matrix @ mean)
    return total


def finish_scores(total: Any, names: Any, cells: int, fills: bool | Ridge, dtype: Any) -> Any:
    """Turn the sum of all variables' `Scores` into scores. With `fills`, a gap counts as the mean.

    With a ridge for that, the sum has `grams`, and the scores are fitted to the cells that are there.
    """
    finish = partial(_finish_scores, names, cells, fills, dtype)
    if isinstance(total, np.ndarray):
        return finish(total)
    rank = fills.rank if isinstance(fills, Ridge) else total.shape[-1] - 1
    chunks, meta = (*total.chunks[:-1], (rank,)), np.empty((0,) * total.ndim, dtype)
    return total.map_blocks(finish, name=unique("transform-finish"), chunks=chunks, meta=meta)


def _finish_scores(
    names: Any, cells: int, fills: bool | Ridge, dtype: Any, total: Array, block_info: Any = None
) -> Array:
    scores, gaps = total[..., :-1], total[..., -1].real
    if not fills and (partly := (gaps > 0) & (gaps < cells)).any():
        corner = (
            [start for start, _ in block_info[0]["array-location"][:-1]] if block_info else [0] * gaps.ndim
        )
        raise ValueError(
            f"the new data has missing values (NaN) in cells that the PCA uses: {gaps[partly][0]:.0f} in "
            f"sample {name_index(first_true(partly, tuple(corner)), names)}. Fill them first, or give "
            'missing="fit" to use the other cells, or missing="mean"'
        )
    if isinstance(fills, Ridge):
        b, h = np.split(scores, [fills.rank], axis=-1)
        scores = fills.scores(b, h.reshape(*b.shape, fills.rank))
    return np.where(gaps[..., None] < cells, scores, np.nan).astype(dtype)


def scatter(source: Source, w: Array | None) -> tuple[Statistics, float, Any]:
    """Return a matrix's statistics and, for its anomalies C, ‖C‖² and any (C w)ᵀ C w, from one pass.

    The scores are in double precision, as a large mean would leave their variation few digits of a float32.
    """
    with Passes(source, source.tiles()) as passes:
        array = ChunkedArray(passes, Preprocessing((0,), (1,), centre=True, missing="mean"))
        if w is None:
            array.fit()
        else:
            output = Output((0,), w.shape[1] if source.lazy else None)
            y = array.fit("variance", partial(_uncentred, w), {"y": output}, centre=False)["y"]
        assert array.statistics
        gram = None if w is None else inner([], y - array.statistics.preprocessing.mean @ w)
    return array.statistics, array.squared_norm, gram


def _uncentred(w: Array, block: Block, offset: Offset, dtype: Any) -> dict[str, Array]:
    return {"y": times(block, w[offset[1] : offset[1] + block.shape[1]], dtype)}
