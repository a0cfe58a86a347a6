"""A `scipy.sparse.linalg.LinearOperator` as an operator of ours, with checks on what it returns."""

import sys
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, adjoint, double
from daskrp.linalg.unfolding import Unfolding
from daskrp.operators import precision


def is_linear_operator(x: Any) -> bool:
    linalg = sys.modules.get("scipy.sparse.linalg")  # if it was never imported, x is none of its objects
    return linalg is not None and isinstance(x, linalg.LinearOperator)


class External:
    """Its products are as precise as its owner makes them, and each counts as a pass."""

    squared_norm = None

    def __init__(self, operator: Any) -> None:
        self._operator, self.passes = operator, 0
        self.shape: tuple[int, int] = (int(operator.shape[0]), int(operator.shape[1]))
        if 0 in self.shape:
            raise ValueError(f"the operator is empty: its shape is {self.shape}")
        self.dtype = np.dtype(operator.dtype)  # None means float64
        self.unfolding = Unfolding(self.shape, (0,), (1,))
        self._pair: tuple[Array, Array] | None = None  # some v and A v, to which Aᴴ is held
        self._scale = 0.0

    def matmat(self, v: Array, *, precise: bool = True) -> Array:
        y = self._checked(self._operator.matmat(v), self.shape[0], v)
        self._pair = v.sum(axis=1), y.sum(axis=1)
        return y

    def rmatmat(self, q: Array, *, precise: bool = True) -> Array:
        if not q.shape[1]:
            return np.zeros((self.shape[1], 0))
        try:
            w = self._checked(self._operator.rmatmat(q), self.shape[1], q)
        except (NotImplementedError, TypeError) as error:  # SciPy raises either, if it has no adjoint
            error.add_note("An SVD multiplies by the adjoint too, so the operator needs rmatvec or rmatmat.")
            raise
        if self._pair is not None:
            v, y = self._pair
            # Rounding is relative to the size of A, which neither side may show alone.
            scale = np.linalg.norm(q) * np.linalg.norm(y) + np.linalg.norm(w) * np.linalg.norm(v)
            self._scale = max(self._scale, float(scale))
            if np.linalg.norm(adjoint(q) @ y - adjoint(w) @ v) > 1e-5 * self._scale:
                raise ValueError(
                    "the operator's rmatvec is not the adjoint of its matvec: ⟨q, A v⟩ differs from "
                    "⟨Aᴴ q, v⟩. It must multiply by the conjugate transpose, and both must be linear. "
                    "If they subtract large terms, such as a mean, do that in double precision"
                )
        return w

    def normal(self, v: Array, *, precise: bool = True) -> tuple[Array, Array]:
        return (y := self.matmat(v)), self.rmatmat(y)

    def _checked(self, product: Any, rows: int, x: Array) -> Array:
        self.passes += 1
        product = np.asarray(product)
        if product.shape != (rows, x.shape[1]):
            raise ValueError(f"the operator returned shape {product.shape} in place of {(rows, x.shape[1])}")
        if not np.can_cast(product.dtype, double(self.dtype), "same_kind"):
            raise TypeError(
                f"the operator returned {product.dtype}, but declares {self.dtype}; set its dtype"
            )
        if not np.isfinite(product).all():
            raise ValueError("the operator returned NaN or infinite values; check the data behind it")
        checked: Array = product.astype(double(self.dtype))  # a copy, as the operator may reuse its array
        if self.passes == 1 and checked.any():  # random columns show the scale of A; later ones need not
            precision.in_range(float(np.abs(checked).max().clip(1e-100, 1e100)) ** 2)
        return checked
