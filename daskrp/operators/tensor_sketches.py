"""The one-pass Tucker sketch of Sun, Guo, Luo, Tropp and Udell, with Kronecker factor sketches added."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, Axes, Offset, squared_norm
from daskrp.linalg.accuracy import Estimate
from daskrp.linalg.blas import in_parallel
from daskrp.linalg.sparse import Block
from daskrp.linalg.tucker.tensor import all_but_one, contiguous, multi_mode_dot, nearly_leading, unfold
from daskrp.maps import KhatriRaoMap, derive_seed
from daskrp.maps.entries import Table
from daskrp.maps.factors import factor_rows

_ERROR_ENTRIES = 2**15
_SMALL_SKETCH = 2**21  # entries; up to here, a thread for each mode beats the threads of BLAS


@dataclass(frozen=True)
class ModeSketches:
    """A sketch Yₙ of each mode, from which come the bases Qₙ, and optionally sketches of core and error.

    Yₙ is the Kronecker sketch X ×ⱼ Gⱼᵀ over all j ≠ n or, where that would be too large, the unfolding
    of X times a Khatri-Rao map. The core sketch is H = X ×ₙ Φₙᵀ and the error sketch E = X ×ₙ Θₙᵀ.
    All are linear in X.
    """

    shape: tuple[int, ...]
    seed: int
    k: tuple[int, ...]  # columns of each Qₙ
    g: tuple[int, ...]  # columns of each Gₙ
    khatri_rao: tuple[int, ...]  # columns of Yₙ in the modes that use this sketch, and otherwise 0
    s: tuple[int, ...] | None  # columns of each Φₙ
    q: tuple[int, ...] | None  # columns of each Θₙ
    entries: str = "gaussian"

    @classmethod
    def sized(
        cls, shape: tuple[int, ...], ranks: Sequence[int], seed: int, entries: int, *, core: bool, error: bool
    ) -> "ModeSketches":
        """Choose the most accurate sizes for `ranks` that keep the sketch near `entries` numbers.

        With room, k = 2r + 1, g = 2k + 1 and s = 4k + 1. Every task holds the core and the Kronecker
        sketches whole, and their partial sums queue up on a worker, so each gets an eighth of the room.
        """

        def capped(widths: Sequence[int], times: int = 1, plus: int = 0) -> tuple[int, ...]:
            return tuple(min(times * width + plus, n) for width, n in zip(widths, shape, strict=True))

        roomy = capped(ranks, 2, 1)

        def ladder() -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
            yield from ((roomy, capped(roomy, times, 1)) for times in (4, 3))
            for spare in range(max(ranks) + 1, 0, -1):
                k = capped([rank + min(spare, rank + 1) for rank in ranks])
                yield k, capped(k, 2, 1)

        for k, s in ladder():  # the last is taken if none fits
            if math.prod(s if core else k) <= entries // (8 if core else 2):
                break

        halfway = capped([3 * width // 2 for width in k])
        g = min((capped(k, 2, 1), halfway, k), key=lambda g: len(too_wide(shape, g, entries)))
        wide = too_wide(shape, g, entries)
        khatri_rao = tuple(
            max(width, min(entries // 2 // len(wide) // shape[n], max(4 * width, 96))) if n in wide else 0
            for n, width in enumerate(k)
        )
        q = capped([max(3, min(32, int(_ERROR_ENTRIES ** (1 / len(shape)) + 1e-9)))] * len(shape))
        return cls(shape, seed, k, g, khatri_rao, s if core else None, q if error else None)

    @property
    def modes(self) -> Sequence[int]:
        """Those that have a sketch Yₙ."""
        return range(len(self.shape))

    @property
    def outputs(self) -> dict[str, tuple[Axes, int]]:
        """The axes that each sum keeps, and how many numbers it has for each index of them."""
        outputs: dict[str, tuple[Axes, int]] = {
            f"y{n}": ((n,), self.khatri_rao[n] or math.prod(self.g) // self.g[n]) for n in self.modes
        }
        for name, widths in (("core", self.s), ("error", self.q)):
            if widths:
                outputs[name] = ((), math.prod(widths))
        return outputs

    def __call__(self, block: Block, offset: Offset, dtype: Any) -> dict[str, Array]:
        block, terms = contiguous(block), {}
        kronecker = [n for n in self.modes if not self.khatri_rao[n]]
        if kronecker:
            for n, y in all_but_one(
                block, self._maps("factor", self.g, offset, block.shape), kronecker, dtype
            ):
                terms[f"y{n}"] = unfold(y, n or 0)
        for n in self.modes:
            if columns := self.khatri_rao[n]:
                others = self.shape[:n] + self.shape[n + 1 :]
                seed = derive_seed(self.seed, f"mode {n}")
                omega = KhatriRaoMap(others, columns, seed=seed, entries=self.entries, modes=others)
                slices = block.transpose((n, *range(n), *range(n + 1, block.ndim)))
                terms[f"y{n}"] = omega._apply(slices, offset[:n] + offset[n + 1 :], dtype)
        return terms | self.small_terms(block, offset, dtype)

    def small_terms(self, block: Block, offset: Offset, dtype: Any) -> dict[str, Array]:
        """Return a contiguous block's terms of H and E, as far as there are these."""
        return {
            name: multi_mode_dot(block, self._maps(name, widths, offset, block.shape), dtype)
            for name, widths in (("core", self.s), ("error", self.q))
            if widths
        }

    def bases(self, sums: dict[str, Array]) -> list[Array]:
        """Return the Qₙ of `modes`: the leading left singular vectors of the Yₙ."""

        def basis(n: int) -> Array:
            return nearly_leading(sums[f"y{n}"], min(self.k[n], len(sums[f"y{n}"])))

        small = all(sums[f"y{n}"].size <= _SMALL_SKETCH for n in self.modes)
        return in_parallel(basis, self.modes) if small else list(map(basis, self.modes))

    def core(self, sums: dict[str, Array], bases: Sequence[Array]) -> Array:
        """Return the core H ×ₙ (Φₙᵀ Qₙ)⁺ that goes with the bases."""
        assert self.s
        return multi_mode_dot(
            sums["core"], [np.linalg.pinv(m).T for m in self._images("core", self.s, bases)]
        )

    def squared_error(self, sums: dict[str, Array], core: Array, factors: Sequence[Array]) -> Estimate:
        """Estimate ‖X - core ×ₙ factors[n]‖²."""
        assert self.q
        predicted = multi_mode_dot(core, [m.T for m in self._images("error", self.q, factors)])
        squares = np.square(np.abs(sums["error"] - predicted))
        # Each mode's map adds a variance of its own, which shows in the spread of that mode's slices.
        variance = sum(
            q * float(unfold(squares, n).sum(axis=1).var(ddof=1)) * (1 - q / length)
            for n, (q, length) in enumerate(zip(self.q, self.shape, strict=True))
            if q < length
        )
        return Estimate(
            float(squares.sum()), math.sqrt(variance), squared_norm(sums["error"]), squared_norm(predicted)
        )

    def _images(self, purpose: str, widths: Sequence[int], factors: Sequence[Array]) -> list[Array]:
        maps = self._maps(purpose, widths, (0,) * len(factors), [len(factor) for factor in factors])
        return [m.T @ factor for m, factor in zip(maps, factors, strict=True)]

    def _maps(
        self, purpose: str, widths: Sequence[int], offset: Offset, extent: Sequence[int]
    ) -> list[Array]:
        """Return the rows of each mode's map that lie beside a block. Every map has E[M Mᵀ] = I."""
        seed, maps = derive_seed(self.seed, purpose), []
        for n, (length, width) in enumerate(zip(self.shape, widths, strict=True)):
            table, index = Table(seed, n, "gaussian", length, width), offset[n] + np.arange(extent[n])
            if length <= 8 * width:
                maps.append(_orthogonal(table)[index])
            else:  # the error estimate needs its own entries to be well-behaved
                kind = "gaussian" if purpose == "error" else self.entries
                maps.append(factor_rows(replace(table, kind=kind), index) / math.sqrt(width))
        return maps


@dataclass(frozen=True, kw_only=True)
class AllButOne(ModeSketches):
    """The same without the sketch of the mode `whole`."""

    whole: int

    @property
    def modes(self) -> Sequence[int]:
        return [n for n in range(len(self.shape)) if n != self.whole]


def too_wide(shape: Sequence[int], widths: Sequence[int], entries: int) -> list[int]:
    """Return the modes n for which X, with every other mode cut to its width, is too large a sketch."""
    most = entries // max(8, 2 * len(shape))
    columns = [math.prod(widths) // width for width in widths]
    return [n for n, length in enumerate(shape) if columns[n] > max(most // length, 2 * widths[n])]


@lru_cache(maxsize=32)
def _orthogonal(table: Table) -> Array:
    """A Gaussian matrix that is nearly square is ill-conditioned, so a short mode gets its Q factor."""
    q, r = np.linalg.qr(table.rows(np.arange(table.length)))
    orthogonal: Array = q * np.sign(r.diagonal()) * math.sqrt(table.length / table.width)
    return orthogonal
