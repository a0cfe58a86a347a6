"""A chunked array as a linear operator A. Each product is one pass."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, Axes, Offset, double, pick
from daskrp.engine import lazy
from daskrp.engine.reduction import Operand, Output
from daskrp.linalg import products, tall
from daskrp.linalg.accuracy import Estimate
from daskrp.linalg.solvers.incremental import IncrementalSVD
from daskrp.linalg.sparse import Block, SparseBlock, dense
from daskrp.linalg.tall import Tall, rows_of
from daskrp.linalg.unfolding import Unfolding
from daskrp.maps import RandomMap
from daskrp.operators.array import ChunkedArray
from daskrp.operators.centring import sketch_anomalies
from daskrp.operators.matrix_sketches import LinearSketch, RangeSketch, squared_errors


class Matrix:
    """An `unfolding` of an array. Tall matrices along the sides `distributed` stay on the workers.

    A product in double precision of more than `double_columns` is taken in halves, and so in two passes.
    """

    def __init__(
        self,
        array: ChunkedArray,
        unfolding: Unfolding,
        distributed: frozenset[Axes] = frozenset(),
        double_columns: float = math.inf,
    ) -> None:
        self._double_columns, self._is_cut = double_columns, array.passes.pieces != array.passes.tiles
        self.array, self.unfolding, self._distributed = array, unfolding, distributed
        self.noise = 0.0  # the relative error of the first sketch, if it is above that of its products
        self.centred_afterwards = False  # whether the first sketch's tiles knew neither the mean nor the fit
        self._gathered: Array | None = None
        self._error_sketch: tuple[RandomMap, Tall] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.unfolding.m, self.unfolding.n

    @property
    def squared_norm(self) -> float:
        """‖A‖², known after the first pass."""
        return self.array.squared_norm

    def matmat(self, v: Tall, *, precise: bool, dtype: Any = None) -> Tall:
        """Return A V. With a `dtype` the tiles must be row blocks, so that nothing is added once rounded."""
        return self._multiply(_matmat, v, self.unfolding.columns, precise, dtype, y=self.unfolding.rows)[0]

    def rmatmat(self, q: Tall, *, precise: bool) -> Tall:
        """Return Aᴴ Q."""
        if not q.shape[-1]:
            return self.place(self.unfolding.T.fold(np.zeros((self.unfolding.n, 0))), self.unfolding.columns)
        return self._multiply(_rmatmat, q, self.unfolding.rows, precise, w=self.unfolding.columns)[0]

    def normal(self, v: Tall, *, precise: bool) -> tuple[Tall, Tall]:
        """Return A V and Aᴴ A V from one read. The tiles must be row blocks."""
        rows, columns = self.unfolding.rows, self.unfolding.columns
        kernel, then = (_matmat, partial(_then_rmatmat, self.unfolding)) if self._is_cut else (_normal, None)
        y, w = self._multiply(kernel, v, columns, precise, then=then, y=rows, w=columns)
        return y, w

    def gram_times(self, v: Tall) -> Tall:
        """Return Aᴴ A V in double precision. The tiles must be row blocks."""
        return self._multiply(_gram_times, v, self.unfolding.columns, True, w=self.unfolding.columns)[0]

    def gather(self) -> Array:
        """Return A itself, in double precision."""
        outputs = {"a": Output(tuple(range(len(self.unfolding.shape))))}
        whole = self.array.reduce("gather", _gather, outputs, precise=True)["a"]
        self._gathered = dense(self.unfolding.matrix(whole))
        return self._gathered

    def sketch(
        self,
        sketch: RangeSketch | LinearSketch,
        *,
        precise: bool,
        may_repeat: bool = False,
        dtype: Any = None,
    ) -> dict[str, Any]:
        """Return the sums of a sketch, but keep its error sketch. This may be the first pass.

        If it is, and the mean or the fit is too large to take out afterwards, it `may_repeat`.
        """
        array, sums = self.array, None
        label = "gram" if sketch.square == "g" else "sketch"
        outputs = {name: self._output(*form) for name, form in sketch.outputs.items()}
        if sketch.truncation:
            outputs["svd"] = Output(dtype=object, combine=IncrementalSVD.merge)
        if array.centres_afterwards:
            found = sketch_anomalies(
                array, label, sketch, outputs, self.place, precise=precise, may_repeat=may_repeat
            )
            (sums, self.noise), self.centred_afterwards = found or (None, 0.0), bool(found)
        if sums is None:
            outputs = {name: output._replace(dtype=dtype or output.dtype) for name, output in outputs.items()}
            if self._is_cut and isinstance(sketch, RangeSketch) and sketch.square:
                kernel, then = replace(sketch, square=None), partial(_then_rmatmat, sketch.a)
                sums = array.reduce(label, kernel, outputs, then, precise=precise)
            else:
                sums = array.reduce(label, sketch, outputs, precise=precise)
        self._error_sketch = (sketch.maps["p"], sums.pop("p")) if "p" in sums else None
        return sums

    def squared_error(self, u: Tall, s: Array, w: Tall, *, may_read: bool) -> tuple[float, bool]:
        """Return ‖A - u diag(s) wᵀ‖², and whether it is an estimate, as it is without a pass."""
        if self._gathered is not None:
            return _squared_error(self._gathered, u, s, w), False
        if not may_read:
            return self.estimate(u, s, w)[-1].value, True
        a = self.unfolding
        kernel, factors = partial(_residual, a, s), {"u": Operand(u, a.rows), "w": Operand(w, a.columns)}
        sums = self.array.reduce("error", kernel, {"e": Output()}, precise=True, **factors)
        return float(sums["e"][0]), False

    def estimate(self, u: Tall, s: Array, w: Tall) -> list[Estimate]:
        """Return estimates of the squared error at each rank up to len(s), from the error sketch."""
        assert self._error_sketch
        return squared_errors(*self._error_sketch, self.place(u, self.unfolding.rows), s, w)

    def place(self, x: Tall, axes: Axes) -> Tall:
        """Return a tall matrix in the kind that its side has: on the workers, or here."""
        chunks = (*pick(self.array.passes.grid, axes), (x.shape[-1],))
        return lazy.hold(x, chunks).rechunk(chunks) if axes in self._distributed else x

    def _output(self, axes: Axes, width: int, dtype: Any = None) -> Output:
        return Output(axes, width if axes in self._distributed else None, dtype)

    def _multiply(
        self,
        kernel: Any,
        x: Tall,
        along: Axes,
        precise: bool,
        dtype: Any = None,
        then: Any = None,
        **sides: Axes,
    ) -> list[Tall]:
        width, products = x.shape[-1], self.array.dtype(precise)
        if products == double(products) and width > self._double_columns:
            halves = (tall.combine([x], half) for half in np.array_split(np.eye(width), 2, axis=1))
            found = [self._multiply(kernel, half, along, precise, dtype, then, **sides) for half in halves]
            return [tall.combine(pair, np.eye(width)) for pair in zip(*found, strict=True)]
        # The operand is rounded once, here, to the precision of the products.
        if along not in self._distributed:
            x = x.astype(products, copy=False)
        elif self._is_cut and x.dtype != products:
            x = tall.scale(x, 1.0, products)
        outputs = {name: self._output(axes, width, dtype) for name, axes in sides.items()}
        if self._is_cut and "w" in outputs:
            outputs["w"] = outputs["w"]._replace(rounded=True)
        kernel, operand = partial(kernel, self.unfolding), Operand(x, along)
        return list(self.array.reduce("multiply", kernel, outputs, then, precise=precise, x=operand).values())


def _gather(block: Block, offset: Offset, dtype: Any) -> dict[str, Array]:
    return {"a": dense(block)}


def _times(a: Unfolding, block: Block, x: Array, dtype: Any) -> Array:
    if isinstance(block, SparseBlock) and (a.rows, a.columns) == ((1,), (0,)):  # its transpose is a copy
        return block.adjoint_times(rows_of(x).conj()).conj()
    return products.times(a.matrix(block), rows_of(x), dtype)


def _matmat(a: Unfolding, block: Block, offset: Offset, dtype: Any, x: Array) -> dict[str, Array]:
    return {"y": a.fold(_times(a, block, x, dtype), block)}


def _rmatmat(a: Unfolding, block: Block, offset: Offset, dtype: Any, x: Array) -> dict[str, Array]:
    return {"w": a.T.fold(products.adjoint_times(a.matrix(block), rows_of(x), dtype), block)}


def _then_rmatmat(
    a: Unfolding, block: Block, offset: Offset, dtype: Any, y: Array, **_: Array
) -> dict[str, Array]:
    return _rmatmat(a, block, offset, dtype, y)


def _normal(a: Unfolding, block: Block, offset: Offset, dtype: Any, x: Array) -> dict[str, Array]:
    y = products.times(rows := a.matrix(block), rows_of(x), dtype)
    return {"y": a.fold(y, block), "w": a.T.fold(products.adjoint_times(rows, y, dtype), block)}


def _gram_times(a: Unfolding, block: Block, offset: Offset, dtype: Any, x: Array) -> dict[str, Array]:
    return {"w": a.T.fold(_times(a.T, block, _times(a, block, x, dtype).conj(), dtype).conj(), block)}


def _residual(
    a: Unfolding, s: Array, block: Block, offset: Offset, dtype: Any, u: Array, w: Array
) -> dict[str, Array]:
    return {"e": np.array([_squared_error(a.matrix(block), u, s, w)])}


def _squared_error(a: Block, u: Array, s: Array, w: Array) -> float:
    return products.squared_distance(a, rows_of(u) * s.astype(float), rows_of(w))
