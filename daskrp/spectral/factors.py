"""A series that is known only as a product of thin factors."""

import math
from typing import NamedTuple

import numpy as np

from daskrp.data import Labels
from daskrp.linalg.products import Array
from daskrp.linalg.tall import Tall, rows_of
from daskrp.results import PCAResult, SVDResult

# An estimated squared error is a mean over 16 probes. At worst it is like χ²₁₆ / 16, which falls below a
# quarter about once in a thousand times.
_MARGIN = 2.0


class Factors(NamedTuple):
    """Up to its mean, the series is (series basisᵀ) / scale + E, where ‖E‖_F ≤ `slack`."""

    series: Tall  # (steps, rank)
    basis: Array  # (channels, rank)
    scale: Array  # (channels,)
    sizes: Array  # the norms of the columns of `series`
    slack: float
    labels: Labels
    time: int
    shape: tuple[int, ...]

    @classmethod
    def of(cls, result: SVDResult | PCAResult) -> "Factors":
        s = np.asarray(result._s, float)
        error = result.error * (_MARGIN if result.error_is_estimate else 1)
        # Rounding: of the factors, and of the difference of squares that the error came from.
        error += 20 * float(np.finfo(result._s.dtype).eps) + 1e-7
        if isinstance(result, SVDResult):
            series, w, rows = result._u, np.asarray(result._w), result._rows
            basis, scale, sizes = rows_of(w) * s, np.ones(w.shape[:-1]), np.ones(len(s))
            # x is at most x̂ and the residual end to end. They are at right angles, unless from a sketch.
            share = 1 - result.error if result.error_is_estimate else math.sqrt(max(0, 1 - result.error**2))
            norm = float(np.linalg.norm(s)) / share if share > 0 else math.inf
        else:
            if len(result._fields) > 1:
                raise ValueError("the PCA is of several variables; join them along one axis before the PCA")
            field = result._fields[0]
            series, w, rows = result._scores, np.asarray(field.w), field.rows
            basis, scale, sizes = rows_of(w), field.cells.scale, s
            # A cell of scale 0 is constant if the PCA was standardised. Otherwise it had no weight, and
            # nothing is known of it.
            scale = np.where(scale != 0, scale, np.inf if result._fit.standardize else np.nan)
            norm = math.sqrt(result.total_variance * (result.n_samples - 1)) / float(np.nanmin(abs(scale)))
        if len(rows) > 1:
            raise ValueError(
                f"a series has one time axis, and this decomposition has {len(rows)} sample axes"
            )
        if (absent := np.isnan(np.asarray(series[:, 0]))).any():
            raise ValueError(
                f"the series has gaps: {absent.sum()} of its {len(absent)} steps are missing or have not "
                f"come, the first at index {absent.argmax()}. A spectrum needs every step; add them"
            )
        shape = (*w.shape[: rows[0]], len(absent), *w.shape[rows[0] : -1])
        labels = result._layout.labels
        return cls(series, basis, scale.ravel(), sizes, error * norm, labels, rows[0], shape)

    def loadings(self, d: Array) -> Array:
        """Return the matrix that turns the coefficients d of `series` into those of the channels.

        A constant channel has only rounding errors there, which would look coherent, so it gets zeros.
        """
        amplitude = np.linalg.norm(self.basis @ np.transpose(np.linalg.qr(d, mode="r")), axis=1) / math.sqrt(
            len(d)
        )
        size = np.linalg.norm(self.basis * self.sizes, axis=1) / math.sqrt(len(self.series))
        rounding = np.finfo(self.series.dtype).eps * size + 1e-13 * np.nanmax(size)
        loadings: Array = self.basis * ((amplitude > rounding) / self.scale)[:, None]
        return loadings
