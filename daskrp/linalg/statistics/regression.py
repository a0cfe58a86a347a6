"""A least-squares fit of every column of a matrix to the same regressors, from sums over its row blocks.

The regressors are the indicators of some groups of rows, such as the months, and a few dense columns, such as
the time. With one group, that is a constant. The groups are eliminated first (Frisch, Waugh and Lovell), so
that even 366 of them cost one addition for each entry, and leave a system the size of the dense columns.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from daskrp._core.arrays import STRIP, Array, Scratch, double, spans
from daskrp.linalg.sparse import Block, SparseBlock
from daskrp.linalg.statistics.moments import Moments

_HEIGHT = 2**10  # rows of a patch
DEPENDENT = 1e-10  # a combination of dense columns that keeps less than this of their squares is rounding


@dataclass(frozen=True)
class Regressors:
    """For each sample, the number of its group and then its dense columns: `values` is (*samples, 1 + c).

    Coefficients have one entry for each of the `groups`, and then one for each dense column.
    """

    values: Array
    groups: int

    def __getitem__(self, samples: Any) -> "Regressors":
        return Regressors(self.values[samples], self.groups)

    @property
    def width(self) -> int:
        """How many coefficients there are."""
        return int(self.groups + self.values.shape[-1] - 1)

    @property
    def gram_width(self) -> int:
        """How many sums `gram` has."""
        c = self.width - self.groups
        return self.groups * (1 + c) + c * c

    @property
    def columns(self) -> Array:
        return self.values.reshape(-1, self.values.shape[-1])[:, 1:]

    def used(self) -> tuple[Array, Array]:
        """Return the groups that occur, and each sample's position among them."""
        return np.unique(self.values[..., 0].ravel().astype(np.intp), return_inverse=True)

    def matrix(self) -> tuple[Array, Array]:
        """Return the numbers of the coefficients that matter to these samples, and their regressors."""
        groups, position = self.used()
        indicators = position[:, None] == np.arange(len(groups))
        return np.r_[groups, self.groups : self.width], np.hstack([indicators, self.columns])

    def times(self, coefficients: Array) -> Array:
        """Return the fitted values (*samples, *cells) for coefficients of shape (*cells, width)."""
        levels = np.moveaxis(coefficients, -1, 0)[self.values[..., 0].astype(np.intp)]
        fitted: Array = levels + np.tensordot(
            self.values[..., 1:], coefficients[..., self.groups :], (-1, -1)
        )
        return fitted

    def sums(self, a: Block, scattered: bool = True) -> "Sums":
        """Return Zᵀ a, in which NaN counts as 0. Unless it is `scattered`, it fills its columns."""
        return self._sums(a, np.ones((a.shape[0], 1)), self.columns, scattered)

    def gram(self, present: Array) -> "Sums":
        """Return the entries of Zᵀ Z that are not zero, over the rows `present` in each column."""
        z = self.columns
        pairs = (z[:, :, None] * z[:, None, :]).reshape(len(z), -1)
        return self._sums(present, np.column_stack([np.ones(len(z)), z]), pairs, scattered=False)

    def _sums(self, a: Block, by_group: Array, overall: Array, scattered: bool) -> "Sums":
        """Add up the rows of `a`, weighted by each column of `by_group` in each group, and of `overall`."""
        (groups, position), (m, k) = self.used(), by_group.shape
        places = (position[:, None] + len(groups) * np.arange(k)).ravel()
        grouped = csr_array((by_group.ravel(), places, k * np.arange(m + 1)), (m, k * len(groups)))
        sums = np.zeros((grouped.shape[1] + overall.shape[1], a.shape[1]), double(a.dtype))
        if isinstance(a, SparseBlock):
            sums[:] = np.vstack([(grouped.T @ a.matrix).toarray(), overall.T @ a.matrix])
        else:
            scratch = Scratch(sums.dtype)
            with np.errstate(invalid="ignore"):
                for rows in spans(m, _HEIGHT):
                    within, across = grouped[rows].T, overall[rows].T
                    for columns in spans(a.shape[1], STRIP // 4 // (rows.stop - rows.start)):
                        patch = scratch.copy(a[rows, columns])
                        if scattered:
                            np.copyto(patch, 0, where=~np.isfinite(a[rows, columns]))
                        sums[:, columns] += np.vstack([within @ patch, across @ patch])
            np.nan_to_num(sums, copy=False, posinf=0, neginf=0)
        width = k * self.groups + overall.shape[1]
        numbers = [*(groups + self.groups * np.arange(k)[:, None]).flat, *range(k * self.groups, width)]
        return Sums(dict(zip(map(int, numbers), sums, strict=True)), width)


@dataclass(frozen=True)
class Sums:
    """`width` sums for each column, by their number. A row block has none for the groups that it lacks."""

    each: dict[int, Array]
    width: int

    @property
    def nbytes(self) -> int:
        return sum(values.nbytes for values in self.each.values())

    def __add__(self, other: "Sums") -> "Sums":
        both = {number: self.each[number] + other.each[number] for number in self.each.keys() & other.each}
        return Sums(self.each | other.each | both, self.width)

    def reshape(self, shape: tuple[int, ...]) -> "Sums":
        return Sums({number: values.reshape(shape) for number, values in self.each.items()}, self.width)

    def finish(self) -> Array:
        first = next(iter(self.each.values()))
        stack = np.zeros((self.width, *first.shape), first.dtype)
        for number, values in self.each.items():
            stack[number] = values
        return np.moveaxis(stack, 0, -1)


class Normal(NamedTuple):
    """The normal equations of the dense columns, once the groups are eliminated; one set for each row."""

    counts: Array  # of each group
    means: Array  # of the dense columns in each group
    values: Array  # the eigenvalues of their scatter about those means; 0 where it is only rounding
    vectors: Array

    @classmethod
    def of(cls, gram: Array, groups: int, c: int, least: float = 0) -> "Normal":
        """Take rows of the finished sums of `Regressors.gram`. Eigenvalues up to `least` count as 0."""
        counts, sums, squares = np.split(gram.real, [groups, groups * (1 + c)], axis=1)
        sums, squares = sums.reshape(len(gram), c, groups), squares.reshape(len(gram), c, c)
        means = sums / np.maximum(counts, 1)[:, None]
        values, vectors = np.linalg.eigh(squares - means @ sums.mT)
        floor = np.maximum(DEPENDENT * np.maximum(squares.trace(axis1=1, axis2=2), 1), least)
        return cls(counts, means, np.where(values > floor[:, None], values, 0), vectors)

    def solve(self, sums: Array, mean: Array) -> tuple[Array, Array]:
        """Return the coefficients of columns less their `mean`, and the sums of squares that they explain."""
        by_group, overall = np.split(sums, [self.counts.shape[1]], axis=1)
        within = overall - np.einsum("...cg,...g->...c", self.means, by_group)
        turned = np.einsum("...ci,...c->...i", self.vectors, within)
        solved = np.divide(turned, self.values, out=np.zeros_like(turned), where=self.values > 0)
        slopes = np.einsum("...ci,...i->...c", self.vectors, solved)
        levels = (by_group - self.counts * mean[:, None]) / np.maximum(self.counts, 1)
        explained = np.sum(self.counts * np.square(np.abs(levels)), axis=1) + np.vecdot(turned, solved).real
        return np.hstack([levels - np.einsum("...cg,...c->...g", self.means, slopes), slopes]), explained


def regress(z: Regressors, found: Moments, sums: Array, gram: Array, least: float = 0) -> tuple[Array, Array]:
    """Return each column's coefficients about its mean, and the sum of squares of its residuals.

    `sums` and `gram` are finished, and the latter is that of each column, or of all. `Normal` takes `least`.
    """
    sums, gram = (each.reshape(-1, each.shape[-1]) for each in (sums, gram))
    mean, c = found.mean.ravel(), z.columns.shape[1]
    shared = Normal.of(gram, z.groups, c, least) if len(gram) == 1 else None
    coefficients, explained = np.empty(sums.shape, sums.dtype), np.empty(len(sums))
    for span in spans(len(sums), max(1, STRIP // gram.shape[1])):
        normal = shared or Normal.of(gram[span], z.groups, c, least)
        coefficients[span], explained[span] = normal.solve(sums[span], mean[span])
    squares = found.squares - explained.reshape(found.squares.shape)
    rounding = 1e-14 * (found.squares + np.abs(found.mean) * np.sqrt(found.count * found.squares))
    return coefficients.reshape(*squares.shape, -1), np.where(squares > rounding, squares, 0)
