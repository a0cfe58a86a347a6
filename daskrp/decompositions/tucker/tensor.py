"""The array as a tensor X that can only be multiplied. Each method is one pass."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from daskrp.engine.sweep import Operand, Output, Sweeper
from daskrp.linalg.products import Array, Block, Offset, times
from daskrp.linalg.tensor import all_but_one, contiguous, squared_residual, unfold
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
        """Return the sums of the recipe."""
        outputs = {name: Output(axes) for name, (axes, _) in self.recipe.outputs.items()}
        sums = self.sweeper.sweep("sketch", self.recipe, outputs)
        self._error_sketch = {name: sums[name] for name in sums.keys() & {"error"}}
        return sums

    def too_wide(self, bases: Sequence[Array]) -> list[int]:
        """Return the modes whose image under the other bases would be too large to bring home."""
        return too_wide(self.recipe.shape, [basis.shape[1] for basis in bases], self._entries)

    def compress(
        self, bases: Sequence[Array], mixers: Mapping[int, Array] | None
    ) -> tuple[Array, list[Array]]:
        """Return the core X ×ₙ Qₙᴴ and, unless `mixers` is None, the image of each mode.

        The image of mode n is the unfolding of X ×ⱼ Qⱼᴴ over all j ≠ n, times mixers[n] if there is one.
        """
        modes, dtype = range(0 if mixers is None else len(bases)), self.sweeper.dtype
        outputs = {"core": Output()} | {f"z{n}": Output((n,)) for n in modes}
        operands = {f"q{n}": Operand(basis.conj().astype(dtype), (n,)) for n, basis in enumerate(bases)}
        operands |= {f"m{n}": Operand(mixer.astype(dtype)) for n, mixer in (mixers or {}).items()}
        sums = self.sweeper.sweep("compress", partial(_compress, modes), outputs, **operands)
        return sums["core"], [sums[f"z{n}"] for n in modes]

    def measure(self, core: Array, factors: Sequence[Array], *, may_read: bool) -> tuple[float, bool]:
        """Return ‖X - core ×ₙ factors[n]‖², and whether it is an estimate, as it is without a pass."""
        if not may_read:
            return self.estimate(core, factors).value, True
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


def _residual(block: Block, offset: Offset, dtype: Any, core: Array, **factors: Array) -> dict[str, Array]:
    rows = [factors[f"u{n}"].astype(dtype) for n in range(block.ndim)]
    return {"e": np.array([squared_residual(block, core.astype(dtype), rows)])}
