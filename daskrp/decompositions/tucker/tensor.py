"""The array as a tensor X that can only be multiplied. Each method is one pass."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import Array, Offset, double, squared_norm
from daskrp.engine.job import Kernel
from daskrp.engine.sweep import Operand, Output, Sweeper
from daskrp.linalg.products import times
from daskrp.linalg.sparse import Block
from daskrp.linalg.tensor import all_but_one, contiguous, multi_mode_dot, squared_residual, unfold
from daskrp.sketches.estimate import Estimate
from daskrp.sketches.tucker import TuckerRecipe, too_wide


class Found(NamedTuple):
    """X ≈ core ×ₙ factors[n], in double precision. An unknown squared error is None."""

    core: Array
    factors: list[Array]
    squared_error: float | None = None
    converged: bool = False


class Tensor:
    """X, and the recipe by which it is first sketched."""

    def __init__(self, sweeper: Sweeper, recipe: TuckerRecipe, entries: int) -> None:
        self.sweeper, self.recipe, self._entries = sweeper, recipe, entries
        self._error_sketch: dict[str, Array] = {}

    @property
    def energy(self) -> float:
        """‖X‖², known after the first pass."""
        return self.sweeper.energy

    def sketch(self) -> dict[str, Array]:
        """Return the sums of the recipe. If more passes follow, the error sketch waits for the last."""
        recipe = self.recipe if self.recipe.s else replace(self.recipe, q=None)
        outputs = {name: Output(axes) for name, (axes, _) in recipe.outputs.items()}
        return self._sweep("sketch", recipe, outputs, probe=False)

    def _sweep(
        self, label: str, kernel: Kernel, outputs: dict[str, Output], *, probe: bool, **operands: Any
    ) -> dict[str, Array]:
        """With `probe`, take the error sketch too. It costs as much as a compression, so only if need be."""
        if probe and self.recipe.q:
            kernel, outputs = partial(_with_probe, kernel, self.recipe), outputs | {"error": Output()}
        sums = self.sweeper.sweep(label, kernel, outputs, **operands)
        self._error_sketch = {name: sums[name] for name in sums.keys() & {"error"}}
        return sums

    def too_wide(self, bases: Sequence[Array]) -> list[int]:
        """Return the modes whose image under the other bases would be too large to bring home."""
        return too_wide(self.recipe.shape, [basis.shape[1] for basis in bases], self._entries)

    def compress(
        self, bases: Sequence[Array], mixers: Mapping[int, Array] | None, *, probe: bool
    ) -> tuple[Array, list[Array]]:
        """Return the core X ×ₙ Qₙᴴ and, unless `mixers` is None, the image of each mode.

        The image of mode n is the unfolding of X ×ⱼ Qⱼᴴ over all j ≠ n, times mixers[n] if there is one.
        """
        modes, dtype = range(0 if mixers is None else len(bases)), self.sweeper.dtype
        outputs = {"core": Output()} | {f"z{n}": Output((n,)) for n in modes}
        operands = self._beside(dict(enumerate(bases)))
        operands |= {f"m{n}": Operand(mixer.astype(dtype)) for n, mixer in (mixers or {}).items()}
        sums = self._sweep("compress", partial(_compress, modes), outputs, probe=probe, **operands)
        return sums["core"], [sums[f"z{n}"] for n in modes]

    def compress_all_but(self, whole: int, bases: Mapping[int, Array], *, probe: bool) -> Array:
        """Return X ×ₙ Qₙᴴ over all modes but `whole`."""
        kernel, outputs = partial(_compress_all_but, whole), {"z": Output((whole,))}
        sums = self._sweep("compress", kernel, outputs, probe=probe, **self._beside(bases))
        return np.ascontiguousarray(np.moveaxis(sums["z"], 0, whole))

    def _beside(self, bases: Mapping[int, Array]) -> dict[str, Operand]:
        return {f"q{n}": Operand(q.conj().astype(self.sweeper.dtype), (n,)) for n, q in bases.items()}

    def measure(self, core: Array, factors: Sequence[Array], *, may_read: bool) -> tuple[float, bool]:
        """Return ‖X - core ×ₙ factors[n]‖², and whether it is an estimate, as it is without a pass."""
        if not may_read and self._error_sketch:
            return self.estimate(core, factors).value, True
        if not may_read:  # the error looked large, so the difference still has a digit or two
            return self.energy - squared_norm(core.astype(double(core.dtype))), True
        self.sweeper.precise = True
        operands = {f"u{n}": Operand(factor, (n,)) for n, factor in enumerate(factors)}
        return float(
            self.sweeper.sweep("error", _residual, {"e": Output()}, core=Operand(core), **operands)["e"][0]
        ), False

    def estimate(self, core: Array, factors: Sequence[Array]) -> Estimate:
        """Return an estimate of the squared error, with no pass."""
        return self.recipe.squared_error(self._error_sketch, core, factors)


def _compress(modes: range, block: Block, offset: Offset, dtype: Any, **operands: Array) -> dict[str, Array]:
    bases, terms = [operands[f"q{n}"] for n in range(block.ndim)], {}
    for n, image in all_but_one(contiguous(block), bases, [*modes, None], dtype):
        if n is None:
            terms["core"] = image
        else:
            mixer = operands.get(f"m{n}")
            terms[f"z{n}"] = unfold(image, n) if mixer is None else times(unfold(image, n), mixer, dtype)
    return terms


def _compress_all_but(whole: int, block: Block, offset: Offset, dtype: Any, **q: Array) -> dict[str, Array]:
    bases = [q.get(f"q{n}", np.empty((length, 0))) for n, length in enumerate(block.shape)]
    return {"z": np.moveaxis(multi_mode_dot(contiguous(block), bases, dtype, skip=whole), whole, 0)}


def _with_probe(
    kernel: Kernel, recipe: TuckerRecipe, block: Block, offset: Offset, dtype: Any, **operands: Array
) -> dict[str, Any]:
    block = contiguous(block)
    return {**kernel(block, offset, dtype, **operands), **recipe.small_terms(block, offset, dtype)}


def _residual(block: Block, offset: Offset, dtype: Any, core: Array, **factors: Array) -> dict[str, Array]:
    rows = [factors[f"u{n}"].astype(dtype) for n in range(block.ndim)]
    return {"e": np.array([squared_residual(block, core.astype(dtype), rows)])}
