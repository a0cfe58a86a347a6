"""A summary of samples whose size does not grow with their number, for `partial_fit`.

Batches are merged as in the incremental PCA of Ross, Lim, Lin and Yang. Released pickles name `Scatter` here.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

import daskrp as rp
from daskrp._core.arrays import Array, squared_norm
from daskrp.linalg import tall
from daskrp.maps import derive_seed
from daskrp.operators.modes.scores import scatter
from daskrp.sklearn.validation import refuse_gaps, source_of


@dataclass(frozen=True)
class Scatter:
    """For `count` samples A and their anomalies C = A - mean, CᵀC ⪰ BᵀB for the few `rows` B.

    B is diag(s) vt, or diag(s) turn vt, which lets an estimator keep one copy of its components.
    """

    count: int
    mean: Array
    squares: float  # ‖C‖², exactly
    lost: float  # ‖C‖² - ‖B‖², kept apart because that difference may be all rounding
    s: Array
    vt: Array
    turn: Array | None = None

    @property
    def rows(self) -> Array:
        rows: Array = self.s.astype(float)[:, None] * (self.vt if self.turn is None else self.turn @ self.vt)
        return rows


def moments(X: Any, w: Array | None = None) -> tuple[Array, float, Any]:
    """Return the mean and ‖C‖², from one pass in double precision, and with `w` also (C w)ᵀ C w."""
    found, squares, gram = scatter(source_of(X, gaps=True), w)
    refuse_gaps(found.scattered or not found.preprocessing.kept.all())
    return found.preprocessing.mean, squares, gram


def along(X: Any, vt: Array) -> tuple[Scatter, Array]:
    """Return the scatter of X within the rows of `vt`, and its sum of squares along each, from one pass."""
    mean, squares, gram = moments(X, vt.T)
    values, turn = np.linalg.eigh(gram)
    lost, s = max(squares - float(gram.trace()), 0.0), np.sqrt(values.clip(min=0))
    return Scatter(int(X.shape[0]), mean, squares, lost, s, vt, turn.T), gram.diagonal()


def extended(seen: Scatter | None, X: Any, rank: int, seed: int) -> Scatter:
    """Return the scatter of all that was `seen` and the batch X, with `rank` rows."""
    before, added = seen.count if seen else 0, int(X.shape[0])
    mean, squares, lost, rows = _batch(X, seen, rank, derive_seed(seed, f"batch at {before}"))
    if seen:
        # Two scatters add up to that about the common mean, but for d dᵀ ab/(a + b), where a and b are the
        # counts and d is the step between the means (Chan, Golub and LeVeque).
        step, share = mean - seen.mean, added / (before + added)
        between = step * math.sqrt(before * share)
        mean, squares = seen.mean + step * share, seen.squares + squares + squared_norm(between)
        lost, rows = seen.lost + lost, np.vstack([seen.rows, rows, between])
    s, vt = leading(rows, rank)
    return Scatter(before + added, mean, squares, lost + squared_norm(s[rank:]), s[:rank], vt)


def _batch(X: Any, seen: Scatter | None, rank: int, seed: int) -> tuple[Array, float, float, Array]:
    """Return the `mean`, `squares`, `lost` and `rows` of a batch's scatter."""
    (count, n), source = X.shape, source_of(X)
    if count == 1 or (isinstance(X, np.ndarray) and min(count, n) <= 2 * rank):  # a sketch would be larger
        mean, squares, _ = moments(X)
        return mean, squares, 0.0, np.subtract(X, mean, dtype=float) if count > 1 else np.zeros((0, n))
    # The sketch takes out the mean after squaring, so a large one must go before. Sparse data has none,
    # and for a lazy batch the mean so far saves a read.
    if source.sparse:
        shift, X = np.zeros(n), X.astype(float)
    else:
        shift = seen.mean.astype(float) if seen and source.lazy else moments(X)[0]
        X = X[:] - shift
    sketch = rp.MatrixSketch((count, n), min(rank, count), seed=seed, method="rows")
    sketch.update(X)
    p = sketch.pca()
    squares, s = p.total_variance * (count - 1), p.singular_values
    return shift + p.mean, squares, max(squares - squared_norm(s), 0.0), s[:, None] * p.components


def leading(rows: Array, rank: int) -> tuple[Array, Array]:
    """Return all singular values, and `rank` right vectors: any orthonormal ones where the rows run out."""
    v, s, _ = np.linalg.svd(np.pad(rows, ((0, max(0, rank - len(rows))), (0, 0))).T, full_matrices=False)
    return s, (v[:, :rank] * tall.phases(v[:, :rank])).T
