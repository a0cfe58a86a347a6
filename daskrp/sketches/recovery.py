"""From the sums of a matrix sketch to singular triplets, with or without the mean."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, squared_norm
from daskrp._core.warn import AccuracyWarning, warn
from daskrp.linalg.krylov import Approximation, KrylovSpace
from daskrp.operators.projection import contract_tall
from daskrp.results import Report
from daskrp.results.masks import confine
from daskrp.results.svd import fix_signs
from daskrp.sketches.matrix import LinearRecipe, RangeRecipe


@dataclass(frozen=True)
class Recovery:
    """The sums of a matrix A that is zero outside the samples `present` and the cells `kept`."""

    recipe: RangeRecipe | LinearRecipe
    sums: dict[str, Array]
    present: Array
    kept: Array
    cancelled: float = 1.0  # by how much centring has shrunk the norm, and so magnified the rounding errors

    def centred(self) -> tuple[Array, "Recovery"]:
        """Return the mean μ of the m samples, and the sums of A - r μᵀ, where r marks those samples."""
        m, before = int(self.present.sum()), squared_norm(self.sums["p"])
        mean = self.sums["total"] / m
        sums = self.recipe.subtract_outer(self.sums, self.present[:, None], mean)
        if isinstance(self.recipe, RangeRecipe):  # the centred Aᴴ A is Aᴴ A - m μ̄ μᵀ
            sums["w"] = sums["w"] - m * mean.conj() * contract_tall(mean, self.recipe.row_maps["y"])[0]
            sums["energy"] = sums["energy"] - m * squared_norm(mean)
        if (after := squared_norm(sums["p"])) <= 1e-28 * before:  # the data is constant
            return mean[..., 0], replace(self, sums={name: 0 * total for name, total in sums.items()})
        return mean[..., 0], replace(self, sums=sums, cancelled=math.sqrt(before / after))

    def triplets(self, rank: int, dtype: Any) -> tuple[Array, Array, Array, Report, float]:
        """Return u, s and w of A ≈ u diag(s) wᵀ, a report with the estimated error, and ‖A‖²."""
        best, probe = self._approximation(rank), self.recipe.probe
        u, v = best.vectors(rank, dtype)
        u, w = fix_signs(confine(u, self.present, "samples"), confine(v.conj(), self.kept, "cells"))
        s = best.values(rank).astype(np.finfo(dtype).dtype)
        assert probe
        kept = squared_norm(best.values(rank))
        missed, energy = probe.squared_errors(self.sums["p"], u, s, w)[-1].knowing(kept)
        if "energy" in self.sums:  # a linear sketch has none, as blocks that overlap do not add their squares
            energy = max(kept, float(self.sums["energy"][0].real))
            if missed > energy / 2:  # the probe may be off by more than is kept, and this is a projection
                missed = energy - kept
        return u, s, w, Report.of_sketch(missed, energy, 1, self.recipe.seed), energy

    def _approximation(self, rank: int) -> Approximation:
        if isinstance(self.recipe, LinearRecipe):
            return self.recipe.recover(self.sums)
        space = KrylovSpace(precise=True)
        space.weakest = min(0.1, space.weakest * max(1.0, self.cancelled / 2))
        seen = space.start(self.sums["y"])[:rank]
        weak = np.any((seen < 10 * space.weakest * seen[:1]) & (seen > 1e-3 * seen[:1]))
        if self.cancelled > (100 if weak else 3e6):  # the rounding of W is ε times its square
            warn(
                f"the mean is {self.cancelled:.1g} times the variation, and method 'rows' has lost "
                "components to rounding; subtract a rough mean before sketching, or use method='linear'",
                AccuracyWarning,
            )
        return space.add_adjoint_product(self.sums["w"], fused=True)
