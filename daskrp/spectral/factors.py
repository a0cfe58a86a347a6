"""A series that is known only as a product of thin factors."""

import math
from typing import NamedTuple

import numpy as np

from daskrp._core.arrays import Array
from daskrp._core.warn import warn
from daskrp.engine.distributed import computed
from daskrp.labels import Labels
from daskrp.linalg.tall import Tall, rows_of
from daskrp.results import PCAResult, SVDResult
from daskrp.spectral.periodogram import Periodogram, Windows

# An estimated squared error is a mean over 16 test vectors. At worst it is like χ²₁₆ / 16, which falls
# below a quarter about once in a thousand times.
_MARGIN = 2.0
_MOST_MISSED = 0.1  # of the power at a frequency; coherences are then too high by about a fifth


class Factors(NamedTuple):
    """Up to its mean, the series is (series basisᵀ) / scale + E, where ‖E‖_F ≤ `slack`."""

    series: Tall  # (steps, rank)
    basis: Array  # (channels, rank)
    scale: Array  # (channels,)
    sizes: Array  # the norms of the columns of `series`
    slack: float
    missed: float  # the mean square of a step of E, before the scale is undone; 0 if it is only rounding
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
            series, w, rows = result._u, computed(result._w), result._rows
            basis, scale, sizes = rows_of(w) * s, np.ones(w.shape[:-1]), np.ones(len(s))
            # x is at most x̂ and the residual end to end. They are at right angles, unless from a sketch.
            share = 1 - result.error if result.error_is_estimate else math.sqrt(max(0, 1 - result.error**2))
            norm = float(np.linalg.norm(s)) / share if share > 0 else math.inf
            squares = norm**2
        else:
            if len(result._fields) > 1:
                raise ValueError("the PCA is of several variables; join them along one axis before the PCA")
            field = result._fields[0]
            series, w, rows = result._scores, computed(field.w), field.rows
            basis, scale, sizes = rows_of(w), computed(field.preprocessing.scale), s
            # A cell of scale 0 is constant if the PCA was standardised. Otherwise it had no weight, and
            # nothing is known of it.
            scale = np.where(scale != 0, scale, np.inf if result._fit.standardize else np.nan)
            squares = result.total_variance * (result.n_samples - 1)
            norm = math.sqrt(squares) / float(np.nanmin(abs(scale)))
        if len(rows) > 1:
            raise ValueError(
                f"a series has one time axis, and this decomposition has {len(rows)} sample axes"
            )
        if (absent := np.isnan(computed(series[:, 0]))).any():
            raise ValueError(
                f"the series has gaps: {absent.sum()} of its {len(absent)} steps are missing or have not "
                f"come, the first at index {absent.argmax()}. A spectrum needs every step; add them"
            )
        shape = (*w.shape[: rows[0]], len(absent), *w.shape[rows[0] : -1])
        labels, lost = result._layout.labels, result.error**2
        missed = lost * squares / len(absent) if lost > 100 * np.finfo(result._s.dtype).eps else 0.0
        return cls(series, basis, scale.ravel(), sizes, error * norm, missed, labels, rows[0], shape)

    def loadings(self, d: Array) -> Array:
        """Return the matrix that turns the coefficients d of `series` into those of the channels.

        A constant channel has only rounding errors there, which would look coherent, so it gets zeros.
        """
        r = np.linalg.qr(d, mode="r")
        amplitude = np.linalg.norm(self.basis @ np.transpose(r), axis=1) / math.sqrt(len(d))
        size = np.linalg.norm(self.basis * self.sizes, axis=1) / math.sqrt(len(self.series))
        rounding = np.finfo(self.series.dtype).eps * size + 1e-13 * np.nanmax(size)
        loadings: Array = self.basis * ((amplitude > rounding) / self.scale)[:, None]
        return loadings

    def warn_of_truncation(self, periodogram: Periodogram, frequencies: Array) -> None:
        """Warn where the residual, if it is white, is a large part of the power."""
        terms = np.abs(periodogram.coefficients) ** 2 @ np.nansum(np.abs(self.basis) ** 2, axis=0)
        kept = Windows(periodogram.starts, periodogram.window).mean(terms)
        if self.missed and (share := 1 / (1 + kept.min() / self.missed)) > _MOST_MISSED:
            warn(
                f"rank {self.basis.shape[1]} leaves out about {share:.0%} of the power at the frequency "
                f"{frequencies[kept.argmin()]:.3g}, so coherences are too high and edges may be false; raise "
                "the rank, or use the series itself"
            )
