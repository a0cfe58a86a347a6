"""The array minus its mean as a matrix, where the pass that finds the mean takes its products too."""

import math
from functools import partial
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, Axes, Offset, double, pick, squared_norm
from daskrp._core.warn import AccuracyWarning, warn
from daskrp.decompositions.svd.matrix import Matrix
from daskrp.engine.anomalies import AnomalySweeper, Band
from daskrp.engine.job import Kernel
from daskrp.engine.sweep import Output
from daskrp.linalg import tall
from daskrp.linalg.moments import CoMoment
from daskrp.linalg.sparse import Block
from daskrp.linalg.tall import Tall
from daskrp.maps import RandomMap
from daskrp.maps.comb import Comb
from daskrp.sketches.matrix import ErrorProbe, LinearRecipe, RangeRecipe, Split, subtract_products

_LARGE_MEAN = 1e8  # times the variation; taking it out afterwards leaves only single precision


class CentredMatrix(Matrix):
    """A = X - r μᵀ, where r marks the samples that are present and μ is their scaled mean.

    A tile with all samples knows μ. Otherwise a sum that is linear in A has r μᵀ taken out afterwards. Aᴴ A
    would cancel that way, so each band of rows is centred by itself, and the bands merge as co-moments.
    """

    sweeper: AnomalySweeper

    def __init__(
        self, sweeper: AnomalySweeper, split: Split, away: frozenset[Axes], may_repeat: bool
    ) -> None:
        super().__init__(sweeper, split, away)
        self._may_repeat = may_repeat  # the first pass, should the mean be too large to take out

    @property
    def _mean_is_at_hand(self) -> bool:
        return self.sweeper.knows_statistics or self.sweeper.policy.spans_samples(self.sweeper.grid)

    def _sweep_gram(
        self, kernel: Kernel, outputs: dict[str, Output], probe: ErrorProbe | None
    ) -> dict[str, Any]:
        if self._mean_is_at_hand:
            return super()._sweep_gram(kernel, outputs, probe)
        return self._by_bands("gram", kernel, outputs, {"p": probe.theta} if probe else {})

    def _sweep_sketch(self, recipe: RangeRecipe | LinearRecipe, outputs: dict[str, Output]) -> dict[str, Any]:
        if self._mean_is_at_hand:
            return super()._sweep_sketch(recipe, outputs)
        if isinstance(recipe, RangeRecipe) and recipe.fused:
            sums = self._by_bands("sketch", recipe, outputs, recipe.row_maps)
        else:
            sums = recipe.subtract_outer(
                self.sweeper.uncentred_sweep("sketch", recipe, outputs), *self._outer()
            )
        if not self.energy:  # only the rounding error of the subtraction is left
            return {name: tall.scale(x, 0.0, x.dtype) for name, x in sums.items()}

        ratio = self._mean_over_variation()
        if ratio > _LARGE_MEAN and self._may_repeat:
            return super()._sweep_sketch(recipe, outputs)
        if ratio > 1e10:
            warn(
                f"the mean is {ratio:.1g} times the variation, and taking it out afterwards has spoilt the "
                "result; allow one more pass, or mark fill values such as 1e20 as NaN",
                AccuracyWarning,
            )
        self.noise = 2e-16 * ratio
        return sums

    def _sweep_surrogate(self, kernel: Kernel, comb: Comb) -> Array:
        if not self._mean_is_at_hand:
            whole = partial(_band_surrogate, kernel, self.split, comb)
            outputs = {"b": Output(self.split.rows)}
            b: Array = self.sweeper.first_sweep("sketch", whole, outputs, bands=True)["b"]
            if self.energy and self._mean_over_variation() <= _LARGE_MEAN:
                present, mean = self._present_and_mean()
                np.subtract(b, comb.apply(mean.reshape(1, -1), b.dtype)[0], out=b, where=present[..., None])
                return b
        return super()._sweep_surrogate(kernel, comb)

    def _present_and_mean(self) -> tuple[Array, Array]:
        """Return r and μ."""
        statistics, shape = self.sweeper.statistics, pick(self.split.shape, self.sweeper.policy.rows)
        present = np.ones(shape, bool) if statistics.present is None else statistics.present
        return present, statistics.cells.mean * statistics.cells.scale

    def _mean_over_variation(self) -> float:
        _, mean = self._present_and_mean()
        return math.sqrt(self.sweeper.statistics.samples * squared_norm(mean) / self.energy)

    def _by_bands(
        self, label: str, kernel: Kernel, outputs: dict[str, Output], maps: dict[str, RandomMap]
    ) -> dict[str, Any]:
        sums = self.sweeper.first_sweep(
            label, partial(_band_terms, kernel, self.split, maps), outputs, bands=True
        )
        return sums | (subtract_products(sums, maps, *self._outer()) if maps else {})

    def _outer(self) -> list[Tall]:
        """Return r and μ as tall matrices, in the order of this matrix's rows and columns."""
        policy = self.sweeper.policy
        sides = dict(zip((policy.rows, policy.columns), self._present_and_mean(), strict=True))
        return [self.place(sides[axes][..., None], axes) for axes in (self.split.rows, self.split.columns)]


def _band_surrogate(
    kernel: Kernel, split: Split, comb: Comb, block: Block, offset: Offset, dtype: Any, band: Band
) -> dict[str, Array]:
    """Put the band's own mean back, in double."""
    b = split.by_rows(np.outer(band.present, comb.apply(band.mean.reshape(1, -1), double(dtype))), block)
    b += kernel(block, offset, dtype)["b"]
    return {"b": b}


def _band_terms(
    kernel: Kernel,
    split: Split,
    maps: dict[str, RandomMap],
    block: Block,
    offset: Offset,
    dtype: Any,
    band: Band,
) -> dict[str, Any]:
    """Put the band's own mean back into the linear terms, in double, and attach it to the quadratic one."""
    terms: dict[str, Any] = dict(kernel(block, offset, dtype))
    images = {
        name: omega._apply(band.mean, (0,) * band.mean.ndim, double(dtype)) for name, omega in maps.items()
    }
    for name, image in images.items():
        terms[name] = terms[name] + split.by_rows(np.outer(band.present, image), block)
    count = float(band.present.sum())
    if "g" in terms:
        terms["g"] = CoMoment(count, band.mean.ravel(), band.mean.ravel(), terms["g"])
    else:
        terms["w"] = CoMoment(count, band.mean, images["y"], terms["w"])
    return terms
