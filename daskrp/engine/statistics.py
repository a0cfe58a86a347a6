"""From the moments of a first pass to the mean, scale and mask of every cell."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from daskrp._core.arrays import Array, Axes, double, first_true, floating, inverse, name_index, pick
from daskrp.engine.distributed import computed
from daskrp.engine.read.values import GapError
from daskrp.engine.source import Chunks, Source, count
from daskrp.linalg.moments import Moments

Locator: TypeAlias = Callable[[tuple[int, ...]], str]


class Cells(NamedTuple):
    """What is done to each feature: (x - mean) scale. Both are 0 for those that are not `kept`."""

    mean: Array
    scale: Array
    kept: Array


@dataclass(frozen=True)
class Policy:
    """How to turn an array into anomalies, with `rows` as its sample axes."""

    rows: Axes
    columns: Axes
    centre: bool = False
    standardize: bool = False
    missing: str = "mask"
    partial: bool = False  # whether the array is a block of a larger one, and so may be missing altogether

    def spans_samples(self, tiles: Chunks) -> bool:
        return count(pick(tiles, self.rows)) == 1

    def rides_along(self, tiles: Chunks) -> bool:
        """Tell whether products can be taken in the pass that finds the statistics.

        A mean can be taken out of the products afterwards. Scales and filled gaps cannot, so they need a
        tile to see all samples. Which samples are missing everywhere takes all cells as well.
        """
        if count(tiles) == 1 or (self.missing == "mask" and not self.standardize):
            return True
        needs_samples = self.missing == "drop" or (self.missing == "mean" and self.standardize)
        return self.spans_samples(tiles) and not needs_samples

    def cells(self, found: Moments, samples: int, weights: Array | None, dtype: Any) -> Cells:
        """Decide each cell's fate, from its moments over `samples` that are present, in data of `dtype`."""
        kept = (found.count > 0) & (found.count >= (samples if self.missing == "drop" else 0))
        scale = np.where(kept, 1.0 if weights is None else weights.reshape(kept.shape), 0.0)
        if self.standardize:
            spread = np.sqrt(found.squares / max(samples - 1, 1))
            varies = spread > np.finfo(floating(dtype)).eps * np.abs(found.mean)  # by more than rounding
            scale = np.divide(scale, spread, out=np.zeros_like(scale), where=varies)
        return Cells(np.where(kept & self.centre, found.mean, 0), scale, kept)


@dataclass(frozen=True)
class Statistics:
    """What the first pass has found."""

    cells: Cells
    present: Array | None  # which samples are not missing everywhere; None if all
    samples: int  # that are present
    energy: float  # of the anomalies, if they are centred
    scattered: bool  # whether any cell that is kept has a NaN
    mean_is_small: bool

    @classmethod
    def of(
        cls, policy: Policy, source: Source, found: Moments, gaps: Array | None, weights: Array | None
    ) -> "Statistics":
        """`gaps` is the number of NaN in each sample, if there are any."""
        present = None if gaps is None or gaps.max() < found.count.size else gaps < found.count.size
        samples = int(np.prod(pick(source.shape, policy.rows)) if present is None else present.sum())
        cells = policy.cells(found, samples, weights, source.dtype)
        if not cells.kept.any() and not policy.partial:
            raise ValueError(
                'every cell has a gap, so missing="drop" leaves none; use missing="mean"'
                if samples
                else "all values are missing (NaN or masked), or have a weight of NaN; check the selection"
            )
        energy = float(np.sum(np.square(np.sqrt(np.where(cells.kept, found.squares, 0)) * cells.scale)))
        scattered = present is not None or bool(np.any(found.count[cells.kept] < samples))
        return cls(cells, present, samples, energy, scattered, found.mean_is_small)


def refuse_gaps(
    policy: Policy, source: Source, found: Moments, gaps: Array | None, locate: Locator | None = None
) -> None:
    """Raise unless each NaN lies in a sample or a cell that is missing throughout."""
    if gaps is None:
        return
    used, present = found.count > 0, gaps < found.count.size
    if not (number := int(used.sum()) * int(present.sum()) - int(found.count.sum())):
        return
    sample = first_true(present & (gaps > used.size - used.sum()))
    # The sums do not say which cell it is, so that one sample is read again.
    box = [slice(None)] * len(source.shape)
    for axis, at in zip(policy.rows, sample, strict=True):
        box[axis] = slice(at, at + 1)
    values = np.ma.masked_invalid(computed(source.array[tuple(box)]).astype(double(source.dtype)))
    cell = first_true(np.ma.getmaskarray(values).reshape(used.shape) & used)
    index = pick(sample + cell, inverse(policy.rows + policy.columns))
    remedy = (
        'Use missing="drop" to leave out each cell that has a gap, or missing="mean" to fill in its mean'
        if policy.centre
        else 'Fill them first (fillna), or use pca with missing="drop" or missing="mean"'
    )
    raise GapError.of(
        f"the missing values (NaN) move between samples: {number} gap{'s' * (number > 1)} "
        "in cells that have values at other samples, the first at index "
        f"{locate(index) if locate else name_index(index, source.names)}",
        remedy,
    )
