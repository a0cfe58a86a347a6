"""Products of a matrix A with random maps, all from one read. Each class is a kernel of sizes and seeds.

The range sketch is that of Halko, Martinsson and Tropp, and the linear sketch and the error sketch are those
of Tropp, Yurtsever, Udell and Cevher. None holds any state, so the sketch objects use the same ones.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from daskrp._core.arrays import Array, Axes, Offset, adjoint, pick
from daskrp.linalg import tall
from daskrp.linalg.accuracy import Estimate
from daskrp.linalg.basis import Basis
from daskrp.linalg.products import adjoint_times, gram
from daskrp.linalg.solvers.incremental import IncrementalSVD, Truncation
from daskrp.linalg.solvers.krylov_space import Approximation
from daskrp.linalg.sparse import Block, dense
from daskrp.linalg.tall import Tall
from daskrp.linalg.unfolding import Unfolding
from daskrp.maps import DenseMap, RandomMap, default_map, derive_seed
from daskrp.operators.projection import contract_tall

ERROR_COLUMNS = 16
UNBOUNDED = 2**31  # stands for the length of an axis that grows


def random_map(a: Unfolding, width: int, seed: int, purpose: str) -> RandomMap:
    """Return a map that multiplies A from the right: a Khatri-Rao one, unless that side grows."""
    shape, seed = a.sample_shape, derive_seed(seed, purpose)
    if UNBOUNDED in shape:
        return DenseMap(shape, width, seed=seed, entries="gaussian")
    return default_map(shape, width, seed)


def error_map(a: Unfolding, seed: int) -> RandomMap:
    """Return a dense map Θ that nothing else uses, so that ‖A Θ - Â Θ‖² is unbiased for ‖A - Â‖²."""
    return DenseMap(a.sample_shape, ERROR_COLUMNS, seed=derive_seed(seed, "probe"))


def squared_errors(theta: RandomMap, p: Tall, u: Tall, s: Array, w: Tall) -> list[Estimate]:
    """From the error sketch P = A Θ, estimate ‖A - u diag(s) wᵀ‖² at each rank from 0 to len(s)."""
    predicted = s[:, None] * contract_tall(w, theta)
    products = tall.inner([u], tall.combine([p, u], np.concatenate([np.eye(theta.k), -predicted])))
    along, full = products[: len(s)], products[len(s) :].diagonal().real
    # Leaving a triplet out puts its prediction back into the residual, along its own column of u.
    extra = np.abs(along + predicted) ** 2 - np.abs(along) ** 2
    by_column = np.maximum(np.cumsum(np.vstack([full, extra[::-1]]), axis=0)[::-1], 0)
    explained, whole = np.cumsum([0, *np.square(np.abs(predicted)).sum(axis=1)]), float(by_column[0].sum())
    return [Estimate.of(row, whole, float(part)) for row, part in zip(by_column, explained, strict=True)]


def one_pass_width(a: Unfolding, rank: int) -> int:
    """Return the columns of a sketch that no later pass will improve."""
    return min(4 * max(rank, 10) + 1, min(a.m, a.n) + 8)


@dataclass(frozen=True)
class RangeSketch:
    """A Ω for each of the `maps`, under its name; "y" is the range sketch Y, and "p" the error sketch.

    The `square` is "w" for Aᴴ Y, or "g" for Aᴴ A. It is not linear in A, but one read gives two products.
    With a `truncation`, "svd" is the incremental SVD of the rows.
    """

    a: Unfolding
    maps: Mapping[str, RandomMap]
    square: Literal["w", "g"] | None = None
    truncation: Truncation | None = None
    whole_rows: bool = False  # whether the tiles are known to be row blocks, which can be centred at once

    @property
    def outputs(self) -> dict[str, tuple[Axes, int]]:
        """The axes that each sum keeps, and its width."""
        outputs = {name: (self.a.rows, omega.k) for name, omega in self.maps.items()}
        if self.square == "w":
            outputs["w"] = (self.a.columns, self.maps["y"].k)
        return outputs | ({"g": ((), self.a.n)} if self.square == "g" else {})

    @property
    def needs_whole_rows(self) -> bool:
        return bool(self.whole_rows or self.square or self.truncation)

    def __call__(self, block: Block, offset: Offset, dtype: Any) -> dict[str, Any]:
        a = self.a.matrix(block)
        terms = {name: _sample(self.a, a, block, offset, omega, dtype) for name, omega in self.maps.items()}
        if "y" in terms:  # W must be made from the very numbers that are kept as Y, so they are rounded first
            terms["y"] = terms["y"].astype(dtype, copy=False)
        folded: dict[str, Any] = {name: self.a.fold(y, block) for name, y in terms.items()}
        if self.square == "w":
            folded["w"] = self.a.T.fold(adjoint_times(a, terms["y"], dtype), block)
        if self.square == "g":
            folded["g"] = gram(a, dtype)
        if self.truncation:
            place = pick(offset, self.a.rows), pick(block.shape, self.a.rows)
            folded["svd"] = IncrementalSVD.of(dense(a), *place, dtype, self.truncation)
        return folded

    def subtract_outer(self, sums: dict[str, Tall], left: Tall, right: Tall) -> dict[str, Tall]:
        """Return the linear sums for A - left rightᵀ, where both are tall matrices."""
        return sums | {name: less_outer(sums[name], left, right, omega) for name, omega in self.maps.items()}


@dataclass(frozen=True)
class LinearSketch:
    """Y = A Ω, X = Aᵀ Υ, Z = Φᵀ A Ψ and the error sketch P. It takes any blocks, also overlapping ones."""

    a: Unfolding
    maps: Mapping[str, RandomMap]  # Ω and Θ, as in a `RangeSketch`
    upsilon: RandomMap
    phi: RandomMap
    psi: RandomMap
    square = truncation = None
    needs_whole_rows = False

    @classmethod
    def of(cls, a: Unfolding, width: int, seed: int) -> "LinearSketch":
        maps, core = {"y": random_map(a, width, seed, "range"), "p": error_map(a, seed)}, 2 * width + 1
        phi, psi = random_map(a.T, core, seed, "core rows"), random_map(a, core, seed, "core columns")
        return cls(a, maps, random_map(a.T, width, seed, "co-range"), phi, psi)

    @property
    def outputs(self) -> dict[str, tuple[Axes, int]]:
        """The axes that each sum keeps, and its width."""
        y, p = RangeSketch(self.a, self.maps).outputs.values()
        return {"y": y, "x": (self.a.columns, self.upsilon.k), "z": ((), self.psi.k), "p": p}

    def __call__(self, block: Block, offset: Offset, dtype: Any) -> dict[str, Array]:
        rows, columns, a = self.a, self.a.T, self.a.matrix(block)
        y, p, core = (_sample(rows, a, block, offset, m, dtype) for m in (*self.maps.values(), self.psi))
        x = _sample(columns, a.T, block, offset, self.upsilon, dtype)
        z = _sample(columns, core.T, block, offset, self.phi, y.dtype).T
        return {"y": rows.fold(y, block), "x": columns.fold(x, block), "z": z, "p": rows.fold(p, block)}

    def subtract_outer(self, sums: dict[str, Tall], left: Tall, right: Tall) -> dict[str, Tall]:
        """Return the sums for A - left rightᵀ, where both are tall matrices."""
        return RangeSketch(self.a, self.maps).subtract_outer(sums, left, right) | {
            "x": less_outer(sums["x"], right, left, self.upsilon),
            "z": sums["z"] - contract_tall(left, self.phi).T @ contract_tall(right, self.psi),
        }

    def recover(self, sums: dict[str, Any]) -> Approximation:
        """With bases Q of Y and V of X̄, solve Z = (Φᵀ Q) C (Ψᵀ V)ᴴ for the core of A ≈ Q C Vᴴ."""
        q, v = Basis(), Basis()
        q.extend(sums["y"])
        v.extend(tall.scale(sums["x"], 1.0, sums["x"].dtype, conjugate=True))
        if not q.width or not v.width:
            return Approximation.of(q, np.zeros((q.width, v.width)), v)
        left, right = contract_tall(q.blocks[0], self.phi).T, contract_tall(v.blocks[0], self.psi).T
        return Approximation.of(q, np.linalg.pinv(left) @ sums["z"] @ adjoint(np.linalg.pinv(right)), v)


def _sample(side: Unfolding, a: Block, block: Block, offset: Offset, omega: RandomMap, dtype: Any) -> Array:
    """Return a Ω, for a matrix `a` whose columns are those of the block."""
    samples = a.reshape(a.shape[0], *pick(block.shape, side.columns))
    return omega._apply(samples, pick(offset, side.columns), dtype)


def less_outer(y: Tall, left: Tall, right: Tall, omega: RandomMap) -> Tall:
    """Turn A Ω into (A - left rightᵀ) Ω."""
    image = contract_tall(right, omega)
    dtype = np.result_type(y.dtype, left.dtype, image)
    return tall.rowwise(y, left, apply=partial(_subtract, image), width=omega.k, dtype=dtype)


def _subtract(image: Array, y: Array, left: Array) -> Array:
    difference: Array = y - left @ image
    return difference
