"""One-pass sketches of a matrix A, whose rows and columns are each a set of axes of an array."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, Axes, Offset, adjoint, as_matrix, pick
from daskrp.linalg import tall
from daskrp.linalg.basis import Basis
from daskrp.linalg.krylov import Approximation
from daskrp.linalg.products import adjoint_times
from daskrp.linalg.sparse import Block
from daskrp.linalg.tall import Tall
from daskrp.maps import DenseMap, RandomMap, default_map, derive_seed
from daskrp.operators.projection import contract_tall
from daskrp.sketches.estimate import Estimate

PROBES = 16
UNBOUNDED = 2**31  # stands for the length of an axis that grows


@dataclass(frozen=True)
class Split:
    """An array of `shape` read as a matrix."""

    shape: tuple[int, ...]
    rows: Axes
    columns: Axes

    @property
    def m(self) -> int:
        return math.prod(pick(self.shape, self.rows))

    @property
    def n(self) -> int:
        return math.prod(pick(self.shape, self.columns))

    @property
    def transposed(self) -> "Split":
        return Split(self.shape, self.columns, self.rows)

    def matrix(self, block: Block) -> Block:
        return as_matrix(block, self.rows, self.columns)

    def sample(self, a: Block, block: Block, offset: Offset, omega: RandomMap, dtype: Any) -> Array:
        """Return a Ω, for the block's matrix `a`."""
        samples = a.reshape(a.shape[0], *pick(block.shape, self.columns))
        return omega._apply(samples, pick(offset, self.columns), dtype)

    def by_rows(self, y: Array, block: Block) -> Array:
        """Give the rows of y the block's row axes again."""
        return y.reshape(*pick(block.shape, self.rows), y.shape[1])

    def unflatten(self, y: Array) -> Array:
        """Give the m rows of y the row axes of the whole array."""
        return y.reshape(*pick(self.shape, self.rows), y.shape[1])

    def random_map(self, width: int, seed: int, purpose: str) -> RandomMap:
        """Return a map that multiplies A from the right: a Khatri-Rao one, unless that side grows."""
        shape, seed = pick(self.shape, self.columns), derive_seed(seed, purpose)
        if UNBOUNDED in shape:
            return DenseMap(shape, width, seed=seed, entries="gaussian")
        return default_map(shape, width, seed)


def one_pass_width(split: Split, rank: int) -> int:
    """Return the columns of a sketch that no later pass will improve."""
    return min(4 * max(rank, 10) + 1, min(split.m, split.n) + 8)


def subtract_products(
    sums: dict[str, Tall], maps: dict[str, RandomMap], left: Tall, right: Tall
) -> dict[str, Tall]:
    """Turn each sum A Ω into (A - left rightᵀ) Ω, for the Ω that `maps` has under its name."""
    return {
        name: tall.combine([sums[name], left], np.vstack([np.eye(omega.k), -contract_tall(right, omega)]))
        for name, omega in maps.items()
    }


@dataclass(frozen=True)
class ErrorProbe:
    """P = A Θ for a dense map Θ that nothing else uses, so ‖P - Â Θ‖² is unbiased for ‖A - Â‖²."""

    split: Split
    seed: int

    @cached_property
    def theta(self) -> RandomMap:
        return DenseMap(
            pick(self.split.shape, self.split.columns), PROBES, seed=derive_seed(self.seed, "probe")
        )

    def term(self, a: Block, block: Block, offset: Offset, dtype: Any) -> Array:
        return self.split.by_rows(self.split.sample(a, block, offset, self.theta, dtype), block)

    def squared_errors(self, p: Tall, u: Tall, s: Array, w: Tall) -> list[Estimate]:
        """Estimate ‖A - Â‖² for Â = u diag(s) wᵀ cut to each rank from 0 to len(s)."""
        predicted = s[:, None] * contract_tall(w, self.theta)
        products = tall.inner([u], tall.combine([p, u], np.concatenate([np.eye(PROBES), -predicted])))
        along, full = products[: len(s)], products[len(s) :].diagonal().real
        # Leaving a triplet out puts its prediction back into the residual, along its own column of u.
        extra = np.abs(along + predicted) ** 2 - np.abs(along) ** 2
        by_probe = np.maximum(np.cumsum(np.vstack([full, extra[::-1]]), axis=0)[::-1], 0)
        explained = np.cumsum([0, *np.square(np.abs(predicted)).sum(axis=1)])
        return [
            Estimate(
                float(row.sum()), math.sqrt(PROBES * row.var(ddof=1)), float(by_probe[0].sum()), float(part)
            )
            for row, part in zip(by_probe, explained, strict=True)
        ]


@dataclass(frozen=True)
class RangeRecipe:
    """Y = A Ω and, if `fused`, W = Aᴴ Y: two products from one read.

    Fused, it needs blocks of whole rows, and is not linear in A. It is the more accurate one-pass sketch,
    and the first step of the Krylov iteration.
    """

    split: Split
    width: int
    seed: int
    fused: bool
    probe: ErrorProbe | None

    @property
    def outputs(self) -> dict[str, tuple[Axes, int]]:
        """The axes that each sum keeps, and its width."""
        outputs = {"y": (self.split.rows, self.width)}
        if self.fused:
            outputs["w"] = (self.split.columns, self.width)
        if self.probe:
            outputs["p"] = (self.split.rows, PROBES)
        return outputs

    @property
    def row_maps(self) -> dict[str, RandomMap]:
        """The sums that are A times a map, with those maps."""
        maps = {"y": self.split.random_map(self.width, self.seed, "range")}
        return maps | ({"p": self.probe.theta} if self.probe else {})

    def subtract_outer(self, sums: dict[str, Tall], left: Tall, right: Tall) -> dict[str, Tall]:
        """Return the linear sums for A - left rightᵀ, where both are tall matrices of one column."""
        return sums | subtract_products(sums, self.row_maps, left, right)

    def __call__(self, block: Block, offset: Offset, dtype: Any) -> dict[str, Array]:
        split, a = self.split, self.split.matrix(block)
        # W must be made from the very numbers that are kept as Y, so they are rounded first.
        y = split.sample(a, block, offset, self.row_maps["y"], dtype).astype(dtype)
        terms = {"y": split.by_rows(y, block)}
        if self.fused:
            terms["w"] = split.transposed.by_rows(adjoint_times(a, y, dtype), block)
        if self.probe:
            terms["p"] = self.probe.term(a, block, offset, dtype)
        return terms


@dataclass(frozen=True)
class LinearRecipe:
    """Y = A Ω, X = Aᵀ Υ and Z = Φᵀ A Ψ, after Tropp, Yurtsever, Udell and Cevher.

    It is linear in A, so it takes any blocks, also overlapping ones.
    """

    split: Split
    width: int
    seed: int
    probe: ErrorProbe

    @property
    def outputs(self) -> dict[str, tuple[Axes, int]]:
        """The axes that each sum keeps, and its width."""
        rows, columns = self.split.rows, self.split.columns
        return {
            "y": (rows, self.width),
            "x": (columns, self.width),
            "z": ((), self.core),
            "p": (rows, PROBES),
        }

    @property
    def core(self) -> int:
        return 2 * self.width + 1

    def _side_maps(self) -> tuple[RandomMap, RandomMap]:
        omega = self.split.random_map(self.width, self.seed, "range")
        return omega, self.split.transposed.random_map(self.width, self.seed, "co-range")

    def _core_maps(self) -> tuple[RandomMap, RandomMap]:
        phi = self.split.transposed.random_map(self.core, self.seed, "core rows")
        return phi, self.split.random_map(self.core, self.seed, "core columns")

    def __call__(self, block: Block, offset: Offset, dtype: Any) -> dict[str, Array]:
        split, flipped, a = self.split, self.split.transposed, self.split.matrix(block)
        (omega, upsilon), (phi, psi) = self._side_maps(), self._core_maps()
        y = split.sample(a, block, offset, omega, dtype)
        x = flipped.sample(a.T, block, offset, upsilon, dtype)
        z = flipped.sample(split.sample(a, block, offset, psi, dtype).T, block, offset, phi, y.dtype).T
        p = self.probe.term(a, block, offset, dtype)
        return {"y": split.by_rows(y, block), "x": flipped.by_rows(x, block), "z": z, "p": p}

    def subtract_outer(self, sums: dict[str, Tall], left: Tall, right: Tall) -> dict[str, Tall]:
        """Return the sums for A - left rightᵀ, where both are tall matrices of one column."""
        (omega, upsilon), (phi, psi) = self._side_maps(), self._core_maps()
        core = {"z": sums["z"] - contract_tall(left, phi).T @ contract_tall(right, psi)}
        rows = subtract_products(sums, {"y": omega, "p": self.probe.theta}, left, right)
        return sums | rows | subtract_products(sums, {"x": upsilon}, right, left) | core

    def recover(self, sums: dict[str, Any]) -> Approximation:
        """With bases Q of Y and V of X̄, solve Z = (Φᵀ Q) C (Ψᵀ V)ᴴ for the core of A ≈ Q C Vᴴ."""
        q, v = Basis(), Basis()
        q.extend(sums["y"])
        v.extend(tall.scale(sums["x"], 1.0, sums["x"].dtype, conjugate=True))
        if not q.width or not v.width:
            return Approximation.of(q, np.zeros((q.width, v.width)), v)
        phi, psi = self._core_maps()
        left, right = contract_tall(q.blocks[0], phi).T, contract_tall(v.blocks[0], psi).T
        return Approximation.of(q, np.linalg.pinv(left) @ sums["z"] @ adjoint(np.linalg.pinv(right)), v)
