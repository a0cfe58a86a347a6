"""What the pass that fits the preprocessing finds out about an array as a whole."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import Array, double, first_true, inverse, other_axes, pick
from daskrp.engine.distributed import computed
from daskrp.engine.lazy import hold
from daskrp.engine.read.values import GapError
from daskrp.engine.source import Source
from daskrp.linalg import tall
from daskrp.linalg.statistics.moments import Moments
from daskrp.linalg.statistics.regression import regress
from daskrp.linalg.tall import Tall
from daskrp.operators.preprocessing import Preprocessing


class Statistics(NamedTuple):
    """The fitted preprocessing, and what holds for the samples that it was fitted to."""

    preprocessing: Preprocessing
    present: Array  # which samples are not missing everywhere
    gaps: Array  # how many NaN each has
    scattered: bool  # whether any cell that is kept has a NaN
    mean_is_small: bool
    squared_norm: float = 0.0  # of the anomalies, if it centres
    explained: float = 0.0  # that of the fit, about the mean
    stack: Tall | None = None  # of the preprocessing, if that stays on the workers; only `kept` is then here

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
            # A slope that is to be carried into the gaps must rest on one sample's worth of variation.
            coefficients, squares = regress(z, found, sums, shared, least=asked.missing == "fit")
            asked = replace(asked, coefficients=coefficients)
        fitted = asked.fitted(found, squares, int(present.sum()), dtype)
        if z:
            fitted.coefficients[~fitted.kept] = 0
        scattered = bool(np.any(found.count[fitted.kept] < gaps.size))
        if not asked.centre:
            return cls(fitted, present, gaps, scattered, found.mean_is_small)
        rest, whole = (
            float(np.sum(np.square(np.sqrt(np.where(fitted.kept, each, 0)) * fitted.scale)))
            for each in (squares, found.squares)
        )
        return cls(fitted, present, gaps, scattered, found.mean_is_small, rest, whole - rest)

    @classmethod
    def on_workers(
        cls,
        asked: Preprocessing,
        moments: Tall,
        gaps: Array,
        dtype: np.dtype[Any],
        sums: Tall | None = None,
        gram: Tall | None = None,
    ) -> "Statistics":
        """Return the same as `of`, from tall matrices that are too long to gather."""
        present, z = gaps < math.prod(moments.shape[:-1]), asked.regressors
        weights = (
            None if asked.weights is None else hold(asked.weights[..., None], (*moments.chunks[:-1], (1,)))
        )
        given = {"moments": moments, "weights": weights, "sums": sums, "gram": gram}
        given = {name: each for name, each in given.items() if each is not None}
        shared = z.gram(present.reshape(-1, 1)).finish() if z and gram is None else None
        cells = _Cells(replace(asked, weights=None), present, dtype, tuple(given), shared)
        stack = tall.rowwise(
            *given.values(), apply=cells.stack, width=2 + (z.width if z else 0), dtype=double(dtype)
        )
        scattered, rest, explained = tall.summarize(
            *given.values(), apply=cells.totals, merge=np.add
        ).tolist()
        fitted = asked.with_stack(stack)
        return cls(
            replace(fitted, kept=computed(fitted.kept)),
            present,
            gaps,
            scattered > 0,
            False,
            rest,
            explained,
            stack,
        )

    def fetched(self, most: int) -> "Statistics":
        """Return them with their arrays here, unless those have more than `most` bytes."""
        if self.stack is None or self.stack.nbytes > most:
            return self
        return self._replace(preprocessing=self.preprocessing.with_stack(computed(self.stack)), stack=None)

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


class _Cells(NamedTuple):
    """The statistics of some of the cells, from their rows of the tall matrices `names`."""

    asked: Preprocessing
    present: Array
    dtype: np.dtype[Any]
    names: tuple[str, ...]
    gram: Array | None  # of the regressors, if all cells share one

    def stack(self, *rows: Array) -> Array:
        return self._statistics(rows).preprocessing.stack()

    def totals(self, *rows: Array) -> Array:
        found = self._statistics(rows)
        return np.array([found.scattered, found.squared_norm, found.explained])

    def _statistics(self, rows: Sequence[Array]) -> Statistics:
        own = dict(zip(self.names, rows, strict=True))
        asked, found = replace(self.asked, weights=own.get("weights")), Moments.of_stack(own["moments"])
        gaps = np.where(self.present, 0, found.count.size)
        return Statistics.of(asked, found, gaps, self.dtype, own.get("sums"), own.get("gram", self.gram))


def refuse_gaps(asked: Preprocessing, source: Source, count: Any, gaps: Array) -> None:
    """Raise unless each NaN lies in a sample or a cell that is missing throughout; cells have a `count`."""
    used, present = computed(count > 0), gaps < count.size
    if not (number := int(used.sum()) * int(present.sum()) - int(computed(count.sum()))):
        return
    sample = first_true(present & (gaps > used.size - used.sum()))
    # The sums do not say which cell it is, so that one sample is read again.
    box = [slice(None)] * len(source.shape)
    for axis, at in zip(asked.rows, sample, strict=True):
        box[axis] = slice(at, at + 1)
    values = np.ma.masked_invalid(computed(source.array[tuple(box)]).astype(double(source.dtype)))
    cell = first_true(np.ma.getmaskarray(values).reshape(used.shape) & used)
    advice = (
        'Use missing="drop" to leave out each cell that has a gap, missing="mean" to fill in its mean, '
        'or missing="fit" to fill it from the modes'
        if asked.centre
        else 'Fill them first (fillna), or use pca with missing="drop", missing="mean" or missing="fit"'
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
