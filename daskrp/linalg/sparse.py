"""The sparse block that kernels see, and its products.

Each takes time in proportion to the stored entries and the thin operands, and is in double precision.
"""

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from daskrp._core.arrays import STRIP, Array, Axes, adjoint, double, pick, spans, squared_norm, sum_of_squares

DENSE_GRAM = 0.09  # the density above which dense strips give a Gram matrix sooner

Coordinates: TypeAlias = tuple[Array, ...]  # for each axis, the index of every entry


@dataclass(frozen=True, eq=False)
class SparseBlock:
    """An array of `shape` whose unfolding along the first axis is `matrix` - left rightᵀ.

    `matrix` is a CSR array with sorted indices and no duplicates, which may share memory with the
    user's; a vector is its only row. `outer` is the pair (left, right), if anything is subtracted.
    The block can be sliced, transposed and reshaped like an ndarray, and none of that makes it dense.
    """

    matrix: Any
    shape: tuple[int, ...]
    outer: tuple[Array, Array] | None = None

    @classmethod
    def from_entries(cls, index: Sequence[Array], values: Array, shape: tuple[int, ...]) -> "SparseBlock":
        """Return the block with `values` at `index`. Duplicates add up."""
        if len(shape) == 1:
            rows, columns = np.zeros_like(index[0]), index[0]
        else:
            rows, columns = index[0], np.ravel_multi_index(tuple(index[1:]), shape[1:])
        return cls(csr_array((values, (rows, columns)), shape=_unfolded(shape)), shape)

    def minus_outer(self, left: Array, right: Array) -> "SparseBlock":
        """Return the block that stands for this one minus left rightᵀ, for two vectors or thin matrices."""
        if (len(left), len(right)) != self.matrix.shape:
            raise ValueError(f"vectors of {len(left)} and {len(right)} do not fit {self.matrix.shape}")
        lefts, rights = self._outer
        return replace(self, outer=(np.column_stack([lefts, left]), np.column_stack([rights, right])))

    @property
    def _outer(self) -> tuple[Array, Array]:
        return self.outer or (np.empty((self.matrix.shape[0], 0)), np.empty((self.matrix.shape[1], 0)))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nnz(self) -> int:
        return int(self.matrix.nnz)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(self.matrix.dtype, *(self.outer or ()))

    @property
    def nbytes(self) -> int:
        parts = (self.matrix.data, self.matrix.indices, self.matrix.indptr, *(self.outer or ()))
        return sum(part.nbytes for part in parts)

    @property
    def T(self) -> "SparseBlock":
        return self.transpose(tuple(reversed(range(self.ndim))))

    def entries(self) -> tuple[Coordinates, Array]:
        """Return the indices and the values of the stored entries, in C order."""
        if self.outer:
            raise ValueError("a block with a subtracted product has no list of entries; subtract it last")
        matrix = self.matrix
        if self.ndim == 1:
            return (matrix.indices,), matrix.data
        rows = np.repeat(np.arange(self.shape[0]), np.diff(matrix.indptr))
        return (rows, *np.unravel_index(matrix.indices, self.shape[1:])), matrix.data

    def astype(self, dtype: Any) -> "SparseBlock":
        return replace(self, matrix=self.matrix.astype(dtype, copy=False))

    def transpose(self, axes: Axes) -> "SparseBlock":
        if axes == tuple(range(self.ndim)):
            return self
        if self.ndim == 2:
            return SparseBlock(self.matrix.T.tocsr(), self.shape[::-1], self.outer and self.outer[::-1])
        index, values = self.entries()
        return self.from_entries(pick(index, axes), values, pick(self.shape, axes))

    def reshape(self, *shape: int) -> "SparseBlock":
        shape = tuple(self.size // -math.prod(shape) if length == -1 else length for length in shape)
        if _unfolded(shape) == self.matrix.shape:
            return replace(self, shape=shape)
        index, values = self.entries()
        flat = np.ravel_multi_index(index, self.shape)
        return self.from_entries(np.unravel_index(flat, shape), values, shape)

    def __getitem__(self, box: tuple[slice, ...]) -> "SparseBlock":
        box += (slice(None),) * (self.ndim - len(box))
        ranges = [range(length)[span] for length, span in zip(self.shape, box, strict=True)]
        shape = tuple(map(len, ranges))
        if shape == self.shape:
            return self
        if self.ndim <= 2:
            rows, columns = (slice(None), *box)[-2:]
            outer = self.outer and (self.outer[0][rows], self.outer[1][columns])
            return SparseBlock(self.matrix[rows, columns], shape, outer)
        rows_only = replace(self, matrix=self.matrix[box[0]], shape=(shape[0], *self.shape[1:]))
        if shape == rows_only.shape and not self.outer:
            return rows_only
        (first, *others), values = rows_only.entries()
        index = [first, *(i - kept.start for i, kept in zip(others, ranges[1:], strict=True))]
        inside = np.logical_and.reduce([(i >= 0) & (i < n) for i, n in zip(index, shape, strict=True)])
        return self.from_entries([i[inside] for i in index], values[inside], shape)

    def column_strips(self, width: int) -> Iterator[tuple[Array, Array, Any]]:
        """Yield (rows, columns, matrix[rows, columns]) for `width` of the columns in use at a time.

        Both indices increase, and leave out what is empty.
        """
        columns, narrow = _without_empty_columns(self.matrix)
        by_columns = narrow.T.tocsr()
        for span in spans(len(columns), width):
            rows, strip = _without_empty_columns(by_columns[span])
            yield rows, columns[span], strip.T

    def times(self, v: Array) -> Array:
        return _product(self.matrix, self.outer, v)

    def adjoint_times(self, y: Array) -> Array:
        return _product(self.matrix.T, self.outer and self.outer[::-1], y.conj()).conj()

    def gram(self) -> Array:
        """Return Aᴴ A, which for A = S - L Rᵀ is Sᴴ S - (Sᴴ L) Rᵀ - R̄ (Aᴴ L)ᴴ."""
        s = self.matrix.astype(double(self.dtype), copy=False)
        s_adjoint = s.T.conj(copy=False)
        if s.nnz > DENSE_GRAM * self.size:
            strips = (s[rows].toarray() for rows in spans(s.shape[0], max(1024, s.shape[1] // 2)))
            total: Array = reduce(operator.iadd, (adjoint(strip) @ strip for strip in strips))
        else:
            total = (s_adjoint.tocsr() @ s).toarray()
        if self.outer:
            left, right = self.outer
            total -= (s_adjoint @ left) @ right.T
            total -= right.conj() @ adjoint(self.adjoint_times(left))
        return total

    def squared_norm(self) -> float:
        if self.outer:
            return _distance(self.matrix, *self.outer)
        return sum_of_squares(self.matrix.data, double(self.dtype))

    def squared_distance(self, left: Array, right: Array) -> float:
        lefts, rights = self._outer
        return _distance(self.matrix, np.hstack([lefts, left]), np.hstack([rights, right]))


Block: TypeAlias = Array | SparseBlock


def dense(block: Block) -> Array:
    """Return a block as an ndarray. The caller answers for its size."""
    if not isinstance(block, SparseBlock):
        return block
    values: Array = block.matrix.toarray()
    return (values - block.outer[0] @ block.outer[1].T if block.outer else values).reshape(block.shape)


def distinct(index: Array, length: int) -> tuple[Array, Array]:
    """Return the increasing values that occur in `index`, all below `length`, and its positions in them."""
    if length > 16 * len(index):
        return np.unique(index, return_inverse=True)
    occurs = np.zeros(length, bool)  # many times faster than sorting
    occurs[index] = True
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[index]


def _unfolded(shape: tuple[int, ...]) -> tuple[int, int]:
    return (shape[0], math.prod(shape[1:])) if len(shape) > 1 else (1, shape[0])


def _without_empty_columns(matrix: Any) -> tuple[Array, Any]:
    used, position = distinct(matrix.indices, matrix.shape[1])
    return used, csr_array((matrix.data, position, matrix.indptr), shape=(matrix.shape[0], len(used)))


def _product(matrix: Any, outer: tuple[Array, Array] | None, v: Array) -> Array:
    """Return (matrix - left rightᵀ) v."""
    v = v.astype(double(np.result_type(v, *(outer or ()))), copy=False)
    product: Array = matrix @ v
    if outer:
        product -= outer[0] @ (outer[1].T @ v)
    return product


def _distance(s: Any, left: Array, right: Array) -> float:
    """Return ‖S - L Rᵀ‖², as ‖S‖² - 2 Re⟨S, L Rᵀ⟩ + ‖L Rᵀ‖² unless that cancels."""
    with np.errstate(over="ignore", invalid="ignore"):
        stored = sum_of_squares(s.data, double(s.dtype))
        overlap = (adjoint(left) @ left) * (adjoint(right) @ right)
        total = stored - 2 * np.vdot(left, s @ right.conj()).real + overlap.sum().real
    cancelled = total < 1e-3 * (stored + overlap.trace().real)
    return _distance_by_halves(s, left, right) if cancelled else float(total)


def _distance_by_halves(s: Any, left: Array, right: Array) -> float:
    """Return ‖S - L Rᵀ‖² as a sum of squares, so that a tiny one is accurate.

    With L = Q T, the empty columns of S add ‖T Rᵀ‖² over their rows of R. The rest is subtracted entry
    by entry if it is small or well filled, and otherwise cut in two by rows, which leaves more empty columns.
    """
    used, s = _without_empty_columns(s)
    total = squared_norm(np.delete(right, used, axis=0) @ np.asarray(np.linalg.qr(left, mode="r")).T)
    right, height = right[used], s.shape[0]
    if height * len(used) > max(STRIP // 4, 8 * s.nnz):
        halves = spans(height, -(-height // 2))
        return total + sum(_distance_by_halves(s[rows], left[rows], right) for rows in halves)
    strips = spans(height, STRIP // max(len(used), 1))
    return total + sum(squared_norm(s[rows].toarray() - left[rows] @ right.T) for rows in strips)
