"""What the pass that fits the preprocessing finds out about an array as a whole."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import Array, double, first_true, inverse, other_axes, pick
from daskrp.engine.distributed import computed
from daskrp.engine.read.values import GapError
from daskrp.engine.source import Source
from daskrp.linalg.moments import Moments
from daskrp.linalg.regression import regress
from daskrp.operators.preprocessing import Preprocessing


class Statistics(NamedTuple):
    """The fitted preprocessing, and what holds for the samples that it was fitted to."""

    preprocessing: Preprocessing
    present: Array  # which samples are not missing everywhere
    scattered: bool  # whether any cell that is kept has a NaN
    mean_is_small: bool
    squared_norm: float = 0.0  # of the anomalies, if it centres
    explained: float = 0.0  # that of the fit, about the mean

    @classmethod
    def of(
        cls,
        asked: Preprocessing,
        found: Moments,
        gaps: Array,
        dtype: np.dtype[Any],
        sums: Array | None = None,
        gram: Array | None = None,
    ) -> "Statistics":
        """`gaps` is the number of NaN in each sample. The `sums` and any `gram` are the regressors'."""
        present, squares, z = gaps < found.count.size, found.squares, asked.regressors
        if z and sums is not None:
            shared = z.gram(present.reshape(-1, 1)).finish() if gram is None else gram
            coefficients, squares = regress(z, found, sums, shared)
            asked = replace(asked, coefficients=coefficients)
        fitted = asked.fitted(found, squares, int(present.sum()), dtype)
        if z:
            fitted.coefficients[~fitted.kept] = 0
        scattered = bool(np.any(found.count[fitted.kept] < gaps.size))
        if not asked.centre:
            return cls(fitted, present, scattered, found.mean_is_small)
        rest, whole = (
            float(np.sum(np.square(np.sqrt(np.where(fitted.kept, each, 0)) * fitted.scale)))
            for each in (squares, found.squares)
        )
        return cls(fitted, present, scattered, found.mean_is_small, rest, whole - rest)

    @property
    def samples(self) -> int:
        """How many are present."""
        return int(self.present.sum())

    def for_products(self, dtype: np.dtype[Any]) -> Preprocessing:
        """A mean that `dtype` holds exactly takes one subtraction in place of two."""
        fitted = self.preprocessing
        if fitted.coefficients is not None:
            fitted = replace(fitted, coefficients=fitted.coefficients.astype(dtype, copy=False))
        return (
            replace(fitted, mean=fitted.mean.astype(dtype))
            if fitted.centre and self.mean_is_small
            else fitted
        )


def refuse_gaps(asked: Preprocessing, source: Source, found: Moments, gaps: Array) -> None:
    """Raise unless each NaN lies in a sample or a cell that is missing throughout."""
    used, present = found.count > 0, gaps < found.count.size
    if not (number := int(used.sum()) * int(present.sum()) - int(found.count.sum())):
        return
    sample = first_true(present & (gaps > used.size - used.sum()))
    # The sums do not say which cell it is, so that one sample is read again.
    box = [slice(None)] * len(source.shape)
    for axis, at in zip(asked.rows, sample, strict=True):
        box[axis] = slice(at, at + 1)
    values = np.ma.masked_invalid(computed(source.array[tuple(box)]).astype(double(source.dtype)))
    cell = first_true(np.ma.getmaskarray(values).reshape(used.shape) & used)
    advice = (
        'Use missing="drop" to leave out each cell that has a gap, or missing="mean" to fill in its mean'
        if asked.centre
        else 'Fill them first (fillna), or use pca with missing="drop" or missing="mean"'
    )
    there = ~np.ma.getmaskarray(values).reshape(used.shape)
    for n, axis in enumerate(asked.columns):
        slots = there.any(other_axes((n,), there.ndim))
        if source.names and there.ndim > 1 and slots.sum() == 1 < slots.size:
            dim = source.names[axis]
            advice = (
                f"That sample fills only one slot of {dim!r}. If each does, as with ERA5's expver, merge the "
                f"slots with x.max({dim!r}). If not: {advice}"
            )
    raise GapError.of(
        f"the missing values (NaN) move between samples: {number} gap{'s' * (number > 1)} "
        "in cells that have values at other samples, the first at index "
        f"{source.locate(pick(sample + cell, inverse(asked.rows + asked.columns)))}",
        advice,
    )
