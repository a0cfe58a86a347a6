"""The array as a tensor X that can only be multiplied. Each method is one pass."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, Axes, Offset, double, other_axes, squared_norm
from daskrp.engine.reduction import Operand, Output
from daskrp.linalg import accuracy
from daskrp.linalg.accuracy import Estimate
from daskrp.linalg.products import times
from daskrp.linalg.sparse import Block, dense
from daskrp.linalg.tucker.tensor import (
    all_but_one,
    contiguous,
    mode_dots,
    mode_gram,
    multi_mode_dot,
    squared_residual,
    unfold,
)
from daskrp.operators.array import ChunkedArray, Kernel
from daskrp.operators.tensor_sketches import ModeSketches


class Tensor:
    """X, and the `sketches` that its first pass takes. With `error`, a later pass takes the error sketch."""

    def __init__(self, array: ChunkedArray, sketches: ModeSketches) -> None:
        self.array, self.sketches = array, sketches
        self.shape, self.dtype = array.source.shape, array.source.dtype
        self._error_sketch: dict[str, Array] = {}

    @property
    def squared_norm(self) -> float:
        """‖X‖², known after the first pass."""
        return self.array.squared_norm

    @property
    def rounding(self) -> float:
        """A squared error that is too near the rounding of the data to be worth lowering."""
        return max(4 * accuracy.resolution(self.dtype), 1e-14) ** 2 * self.squared_norm

    def if_trusted(self, squared_error: float) -> float | None:
        """Return a squared error that is a difference from ‖X‖², if the last pass was precise enough."""
        return accuracy.if_trusted(squared_error, self.squared_norm, self.array.was_precise)

    def sketch(self, *, precise: bool) -> dict[str, Array]:
        """Return the sums of the sketches. If more passes follow, the error sketch waits for the last."""
        first = self.sketches if self.sketches.s else replace(self.sketches, q=None)
        outputs = {name: Output(axes) for name, (axes, _) in first.outputs.items()}
        return self._reduce("sketch", first, outputs, precise, error=False)

    def compress(
        self, bases: Sequence[Array], mixers: Mapping[int, Array] | None, *, precise: bool, error: bool
    ) -> tuple[Array, list[Array]]:
        """Return the core X ×ₙ Qₙᴴ and, unless `mixers` is None, the image of each mode.

        The image of mode n is the unfolding of X ×ⱼ Qⱼᴴ over all j ≠ n, times mixers[n] if there is one.
        """
        modes, dtype = range(0 if mixers is None else len(bases)), self.array.dtype(precise)
        outputs = {"core": Output()} | {f"z{n}": Output((n,)) for n in modes}
        operands = _beside(dict(enumerate(bases)), dtype)
        operands |= {f"m{n}": Operand(mixer.astype(dtype)) for n, mixer in (mixers or {}).items()}
        sums = self._reduce("compress", partial(_compress, modes), outputs, precise, error, **operands)
        return sums["core"], [sums[f"z{n}"] for n in modes]

    def compress_some(self, bases: Mapping[int, Array], *, precise: bool, error: bool) -> Array:
        """Return X ×ₙ Qₙᴴ over the modes that have a basis."""
        whole = other_axes(tuple(bases), len(self.shape))
        kernel, operands = partial(_compress_but, whole), _beside(bases, self.array.dtype(precise))
        sums = self._reduce("compress", kernel, {"z": Output(whole)}, precise, error, **operands)
        return np.ascontiguousarray(np.moveaxis(sums["z"], range(len(whole)), whole))

    def grams(self, modes: Axes, *, precise: bool) -> dict[int, Array]:
        """Return A Aᴴ for the unfolding A along each of `modes`, which the tiles must span."""
        outputs = {f"g{n}": Output() for n in modes}
        sums = self._reduce("gram", partial(_grams, modes), outputs, precise, error=False)
        return {n: sums[f"g{n}"] for n in modes}

    def gather(self) -> Array:
        """Return X as one dense array, which may be the user's own."""
        output = Output(tuple(range(len(self.shape))), dtype=self.dtype)
        return np.ascontiguousarray(self._reduce("gather", _values, {"x": output}, False, error=False)["x"])

    def squared_error(self, core: Array, factors: Sequence[Array], *, may_read: bool) -> float:
        """Return ‖X - core ×ₙ factors[n]‖². Without a pass, it is an estimate."""
        if not may_read and self._error_sketch:
            return self.estimate(core, factors).value
        if not may_read:  # the error looked large, so the difference still has a digit or two
            return self.squared_norm - squared_norm(core.astype(double(core.dtype)))
        operands = {"core": Operand(core)} | {f"u{n}": Operand(u, (n,)) for n, u in enumerate(factors)}
        return float(self.array.reduce("error", _residual, {"e": Output()}, precise=True, **operands)["e"][0])

    def estimate(self, core: Array, factors: Sequence[Array]) -> Estimate:
        """Return an estimate of the squared error, with no pass."""
        return self.sketches.squared_error(self._error_sketch, core, factors)

    def _reduce(
        self,
        label: str,
        kernel: Kernel,
        outputs: dict[str, Output],
        precise: bool,
        error: bool,
        **operands: Operand,
    ) -> dict[str, Array]:
        if error and self.sketches.q:  # it costs as much as a compression, so it is taken only if need be
            kernel, outputs = partial(_with_error, kernel, self.sketches), outputs | {"error": Output()}
        sums = self.array.reduce(label, kernel, outputs, precise=precise, **operands)
        self._error_sketch = {name: sums[name] for name in sums.keys() & {"error"}}
        return sums


def _beside(bases: Mapping[int, Array], dtype: Any) -> dict[str, Operand]:
    return {f"q{n}": Operand(q.conj().astype(dtype), (n,)) for n, q in bases.items()}


def _compress(modes: range, block: Block, offset: Offset, dtype: Any, **operands: Array) -> dict[str, Array]:
    bases, terms = [operands[f"q{n}"] for n in range(block.ndim)], {}
    for n, image in all_but_one(contiguous(block), bases, [*modes, None], dtype):
        if n is None:
            terms["core"] = image
        else:
            mixer = operands.get(f"m{n}")
            terms[f"z{n}"] = unfold(image, n) if mixer is None else times(unfold(image, n), mixer, dtype)
    return terms


def _compress_but(whole: Axes, block: Block, offset: Offset, dtype: Any, **q: Array) -> dict[str, Array]:
    bases = [q.get(f"q{n}", np.empty((length, 0))) for n, length in enumerate(block.shape)]
    if len(whole) == 1:
        z = multi_mode_dot(contiguous(block), bases, dtype, skip=whole[0])
    else:
        z = mode_dots(
            np.ascontiguousarray(dense(block)), {n: bases[n] for n in other_axes(whole, len(bases))}, dtype
        )
    return {"z": np.moveaxis(z, whole, range(len(whole)))}


def _grams(modes: Axes, block: Block, offset: Offset, dtype: Any) -> dict[str, Array]:
    values = np.ascontiguousarray(dense(block))
    return {f"g{n}": mode_gram(values, n, dtype) for n in modes}


def _values(block: Block, offset: Offset, dtype: Any) -> dict[str, Array]:
    return {"x": dense(block)}


def _with_error(
    kernel: Kernel, sketches: ModeSketches, block: Block, offset: Offset, dtype: Any, **operands: Array
) -> dict[str, Any]:
    block = contiguous(block)
    return {**kernel(block, offset, dtype, **operands), **sketches.small_terms(block, offset, dtype)}


def _residual(block: Block, offset: Offset, dtype: Any, core: Array, **factors: Array) -> dict[str, Array]:
    rows = [factors[f"u{n}"].astype(dtype) for n in range(block.ndim)]
    return {"e": np.array([squared_residual(block, core.astype(dtype), rows)])}
