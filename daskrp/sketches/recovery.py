"""From the sums of a matrix sketch to singular triplets, with or without the mean."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, squared_norm
from daskrp._core.warn import AccuracyWarning, warn
from daskrp.linalg.krylov_space import Approximation, KrylovSpace
from daskrp.operators.matrix_sketches import LinearSketch, RangeSketch, squared_errors
from daskrp.operators.projection import contract_tall
from daskrp.results import Report
from daskrp.results.factors import finish_factors, mark_missing


@dataclass(frozen=True)
class Recovery:
    """The sums of a matrix A that is zero outside the samples `present` and the cells `kept`."""

    sketch: RangeSketch | LinearSketch
    sums: dict[str, Array]
    present: Array
    kept: Array
    cancelled: float = 1.0  # by how much centring has shrunk the norm, and so magnified the rounding errors

    def centred(self) -> tuple[Array, "Recovery"]:
        """Return the mean μ of the m samples, and the sums of A - r μᵀ, where r marks those samples."""
        m, before = int(self.present.sum()), squared_norm(self.sums["p"])
        mean = self.sums["total"] / m
        sums = self.sketch.subtract_outer(self.sums, self.present[:, None], mean)
        if isinstance(self.sketch, RangeSketch):  # the centred Aᴴ A is Aᴴ A - m μ̄ μᵀ
            sums["w"] = sums["w"] - m * mean.conj() * contract_tall(mean, self.sketch.maps["y"])[0]
            sums["energy"] = sums["energy"] - m * squared_norm(mean)
        if (after := squared_norm(sums["p"])) <= 1e-28 * before:  # the data is constant
            return mean[..., 0], replace(self, sums={name: 0 * total for name, total in sums.items()})
        return mean[..., 0], replace(self, sums=sums, cancelled=math.sqrt(before / after))

    def triplets(self, rank: int, dtype: Any, seed: int) -> tuple[Array, Array, Array, Report, float]:
        """Return u, s and w of A ≈ u diag(s) wᵀ, a report with the estimated error, and ‖A‖²."""
        best, theta = self._approximation(rank), self.sketch.maps["p"]
        u, _, w, *_ = best.triplets(rank, dtype)
        u, w = finish_factors(u, w, present=self.present, kept=self.kept)
        s = best.values(rank).astype(np.finfo(dtype).dtype)
        kept = squared_norm(best.values(rank))
        missed, whole = squared_errors(theta, self.sums["p"], u, s, w)[-1].knowing(kept)
        if "energy" in self.sums:  # a linear sketch has none, as blocks that overlap do not add their squares
            whole = max(kept, float(self.sums["energy"][0].real))
            if missed > whole / 2:  # the estimate may be off by more than is kept, and this is a projection
                missed = whole - kept
        u, w = mark_missing(u, self.present), mark_missing(w, self.kept)
        return u, s, w, Report.of_sketch(missed, whole, 1, seed), whole

    def _approximation(self, rank: int) -> Approximation:
        if isinstance(self.sketch, LinearSketch):
            return self.sketch.recover(self.sums)
        noise = (1e-7 * self.cancelled / 2) ** 2
        space = KrylovSpace.from_range(self.sums["y"], self.sums["w"], precise=True, noise=noise)
        seen = space.range_values[:rank]
        weak = np.any((seen < 10 * space.weakest * seen[:1]) & (seen > 1e-3 * seen[:1]))
        if self.cancelled > (100 if weak else 3e6):  # the rounding of W is ε times its square
            warn(
                f"the mean is {self.cancelled:.1g} times the variation, and method 'rows' has lost "
                "components to rounding; subtract a rough mean before sketching, or use method='linear'",
                AccuracyWarning,
            )
        return space.history[-1]
