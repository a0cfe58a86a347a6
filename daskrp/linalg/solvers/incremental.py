"""The incremental SVD: a few rows B = Uᴴ A with Bᴴ B ≈ Aᴴ A, from one read of A's row blocks.

New rows are stacked under B, and U is turned to the leading eigenvectors of the stack's small Gram matrix.
Partial results merge the same way. This is the hierarchical approximate POD of Himpe, Leibner and Rave; see
also Iwen and Ong. B is a projection of A, so its singular values never exceed those of A.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import STRIP, Array, adjoint, box, double, spans, squared_norm
from daskrp.linalg.accuracy import Goal
from daskrp.linalg.blas import small_algebra

_GROWTH = 2.5  # the stack is cut back once it is this many times B, which takes the fewest flops for a row


class Truncation(NamedTuple):
    """How many rows B keeps: `width` of the rank that meets the goal so far, within the bounds."""

    goal: Goal
    width: Callable[[int], int]
    least: int
    most: int
    with_left: bool  # whether U is wanted

    def rows(self, s: Array, lost: float) -> int:
        rank = self.goal.rank_for(s, lost, lost + squared_norm(s))
        return min(max(self.least, len(s) if rank is None else self.width(rank)), self.most)


class _Between(NamedTuple):
    """The row for the step between two means: the sum of the samples before, and of those after, weighted."""

    samples: tuple[int, int]
    weights: tuple[float, float]


@dataclass(frozen=True)
class IncrementalSVD:
    """A stack of rows that stands for some row blocks of A, or for their anomalies about a common `mean`."""

    truncation: Truncation
    dtype: np.dtype[Any]
    stack: tuple[Array, ...] = ()
    s: Array | None = None  # the norms of the rows of stack[0], if those are orthogonal
    lost: float = 0.0  # the squared norm that has been dropped
    count: int = 0  # of the samples in the mean
    mean: Array | None = None
    # For U: where each block lies, and all that was done to the stack. A number stands for so many new rows.
    places: tuple[tuple[slice, ...], ...] = ()
    steps: tuple[int | Array | _Between, ...] = ()

    @classmethod
    def of(
        cls, rows: Array, offset: Any, extent: Any, dtype: np.dtype[Any], truncation: Truncation
    ) -> "IncrementalSVD":
        """Take the block of A whose rows are the box at `offset`."""
        found, start = cls(truncation, dtype, places=(box(offset, extent),) * truncation.with_left), 0
        while start < len(rows):
            new = rows[start : start + 2 * found._width]
            start += len(new)
            found = found._stacked([new], [len(new)])
        # Rows that are left over must not keep a larger block in memory.
        return found if found.s is None else replace(found, stack=tuple(map(_own, found.stack)))

    @property
    def nbytes(self) -> int:
        return sum(getattr(each, "nbytes", 0) for each in (*self.stack, *self.steps, self.mean))

    def merge(self, other: "IncrementalSVD") -> "IncrementalSVD":
        """Two sets of anomalies add up to those about the common mean, but for one row (Chan et al.)."""
        rows, steps, count = list(other.stack), list(other.steps), self.count + other.count
        mean = self.mean if self.count else other.mean
        if self.count and other.count:
            assert self.mean is not None
            step, weight = other.mean - self.mean, math.sqrt(self.count * other.count / count)
            mean = self.mean + step * (other.count / count)
            rows.append(weight * step.reshape(1, -1))
            samples = sum(map(_size, self.places)), sum(map(_size, other.places))
            steps.append(_Between(samples, (-weight / self.count, weight / other.count)))
        dtype, places = np.result_type(self.dtype, other.dtype), self.places + other.places
        both = replace(self, dtype=dtype, lost=self.lost + other.lost, count=count, mean=mean, places=places)
        return both._stacked(rows, steps)

    def truncated(self) -> "IncrementalSVD":
        """Return this with B alone in its stack, and with B's singular values as `s`."""
        if self.s is not None and len(self.stack) == 1:
            return self
        known, height = 0 if self.s is None else len(self.s), sum(map(len, self.stack))
        gram = np.zeros((height, height), double(self.dtype))
        gram[range(known), range(known)] = 0 if self.s is None else self.s**2
        for _, strip in self._strips():
            old, new = strip[:known], strip[known:]
            gram[known:, :known] += new @ adjoint(old)
            gram[known:, known:] += new @ adjoint(new)
        with small_algebra(height):
            squares, vectors = np.linalg.eigh(gram)
        s = np.sqrt(np.maximum(squares[::-1], 0))
        keep = min(self.truncation.rows(s, self.lost), height)
        u = vectors[:, ::-1][:, :keep]
        turn, b = np.ascontiguousarray(adjoint(u), self.dtype), np.empty((keep, self._length), self.dtype)
        for columns, strip in self._strips():
            np.matmul(turn, strip, out=b[:, columns])
        steps = (*self.steps, adjoint(turn)) * self.truncation.with_left
        return replace(self, stack=(b,), s=s[:keep], lost=self.lost + squared_norm(s[keep:]), steps=steps)

    def left(self, present: Array) -> Array:
        """Return U, of shape (*present.shape, rows of the stack), by undoing each step in turn."""
        end = sum(map(_size, self.places))
        u, shifts = np.zeros((2, end, width := sum(map(len, self.stack))), double(self.dtype))
        stack = np.eye(width, dtype=u.dtype)
        for step in reversed(self.steps):
            if isinstance(step, _Between):
                (before, after), stack, row = step.samples, stack[:-1], stack[-1]
                shifts[end - after - before : end - after] += step.weights[0] * row
                shifts[end - after : end] += step.weights[1] * row
            elif isinstance(step, int):
                u[end - step : end], stack, end = stack[-step:], stack[:-step], end - step
            else:
                stack = np.vstack([stack[: -step.shape[1]], step @ stack[-step.shape[1] :]])
        placed = np.zeros((*present.shape, width), u.dtype)
        for place in self.places:
            rows, here = slice(end, end := end + _size(place)), present[place].reshape(-1, 1)
            if self.mean is not None and here.any():  # each block was taken about its own mean
                u[rows] += shifts[rows] - u[rows].mean(axis=0, where=here)
            placed[place] = (u[rows] * here).reshape(placed[place].shape)
        return placed

    @property
    def _width(self) -> int:
        return max(self.truncation.least, 0 if self.s is None else len(self.s))

    @property
    def _length(self) -> int:
        return int(self.stack[0].shape[1])

    def _stacked(self, rows: list[Array], steps: list[Any]) -> "IncrementalSVD":
        grown = replace(
            self, stack=(*self.stack, *rows), steps=(*self.steps, *steps) * self.truncation.with_left
        )
        return grown.truncated() if sum(map(len, grown.stack)) > _GROWTH * self._width else grown

    def _strips(self) -> Iterator[tuple[slice, Array]]:
        """Yield the stack as one matrix, a few columns at a time. Each overwrites the last."""
        height = sum(map(len, self.stack))
        buffer = np.empty(height * (step := min(self._length, max(512, STRIP // height))), self.dtype)
        for columns in spans(self._length, step):
            strip = buffer[: height * (columns.stop - columns.start)].reshape(height, -1)
            yield (
                columns,
                np.concatenate([rows[:, columns] for rows in self.stack], out=strip, casting="unsafe"),
            )


def _size(place: tuple[slice, ...]) -> int:
    return math.prod(span.stop - span.start for span in place)


def _own(rows: Array) -> Array:
    return rows if rows.base is None else rows.copy()
