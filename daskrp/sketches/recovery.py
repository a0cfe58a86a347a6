"""From the sums of a matrix sketch to singular triplets, with or without the mean and weights."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, adjoint, squared_norm
from daskrp._core.warn import AccuracyWarning, warn
from daskrp.linalg.basis import Basis
from daskrp.linalg.solvers.krylov_space import Approximation, KrylovSpace
from daskrp.operators.matrix_sketches import LinearSketch, RangeSketch, squared_errors
from daskrp.operators.projection import contract_tall
from daskrp.results import Report
from daskrp.results.factors import finish_factors, mark_missing


@dataclass(frozen=True)
class Recovery:
    """The sums of a matrix A that is zero outside the samples `present`, for a result on the cells `kept`.

    The other cells are zero too, or their `weights` are. For whole rows, Y may have more columns than Ω.
    """

    sketch: RangeSketch | LinearSketch
    sums: dict[str, Array]
    present: Array
    kept: Array
    weights: Array | None = None
    cancelled: float = 1.0  # by how much centring has shrunk the norm, and so magnified the rounding errors

    def centred(self) -> tuple[Array, "Recovery"]:
        """Return the mean μ of the m samples, and the sums of A - r μᵀ, where r marks those samples."""
        m, before = int(self.present.sum()), squared_norm(self.sums["p"])
        mean = self.sums["total"] / m
        sums, r = dict(self.sums), self.present[:, None]
        if isinstance(self.sketch, LinearSketch):
            sums = self.sketch.subtract_outer(sums, r, mean)
        else:  # Y loses its own mean too, and W becomes (A - r μᵀ)ᴴ Y
            along = np.ascontiguousarray(sums["y"].T).sum(axis=1)  # in pairs, which rounds less
            sums["y"], sums["w"] = sums["y"] - r * (along / m), sums["w"] - mean.conj() * along
            sums["p"] = sums["p"] - r * contract_tall(mean, self.sketch.maps["p"])
            if np.isclose(np.sum(squares := sums.pop("squares", np.nan)), sums["energy"][0], 1e-10, 0):
                sums["squares"] = squares - m * np.abs(mean[..., 0]) ** 2  # no part has come without them
            sums["energy"] = sums["energy"] - m * squared_norm(mean)
        if (after := squared_norm(sums["p"])) <= 1e-28 * before:  # the data is constant
            return mean[..., 0], replace(self, sums={name: 0 * total for name, total in sums.items()})
        return mean[..., 0], replace(self, sums=sums, cancelled=math.sqrt(before / after))

    def triplets(self, rank: int, dtype: Any, seed: int) -> tuple[Array, Array, Array, Report, float]:
        """Return u, s and w of A ≈ u diag(s) wᵀ, a report with the estimated error, and ‖A‖²."""
        best = self._approximation(rank)
        missed, whole = self._squared_norms(best, rank, dtype)
        if self.weights is not None and len(best.s):
            best, missed, whole = self._weighted(best, rank, missed, whole)
        u, s, w, *_ = best.triplets(rank, dtype)
        u, w = finish_factors(u, w, present=self.present, kept=self.kept)
        u, w = mark_missing(u, self.present), mark_missing(w, self.kept)
        return u, s.astype(np.finfo(dtype).dtype), w, Report.of_sketch(missed, whole, 1, seed), whole

    def _squared_norms(self, best: Approximation, rank: int, dtype: Any) -> tuple[float, float]:
        """Return those of the error at `rank`, and of A, without weights."""
        u, s, w, *_ = best.triplets(rank, dtype)
        kept, s = squared_norm(s), s.astype(np.finfo(dtype).dtype)
        missed, whole = squared_errors(self.sketch.maps["p"], self.sums["p"], u, s, w)[-1].knowing(kept)
        if "energy" in self.sums:  # a linear sketch has none, as blocks that overlap do not add their squares
            whole = max(kept, float(self.sums["energy"][0].real))
            if missed > whole / 2:  # the estimate may be off by more than is kept, and this is a projection
                missed = whole - kept
        return missed, whole

    def _weighted(
        self, best: Approximation, rank: int, missed: float, whole: float
    ) -> tuple[Approximation, float, float]:
        """Turn Â ≈ A into Â D ≈ A D for the weights D, and the two squared norms likewise.

        Without each cell's squares, what Â lacks is taken to lie in the cells as its weaker half does.
        """
        assert self.weights is not None
        v, s = Basis(), best.s
        c = v.extend(self.weights[..., None] * best.v.combine(best.right)) * s
        found = Approximation.of(best.q, best.left @ adjoint(c), v)
        half, kept, rest = len(s) // 2, squared_norm(found.s[:rank]), squared_norm(found.s[rank:])
        share = squared_norm(c[:, half:]) / (squared_norm(s[half:]) or 1)
        outside = share * (whole - squared_norm(s))
        if "squares" in self.sums:
            outside = float(np.sum(self.sums["squares"].real * self.weights**2)) - kept - rest
        whole = kept + max(rest + outside, 0)
        if isinstance(self.sketch, LinearSketch):  # no projection: about half of Â's error is its own noise
            least = self._squared_norms(best, len(s), self.sums["p"].dtype)[0] / 2
            outside = share * max(missed - squared_norm(s[rank:]), least)
        outside = outside if outside > 1e-14 * self.cancelled**2 * whole else 0.0  # or it is rounding
        if min(self.weights.max() * s[half], math.sqrt(outside)) > 1.5 * found.values(rank)[-1]:
            warn(
                "the weights are so uneven that they may bring forward modes which the sketch has dropped; "
                "ask for a lower rank, or multiply the blocks by the weights before they go in",
                AccuracyWarning,
            )
        return found, rest + outside, whole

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
