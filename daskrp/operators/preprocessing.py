"""What is done to each cell of a sample before any product: (x - mean) scale, and 0 for what is missing."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, Axes, floating, inverse, pick
from daskrp.engine.source import Chunks, count
from daskrp.linalg.anomalies import anomalies, without_nan
from daskrp.linalg.moments import Moments
from daskrp.linalg.sparse import Block


@dataclass(frozen=True)
class Preprocessing:
    """The mask, weights, scale and centring of an array whose samples run along `rows`.

    Its arrays run along `columns`. It starts with the `weights`, of which NaN leaves a cell out. Once it is
    `fitted` it has `kept` instead and, if it centres, `mean` and `scale`, which are 0 in the other cells.
    """

    rows: Axes
    columns: Axes
    centre: bool = False
    standardize: bool = False
    missing: str = "mask"
    weights: Any = None
    kept: Any = None
    mean: Any = None
    scale: Any = None

    @property
    def arrays(self) -> dict[str, Array]:
        found = {"weights": self.weights, "kept": self.kept, "mean": self.mean, "scale": self.scale}
        return {name: array for name, array in found.items() if array is not None}

    @property
    def without_arrays(self) -> "Preprocessing":
        """What travels with every task of a lazy result, whose arrays come in chunks."""
        return Preprocessing(self.rows, self.columns, self.centre, self.standardize, self.missing)

    def __getitem__(self, cells: Any) -> "Preprocessing":
        """Return that of some of the cells."""
        parts: dict[str, Any] = {name: np.asarray(array[cells]) for name, array in self.arrays.items()}
        return replace(self, **parts)

    def spans_samples(self, tiles: Chunks) -> bool:
        return count(pick(tiles, self.rows)) == 1

    def needs_own_pass(self, tiles: Chunks) -> bool:
        """Tell whether it must be fitted before any product is taken, and not in the same pass.

        A mean can be taken out of the products afterwards. Scales and filled gaps cannot, so they need a
        tile to see all samples. Which samples are missing everywhere takes all cells as well.
        """
        if count(tiles) == 1 or (self.missing == "mask" and not self.standardize):
            return False
        needs_cells = self.missing == "drop" or (self.missing == "mean" and self.standardize)
        return needs_cells or not self.spans_samples(tiles)

    def fitted(self, found: Moments, samples: int, dtype: Any) -> "Preprocessing":
        """Decide each cell's fate, from its moments over `samples` that are present, in data of `dtype`."""
        kept = (found.count > 0) & (found.count >= (samples if self.missing == "drop" else 0))
        if not self.centre:
            return replace(self, kept=kept)
        scale = np.where(kept, 1.0 if self.weights is None else self.weights.reshape(kept.shape), 0.0)
        if self.standardize:
            spread = np.sqrt(found.squares / max(samples - 1, 1))
            varies = spread > np.finfo(floating(dtype)).eps * np.abs(found.mean)  # by more than rounding
            scale = np.divide(scale, spread, out=np.zeros_like(scale), where=varies)
        return replace(self, weights=None, kept=kept, mean=np.where(kept, found.mean, 0), scale=scale)

    def apply(self, block: Block, dtype: np.dtype[Any], scattered: bool) -> Block:
        """Return a block's anomalies in `dtype`. It has NaN in cells that are kept only if `scattered`."""
        if not self.centre:
            return without_nan(block, self.rows, self.columns, self.kept, scattered)
        scale = np.ones(self.mean.shape) if self.scale is None else self.scale  # a mean may be given alone
        return anomalies(block, self.rows, self.columns, self.mean, scale, dtype, scattered)

    def undo(self, scores: Array, w: Array, dtype: Any) -> Array:
        """Return the block whose anomalies are scores wᵀ. A cell of scale 0 comes back as its mean."""
        factors = np.divide(1, self.scale, out=np.zeros_like(self.scale), where=self.scale > 0)
        patterns = (w * factors[..., None]).astype(dtype)
        values = np.tensordot(scores.astype(dtype, copy=False), patterns, (-1, -1))
        values += self.mean
        return values.transpose(inverse(self.rows + self.columns))
