"""The array as a matrix A that can only be multiplied. Each method is one pass."""

from functools import partial
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, Axes, Offset, as_matrix, pick
from daskrp.engine import lazy
from daskrp.engine.job import Kernel
from daskrp.engine.plan import Budget
from daskrp.engine.sweep import Operand, Output, Sweeper
from daskrp.linalg import products
from daskrp.linalg.products import adjoint_times, times
from daskrp.linalg.sparse import Block, dense
from daskrp.linalg.tall import Tall, rows_of
from daskrp.maps.comb import Comb
from daskrp.sketches.estimate import Estimate
from daskrp.sketches.matrix import ErrorProbe, LinearRecipe, RangeRecipe, Split


class Matrix:
    """A, with rows and columns as in `split`. Tall matrices along the sides `away` stay on the workers."""

    def __init__(self, sweeper: Sweeper, split: Split, away: frozenset[Axes]) -> None:
        self.sweeper, self.split, self._away = sweeper, split, away
        self._probe: tuple[ErrorProbe, Tall] | None = None
        self._gathered: Array | None = None
        self.noise = 0.0  # the relative error of the first sums, if it is above that of their products

    @property
    def passes(self) -> int:
        return self.sweeper.passes

    @property
    def energy(self) -> float:
        """‖A‖², known after the first pass."""
        return self.sweeper.energy

    def gather(self) -> Array:
        """Return A itself, in double precision."""
        everything = Output(tuple(range(len(self.split.shape))))
        array: Array = self.sweeper.sweep("gather", _gather, {"a": everything})["a"]
        self._gathered = as_matrix(array, self.split.rows, self.split.columns)
        return self._gathered

    def gram(self, probe: ErrorProbe | None) -> Array:
        """Return Aᴴ A."""
        outputs = {"g": Output()} | ({"p": self._output(self.split.rows, probe.theta.k)} if probe else {})
        sums = self._sweep_gram(partial(_gram, self.split, probe), outputs, probe)
        self._probe = (probe, sums["p"]) if probe else None
        gram: Array = sums["g"]
        return gram

    def sketch(self, recipe: RangeRecipe | LinearRecipe) -> dict[str, Any]:
        """Return the sums of a recipe."""
        outputs = {name: self._output(*form) for name, form in recipe.outputs.items()}
        sums = self._sweep_sketch(recipe, outputs)
        self._probe = (recipe.probe, sums.pop("p")) if recipe.probe else None
        return sums

    def surrogate(self, comb: Comb) -> Array:
        """Return A S, which has nearly the left vectors and the values of A. The tiles must be bands."""
        return rows_of(self._sweep_surrogate(partial(_combed, self.split, comb), comb))

    def _sweep_surrogate(self, kernel: Kernel, comb: Comb) -> Array:
        outputs = {"b": Output(self.split.rows, dtype=self.sweeper.dtype)}
        b: Array = self.sweeper.sweep("sketch", kernel, outputs)["b"]
        return b

    def _sweep_gram(
        self, kernel: Kernel, outputs: dict[str, Output], probe: ErrorProbe | None
    ) -> dict[str, Any]:
        return self.sweeper.sweep("gram", kernel, outputs)

    def _sweep_sketch(self, recipe: RangeRecipe | LinearRecipe, outputs: dict[str, Output]) -> dict[str, Any]:
        return self.sweeper.sweep("sketch", recipe, outputs)

    def times(self, v: Tall, *, fused: bool) -> tuple[Tall, Tall | None]:
        """Return Y = A V and, if `fused`, W = Aᴴ Y."""
        outputs = {"y": self._output(self.split.rows, v.shape[-1])}
        if fused:
            outputs["w"] = self._output(self.split.columns, v.shape[-1])
        kernel, operand = partial(_times, self.split, fused), self._operand(v, self.split.columns)
        sums = self.sweeper.sweep("multiply", kernel, outputs, v=operand)
        return sums["y"], sums.get("w")

    def rounded_times(self, v: Tall, dtype: Any) -> Tall:
        """Return A V as `dtype`. The tiles must be bands, so that nothing is added after the rounding."""
        outputs = {"y": self._output(self.split.rows, v.shape[-1])._replace(dtype=dtype)}
        kernel, operand = partial(_times, self.split, False), self._operand(v, self.split.columns)
        return self.sweeper.sweep("multiply", kernel, outputs, v=operand)["y"]

    def adjoint_times(self, q: Tall) -> Tall:
        """Return Aᴴ Q."""
        outputs, operand = (
            {"w": self._output(self.split.columns, q.shape[-1])},
            self._operand(q, self.split.rows),
        )
        return self.sweeper.sweep("multiply", partial(_adjoint_times, self.split), outputs, q=operand)["w"]

    def measure(self, u: Tall, s: Array, w: Tall, *, may_read: bool) -> tuple[float, bool]:
        """Return ‖A - u diag(s) wᵀ‖², and whether it is an estimate, as it is without a pass."""
        if self._gathered is not None:
            return _squared_error(self._gathered, u, s, w), False
        if not may_read:
            return self.estimate(u, s, w)[-1].value, True
        self.sweeper.precise = True
        operands = {"u": Operand(u, self.split.rows), "w": Operand(w, self.split.columns)}
        sums = self.sweeper.sweep("error", partial(_residual, self.split, s), {"e": Output()}, **operands)
        return float(sums["e"][0]), False

    def estimate(self, u: Tall, s: Array, w: Tall) -> list[Estimate]:
        """Return estimates of the squared error at each rank up to len(s), with no pass."""
        assert self._probe
        probe, p = self._probe
        return probe.squared_errors(p, self.place(u, self.split.rows), s, w)

    def no_columns(self) -> Tall:
        """Return Aᴴ Q for a Q without columns, with no pass."""
        return self.place(self.split.transposed.unflatten(np.zeros((self.split.n, 0))), self.split.columns)

    def place(self, x: Tall, axes: Axes) -> Tall:
        """Return a tall matrix in the kind that its side has: on the workers, or here."""
        return lazy.hold(x, (*pick(self.sweeper.grid, axes), (x.shape[-1],)) if axes in self._away else None)

    def bring_home(self, factor: Tall, budget: Budget) -> Tall:
        """Fetch a finished factor if it is small, so that it outlives the cluster."""
        return np.asarray(factor) if factor.nbytes <= budget.nbytes // 4 else factor

    def _output(self, axes: Axes, width: int) -> Output:
        return Output(axes, width if axes in self._away else None)

    def _operand(self, x: Tall, axes: Axes) -> Operand:
        """Round an operand once, here, to the precision of the products."""
        dtype = self.sweeper.dtype
        return Operand(x if x.dtype == dtype or axes in self._away else x.astype(dtype), axes)


def _gather(block: Block, offset: Offset, dtype: Any) -> dict[str, Array]:
    return {"a": dense(block)}


def _gram(
    split: Split, probe: ErrorProbe | None, block: Block, offset: Offset, dtype: Any
) -> dict[str, Array]:
    a = split.matrix(block)
    return {"g": products.gram(a)} | ({"p": probe.term(a, block, offset, dtype)} if probe else {})


def _combed(split: Split, comb: Comb, block: Block, offset: Offset, dtype: Any) -> dict[str, Array]:
    return {"b": split.by_rows(comb.apply(dense(split.matrix(block)), dtype), block)}


def _times(split: Split, fused: bool, block: Block, offset: Offset, dtype: Any, v: Array) -> dict[str, Array]:
    a = split.matrix(block)
    y = times(a, rows_of(v), dtype)
    terms = {"y": split.by_rows(y, block)}
    if fused:
        terms["w"] = split.transposed.by_rows(adjoint_times(a, y, dtype), block)
    return terms


def _adjoint_times(split: Split, block: Block, offset: Offset, dtype: Any, q: Array) -> dict[str, Array]:
    return {"w": split.transposed.by_rows(adjoint_times(split.matrix(block), rows_of(q), dtype), block)}


def _residual(
    split: Split, s: Array, block: Block, offset: Offset, dtype: Any, u: Array, w: Array
) -> dict[str, Array]:
    return {"e": np.array([_squared_error(split.matrix(block), u, s, w)])}


def _squared_error(a: Block, u: Array, s: Array, w: Array) -> float:
    return products.squared_distance(a, rows_of(u) * s.astype(float), rows_of(w))
