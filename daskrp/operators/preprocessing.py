"""What is done to each cell before any product: (x - mean - fit) scale, and 0 for what is missing."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, Axes, floating, inverse, pick
from daskrp.engine.source import Chunks, count
from daskrp.linalg.sparse import Block
from daskrp.linalg.statistics.anomalies import anomalies, without_nan
from daskrp.linalg.statistics.moments import Moments
from daskrp.linalg.statistics.regression import Regressors
from daskrp.linalg.tall import Tall


@dataclass(frozen=True)
class Preprocessing:
    """The mask, weights, scale and centring of an array whose samples run along `rows`.

    Its arrays run along `columns`. It starts with the `weights`, of which NaN leaves a cell out. Once it is
    `fitted` it has `kept` instead and, if it centres, `mean` and `scale`, which are 0 in the other cells.
    With `regressors`, which run along `rows`, it also gets the `coefficients` of their least-squares fit.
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
    regressors: Regressors | None = None
    coefficients: Any = None

    @property
    def arrays(self) -> dict[str, Array]:
        found = {name: getattr(self, name) for name in ("weights", "kept", "mean", "scale", "coefficients")}
        return {name: array for name, array in found.items() if array is not None}

    @property
    def without_arrays(self) -> "Preprocessing":
        """What travels with every task of a lazy result, whose arrays come in chunks."""
        return Preprocessing(self.rows, self.columns, self.centre, self.standardize, self.missing)

    def with_arrays(self, z: Array | None = None, **arrays: Any) -> "Preprocessing":
        """Return it with one chunk of each of its arrays, and with `z` as the values of its regressors."""
        groups = 0 if z is None else arrays["coefficients"].shape[-1] - z.shape[-1] + 1
        return replace(self, regressors=None if z is None else Regressors(z, groups), **arrays)

    def stack(self) -> Array:
        """Return its arrays as one tall matrix: the mean or else NaN, the scale and any coefficients."""
        mean, scale = (self.mean, self.scale) if self.centre else (0.0, np.ones(self.kept.shape))
        both = np.stack([np.where(self.kept, mean, np.nan), scale], axis=-1)
        return both if self.coefficients is None else np.concatenate([both, self.coefficients], axis=-1)

    def with_stack(self, stack: Tall) -> "Preprocessing":
        """Undo `stack`; lazily, if that is on the workers."""
        fitted = replace(self, weights=None, kept=~np.isnan(stack[..., 0]))
        if not self.centre:
            return fitted
        mean, coefficients = np.where(fitted.kept, stack[..., 0], 0), stack[..., 2:]
        return replace(
            fitted,
            mean=mean,
            scale=stack[..., 1].real,
            coefficients=coefficients if coefficients.size else None,
        )

    def __getitem__(self, cells: Any) -> "Preprocessing":
        """Return that of some of the cells, for any samples."""
        parts: dict[str, Any] = {name: np.asarray(array[cells]) for name, array in self.arrays.items()}
        return replace(self, regressors=None, **parts)

    @property
    def fills(self) -> bool:
        """Whether a cell that is kept may have gaps."""
        return self.missing in ("mean", "fit")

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

    def fitted(self, found: Moments, squares: Array, samples: int, dtype: Any) -> "Preprocessing":
        """Decide each cell's fate, from its moments over `samples` that are present, in data of `dtype`.

        `squares` are those of its anomalies.
        """
        kept = (found.count > 0) & (found.count >= (samples if self.missing == "drop" else 0))
        if not self.centre:
            return replace(self, kept=kept)
        scale = np.where(kept, 1.0 if self.weights is None else self.weights.reshape(kept.shape), 0.0)
        if self.standardize:
            freedom = np.maximum((found.count if self.missing == "fit" else samples) - 1, 1)
            spread, whole = (np.sqrt(each / freedom) for each in (squares, found.squares))
            varies = spread > np.finfo(floating(dtype)).eps * np.hypot(
                np.abs(found.mean), whole
            )  # not by rounding
            scale = np.divide(scale, spread, out=np.zeros_like(scale), where=varies)
        return replace(self, weights=None, kept=kept, mean=np.where(kept, found.mean, 0), scale=scale)

    def apply(self, block: Block, dtype: np.dtype[Any], scattered: bool) -> Block:
        """Return a block's anomalies in `dtype`. It has NaN in cells that are kept only if `scattered`."""
        if not self.centre:
            return without_nan(block, self.rows, self.columns, self.kept, scattered)
        scale = np.ones(self.mean.shape) if self.scale is None else self.scale  # a mean may be given alone
        fit = (self.regressors, self.coefficients) if self.regressors else None
        return anomalies(block, self.rows, self.columns, self.mean, scale, dtype, scattered, fit)

    def undo(self, scores: Array, w: Array, dtype: Any) -> Array:
        """Return the block whose anomalies are scores wᵀ. A cell of scale 0 comes back as `expected`."""
        factors = np.divide(1, self.scale, out=np.zeros_like(self.scale), where=self.scale > 0)
        patterns = (w * factors[..., None]).astype(dtype)
        values = np.tensordot(scores.astype(dtype, copy=False), patterns, (-1, -1))
        values += self.expected()
        return values.transpose(inverse(self.rows + self.columns))

    def expected(self) -> Any:
        """Return the mean with any fit, in a shape that broadcasts to (*samples, *cells)."""
        return self.mean + (self.regressors.times(self.coefficients) if self.regressors else 0)
