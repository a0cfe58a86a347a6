"""The tensor random projection of Sun, Guo, Tropp and Udell.

Ω is cut into two Khatri-Rao products L ⊙ R of a few factors each, so that a block needs only GEMMs.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from daskrp._core import checks
from daskrp._core.arrays import STRIP, Array, Offset, double, spans
from daskrp.linalg.products import times
from daskrp.linalg.sparse import distinct
from daskrp.maps import folding, variance
from daskrp.maps.base import RandomMap
from daskrp.maps.entries import Table
from daskrp.maps.factors import KINDS, factor_rows, factor_times_core, stays_cached
from daskrp.maps.folding import Box, Piece

_ELEMENTWISE = 24  # one elementwise step costs about as much as this many multiply-adds in a GEMM
_WASTE = 32  # entries of Ω that a GEMM makes in the time of one in a row of its own
_FEW_ENTRIES = 1024  # whose rows take less time than the calls for k columns do
_LARGEST_FACTOR = 2**24  # entries that a task holds at once


@dataclass(frozen=True, init=False)
class KhatriRaoMap(RandomMap):
    """The map Ω = (A₁ ⊙ … ⊙ A_N)/√k, whose columns are Kronecker products of short random vectors.

    Parameters
    ----------
    shape : int or sequence of int
        The shape of one sample.
    k : int
        The number of components.
    seed : int or None
        Fixes the map. None draws a seed, which the map records.
    entries : {"spherical", "gaussian", "rademacher", "sparse", "very-sparse"}
        The distribution of the columns of each factor Aₙ.
    modes : sequence of int, optional
        How a sample is folded into a tensor. By default a shape of several axes is its own modes,
        and a flat one is folded into a few large modes. Fewer modes keep norms better.
    replicates : int
        Ω is the sum of T independent maps over √T. On smooth data the variance of ‖Ωᵀx‖² is up to
        (2 + (3ᴺ - 3)/T)‖x‖⁴/k, against 2‖x‖⁴/k for a dense map.

    Examples
    --------
    >>> m = KhatriRaoMap(10**10, 1000)
    >>> m.modes, m.stored
    ((2154, 2155, 2155), 6464000)
    """

    entries: str
    modes: tuple[int, ...]
    replicates: int

    def __init__(
        self,
        shape: int | Sequence[int],
        k: int,
        *,
        seed: int | None = 0,
        entries: str = "spherical",
        modes: Sequence[int] | None = None,
        replicates: int = 1,
    ) -> None:
        super().__init__(shape, k, seed)
        self._define(
            entries=checks.choice("entries", entries, KINDS),
            modes=folding.choose_modes(self.shape, modes),
            replicates=checks.integer("replicates", replicates),
        )

    @property
    def stored(self) -> int:
        """How many random numbers define the map."""
        return self._width * sum(self.modes)

    @property
    def _width(self) -> int:
        """Columns in a factor. Column j T + t belongs to component j and replicate t."""
        return self.k * self.replicates

    def _table(self, mode: int) -> Table:
        return Table(self.seed, 1 + mode, self.entries, self.modes[mode], self._width)

    def _variance(self, x: Array) -> float:
        tables = [self._table(mode) for mode in range(len(self.modes))]
        return variance.of_columns(folding.folded(x, self.modes), tables, self.replicates) / self.k

    def _contract_train(self, cores: Sequence[Array]) -> list[Array]:
        folding.check_train(self.shape, self.modes, cores)
        columns = np.ones((self._width, 1, 1))
        for mode, core in enumerate(cores):
            columns = columns @ factor_times_core(self._table(mode), core)
        return [self._sum_replicates(columns.reshape(1, -1))[..., None] / math.sqrt(self._width)]

    def _product_rows(self, modes: range, flat: Array) -> Array:
        """Return rows `flat` of the Khatri-Rao product of the factors of `modes`."""
        product = None
        for mode in reversed(modes):
            flat, index = np.divmod(flat, self.modes[mode])
            rows = factor_rows(self._table(mode), index)
            product = rows if product is None else np.multiply(product, rows, out=product)
        return np.ones((len(flat), self._width)) if product is None else product

    def _sum_replicates(self, columns: Array) -> Array:
        if self.replicates == 1:
            return columns
        # NumPy's own sum is ten times as slow along so short an axis.
        total: Array = columns.reshape(-1, self.replicates) @ np.ones(self.replicates, columns.dtype)
        return total.reshape(len(columns), self.k)

    def _rows(self, index: Array) -> Array:
        rows = self._product_rows(range(len(self.modes)), index)
        return self._sum_replicates(rows) / math.sqrt(self._width)

    def _times_sparse(self, matrix: Any, box: Box) -> Array:
        """With two modes, a column of Ω is the matrix A₁ A₂ᵀ of rank T, which a GEMM makes.

        An entry then costs so much less than in a row of Ω that it pays to make many that meet only zeros.
        """
        if len(self.modes) != 2 or matrix.nnz < _FEW_ENTRIES:
            return super()._times_sparse(matrix, box)
        positions = np.divmod(box.flat(matrix.indices), self.modes[1])
        (first, i), (second, j) = map(distinct, positions, self.modes)
        cells, waste = len(first) * len(second), _WASTE if stays_cached(self._table(1)) else 32 * _WASTE
        if cells > waste * matrix.nnz or len(second) * self._width > _LARGEST_FACTOR:
            return super()._times_sparse(matrix, box)
        # A sparse product is faster with many columns at once, but those must be interleaved first.
        together, height = 16 if matrix.nnz > 4 * cells else 1, max(1, STRIP // 4 // len(second))
        total = np.zeros((matrix.shape[0], self.k), matrix.dtype, "C" if together > 1 else "F")
        right = self._by_component(1, second)
        strips = _strips(matrix, i, j, (len(first), len(second)), height)
        for span, strip in zip(spans(len(first), height), strips, strict=True):
            left = self._by_component(0, first[span]).mT / math.sqrt(self._width)
            for some in spans(self.k, together):
                total[:, some] += strip @ (left[some] @ right[some]).reshape(-1, strip.shape[1]).T
        return total

    def _by_component(self, mode: int, index: Array) -> Array:
        """Return some rows of a factor, with the axes (component, replicate, row)."""
        return factor_rows(self._table(mode), index).T.copy().reshape(self.k, self.replicates, len(index))

    def _contract(self, block: Array, offset: Offset, dtype: np.dtype[Any]) -> Array:
        box = Box(self.shape, offset, block.shape[1:]).merged()
        if len(self.modes) == 1 and box.size * self._width <= 2 * STRIP:
            return times(block.reshape(len(block), box.size), self._rows(box.flat()), dtype)
        cut, split = self._best_cut(block, box)
        total = np.zeros((len(block), self.k), double(dtype))
        step = 2 * STRIP // self._width
        for values, leading, trailing in split:
            for inner in spans(trailing.size, step):
                right = self._product_rows(range(cut, len(self.modes)), trailing.flat(inner)).astype(dtype)
                for outer in spans(leading.size, step):
                    left = self._product_rows(range(cut), leading.flat(outer)).astype(dtype)
                    part = values[:, outer, inner]
                    by_modes, by_slices = self._costs(*part.shape)
                    (self._by_modes if by_modes < by_slices else self._by_slices)(part, left, right, total)
        total /= math.sqrt(self._width)
        return total

    def _best_cut(self, block: Array, box: Box) -> tuple[int, list[Piece]]:
        """Choose the first mode of R by cost, and cut the block to match. Mode 0 always serves."""
        options = []
        for cut in range(len(self.modes)):
            period = math.prod(self.modes[cut:] if cut else box.shape)
            axis = folding.split_axis(box, period)
            if axis is not None:
                unit = period // math.prod(box.shape[axis + 1 :])
                inner = min(unit, box.extent[axis]) * math.prod(box.extent[axis + 1 :])
                outer = -(-box.size // inner)
                gathers = (outer * cut + inner * (len(self.modes) - cut)) * self._width * 4 * _ELEMENTWISE
                options.append((gathers + min(self._costs(len(block), outer, inner)), cut, period, axis))
        _, cut, period, axis = min(options)
        return cut, list(folding.pieces(block.reshape(len(block), *box.extent), box, period, axis))

    def _costs(self, samples: int, outer: int, inner: int) -> tuple[int, int]:
        """Return the multiply-adds of `_by_modes` and of `_by_slices`."""
        return (
            samples * outer * self._width * (inner + _ELEMENTWISE),
            outer * inner * self.k * (samples + _ELEMENTWISE + self.replicates),
        )

    def _by_modes(self, part: Array, left: Array, right: Array, total: Array) -> None:
        """Add one GEMM with R, then a cheap contraction with L. Best for few samples."""
        samples, outer, inner = part.shape
        height = max(1, 2 * STRIP // max(inner, self._width))
        for rows in spans(samples, height // outer):
            for span in spans(outer, height):
                strip = part[rows, span]
                half = times(strip.reshape(-1, inner), right, right.dtype).reshape(*strip.shape[:2], -1)
                total[rows] += self._sum_replicates(np.einsum("slj,lj->sj", half, left[span]))

    def _by_slices(self, part: Array, left: Array, right: Array, total: Array) -> None:
        """Add GEMMs with cache-sized slices of L ⊙ R. Replicates cost next to nothing this way."""
        samples, outer, inner = part.shape
        left = np.ascontiguousarray(left.reshape(outer, self.k, -1).transpose(1, 0, 2))
        right = np.ascontiguousarray(right.reshape(inner, self.k, -1).transpose(1, 2, 0))
        # Each slice is added to the total, so for many samples it must be long, cache or no cache.
        step = min(outer, max(1, max(STRIP // self.k, min(2 * samples, 2048)) // inner))
        buffer = np.empty(self.k * step * inner, right.dtype)
        for span in spans(outer, step):
            omega = buffer[: self.k * (span.stop - span.start) * inner].reshape(self.k, -1, inner)
            (np.matmul if self.replicates > 1 else np.multiply)(left[:, span], right, out=omega)
            total += times(part[:, span].reshape(samples, -1), omega.reshape(self.k, -1).T, right.dtype)


def _strips(matrix: Any, i: Array, j: Array, grid: tuple[int, int], height: int) -> Iterator[Any]:
    """Yield the entries of a CSR array, which lie at (i, j) in a grid, for `height` of its rows at a time.

    In the order of i, a product reads its dense operand from start to end, and mispredicts no short loops.
    """
    order = np.argsort(i.astype(np.min_scalar_type(grid[0])), kind="stable")  # a radix sort, up to 16 bits
    small = np.int32 if max(matrix.shape[0], height * grid[1]) < 2**31 else np.int64
    samples = np.repeat(np.arange(matrix.shape[0], dtype=small), np.diff(matrix.indptr))
    cells, starts = i * grid[1] + j, np.append(0, np.cumsum(np.bincount(i)))
    for span in spans(grid[0], height):
        inside, width = order[starts[span.start] : starts[span.stop]], (span.stop - span.start) * grid[1]
        index = samples[inside], (cells[inside] - span.start * grid[1]).astype(small)
        yield coo_array((matrix.data[inside], index), (matrix.shape[0], width))
