"""Means and sums of squares about them, which merge without cancellation (Chan, Golub and LeVeque).

For two sets with counts a and b whose means differ by d, the sums about the common mean are the two
sets' own, plus d̄ dᵀ ab/(a + b). Raw sums would lose (mean/σ)² of their precision.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, Scratch, double, spans
from daskrp.linalg.sparse import Block, SparseBlock

_PATCH = 2**17  # entries; several steps are taken on each patch while a core's own cache holds it
_SUMMED = 2**11  # the most values that are added in single precision
_WAITING = 32  # outer products that are gathered for one GEMM


def by_rows(a: Array) -> bool:
    """Tell whether the entries of a matrix's rows lie closer together than those of its columns."""
    return abs(a.strides[0]) >= abs(a.strides[1])


def patches(a: Array, run: int, tallest: int) -> Iterator[tuple[slice, slice]]:
    """Yield boxes that cover the matrix `a`, some columns at a time, with runs of up to `run` in memory."""
    m, n = a.shape
    height = min(m, tallest, _PATCH // min(n, run) if by_rows(a) else run)
    for columns in spans(n, _PATCH // height):
        for rows in spans(m, height):
            yield rows, columns


@dataclass(frozen=True)
class Moments:
    """For each column, how many values are not NaN, their mean, and their sum of squares about it."""

    count: Array
    mean: Array
    squares: Array

    @property
    def nbytes(self) -> int:
        return self.count.nbytes + self.mean.nbytes + self.squares.nbytes

    def __add__(self, other: "Moments") -> "Moments":
        count, step = self.count + other.count, other.mean - self.mean
        share = other.count / np.maximum(count, 1)
        between = np.square(np.abs(step)) * (self.count * share)
        return Moments(count, self.mean + step * share, self.squares + other.squares + between)

    @property
    def mean_is_small(self) -> bool:
        """Whether rounding each mean costs no more than rounding the deviations from it."""
        return bool(np.all(self.count * np.square(np.abs(self.mean)) <= 4 * self.squares))

    def reshape(self, shape: tuple[int, ...]) -> "Moments":
        return Moments(*(array.reshape(shape) for array in (self.count, self.mean, self.squares)))

    def finish(self) -> Array:
        return np.stack([self.count, self.mean, self.squares], axis=-1)

    @classmethod
    def of_stack(cls, stack: Array) -> "Moments":
        """Undo `finish`."""
        return cls(stack[..., 0].real, stack[..., 1], stack[..., 2].real)


def moments(a: Block, dtype: np.dtype[Any], ignored: Array | None = None) -> tuple[Moments, Array]:
    """Return the moments of a matrix, and the number of NaN in each row. Columns `ignored` count as NaN.

    Deviations are taken in `dtype`, so their errors are relative to the spread, however large the mean.
    """
    if isinstance(a, SparseBlock):
        return _of_sparse(a.matrix, ignored)
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        found, gaps = _in_one_read(a, dtype, ignored) or _by_patches(a, dtype, ignored)
        if dtype != double(dtype) and not _within_single(found):
            return moments(a, double(dtype), ignored)
    return found, gaps


def counts(a: Block) -> tuple[Moments, Array]:
    """Return the same as `moments`, but with zeros for the means and squares."""
    m, n = a.shape
    count, gaps = np.full(n, float(m)), np.zeros(m)
    if isinstance(a, np.ndarray) and a.dtype.kind in "fc":
        empty = np.isnan(a[0])
        if all(np.all(np.isnan(a[i, j]) == empty[j]) for i, j in patches(a, _PATCH, m)):
            count[empty], gaps[:] = 0, np.count_nonzero(empty)
        else:
            for rows, columns in patches(a, _PATCH, m):
                found = np.isnan(a[rows, columns])
                count[columns] -= found.sum(axis=0)
                gaps[rows] += found.sum(axis=1)
    return Moments(count, np.zeros(n), np.zeros(n)), gaps


def _in_one_read(a: Array, dtype: np.dtype[Any], ignored: Array | None) -> tuple[Moments, Array] | None:
    """Sum the deviations from a guess at the mean, in the order of memory.

    Return None if the guess was so poor that this cancels, or if there are NaN other than whole columns.
    """
    m, n = a.shape
    guess = a[:: -(-m // 8)].mean(axis=0, dtype=double(dtype)).astype(dtype)
    if ignored is not None:
        guess[ignored] = np.nan
    used = ~np.isnan(guess)
    land = ~used if ignored is None else ~used & ~ignored
    sums, squares, ones = np.zeros(n, double(dtype)), np.zeros(n), np.ones(min(m, _SUMMED), dtype)
    scratch = Scratch(dtype)
    for rows, columns in patches(a, _PATCH // 16, _SUMMED):
        if land[columns].any() and np.any(land[columns] > np.isnan(a[rows, columns]).all(axis=0)):
            return None
        patch = np.subtract(a[rows, columns], guess[columns], out=scratch.like(a[rows, columns]), dtype=dtype)
        sums[columns] += ones[: len(patch)] @ patch
        squares[columns] += np.einsum("ij,ij->j", patch.conj(), patch).real
    shift, squares = np.where(used, sums / m, 0), np.where(used, squares, 0)
    excess = m * np.square(np.abs(shift))
    if not np.all(excess <= 0.9 * squares):
        return None
    found = Moments(m * used.astype(float), np.where(used, guess, 0) + shift, squares - excess)
    return found, np.full(m, float(n - used.sum()))


def _by_patches(a: Array, dtype: np.dtype[Any], ignored: Array | None) -> tuple[Moments, Array]:
    m, n = a.shape
    total, gaps = Moments(np.zeros(n), np.zeros(n, double(dtype)), np.zeros(n)), np.zeros(m)
    scratch = Scratch(dtype)
    for rows, columns in patches(a, _SUMMED // 2, _SUMMED):
        patch = scratch.copy(a[rows, columns])
        if ignored is not None:
            patch[:, ignored[columns]] = np.nan
        found, missing = _of_patch(patch)
        if rows.start:
            found = Moments(total.count[columns], total.mean[columns], total.squares[columns]) + found
        total.count[columns], total.mean[columns], total.squares[columns] = vars(found).values()
        gaps[rows] += missing
    return total, gaps


def _of_patch(patch: Array) -> tuple[Moments, Array]:
    """The corrected two-pass algorithm. It overwrites `patch`."""
    ones, gaps = np.ones(len(patch), patch.dtype), np.isnan(patch)
    np.copyto(patch, 0, where=gaps)
    count = len(patch) - gaps.sum(axis=0, dtype=float)
    rough = (ones @ patch) / np.maximum(count, 1).astype(patch.dtype)
    patch -= rough
    np.copyto(patch, 0, where=gaps)
    correction = (ones @ patch) / np.maximum(count, 1)
    squares = np.einsum("ij,ij->j", patch.conj(), patch).real - count * np.square(np.abs(correction))
    return Moments(count, rough + correction, np.maximum(squares, 0)), gaps.sum(axis=1)


def _within_single(found: Moments) -> bool:
    """Tell whether no square can have left the range of single precision."""
    size = float(np.max(found.squares + np.square(np.abs(found.mean))))
    return 1e-12 < size < 1e30 or not found.count.any()


def _of_sparse(matrix: Any, ignored: Array | None) -> tuple[Moments, Array]:
    m, n = matrix.shape
    mean, zeros = np.zeros(n, matrix.dtype), m - np.bincount(matrix.indices, minlength=n)
    for _ in range(2):  # the second round corrects the rounding of the first
        deviations = type(matrix)((matrix.data - mean[matrix.indices], matrix.indices, matrix.indptr), (m, n))
        mean = mean + (deviations.T @ np.ones(m) - zeros * mean) / m
    stored = np.bincount(matrix.indices, np.square(np.abs(matrix.data - mean[matrix.indices])), n)
    squares = stored + zeros * np.square(np.abs(mean))
    used = np.ones(n) if ignored is None else 1.0 - ignored
    return Moments(m * used, mean * used, squares * used), np.full(m, n - used.sum())


@dataclass
class CoMoment:
    """Σ (x - x̄)ᴴ (y - ȳ) over `count` pairs of rows with the means `left` and `right`.

    The outer products that merging adds wait in `steps`, since one at a time they would each read
    all of `product`.
    """

    count: float
    left: Array
    right: Array
    product: Array
    steps: list[tuple[Array, Array]] = field(default_factory=list)

    @property
    def nbytes(self) -> int:
        return self.product.nbytes + (len(self.steps) + 1) * (self.left.nbytes + self.right.nbytes)

    def __add__(self, other: "CoMoment") -> "CoMoment":
        return replace(self, product=self.product.astype(double(self.product.dtype))).__iadd__(other)

    def __iadd__(self, other: "CoMoment") -> "CoMoment":
        left, right = other.left - self.left, other.right - self.right
        share = other.count / max(self.count + other.count, 1)
        self.product += other.product
        self.steps = [*self.steps, *other.steps, (left.conj(), right * (self.count * share))]
        self.count += other.count
        self.left, self.right = self.left + share * left, self.right + share * right
        if len(self.steps) >= min(_WAITING, self.right.size // 2):
            self._add_steps(self.product)
            self.steps = []
        return self

    def _add_steps(self, product: Array) -> None:
        if self.steps:
            lefts, rights = (np.stack(side) for side in zip(*self.steps, strict=True))
            for span in spans(len(product), _PATCH * len(product) // product.size):
                product[span] += np.tensordot(lefts[:, span], rights, (0, 0))

    def finish(self) -> Array:
        product = self.product.astype(double(self.product.dtype))
        self._add_steps(product)
        return product
