"""The tensor train random projection of Feng, Tang, He, Zhou and Liao.

A block is multiplied by one core after another, from the last mode to the first, and Ω is never formed.
"""

import math
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrp._core import arrays, checks
from daskrp._core.arrays import STRIP, Array, Offset, double, slabs, spans
from daskrp.linalg.products import times
from daskrp.maps import folding, variance
from daskrp.maps.base import RandomMap
from daskrp.maps.entries import Table
from daskrp.maps.factors import KINDS, factor_rows, factor_times_core
from daskrp.maps.folding import Box, Piece

_MOST_PADDING = 8  # zeros may make a block this many times as long, to spare it a dense product
_THIN_ROWS = 32


@dataclass(frozen=True, init=False)
class TensorTrainMap(RandomMap):
    """The map Ω[i, j] = R₁[i₁, j₁] ⋯ R_N[i_N, j_N]/√k, a product of small random matrices.

    At rank 1 it is (R₁ ⊗ … ⊗ R_N)/√k. It is applied mode by mode, so it is the fastest map and the
    smallest. But its components are not independent: on smooth data the variance of ‖Ωᵀx‖² is about
    (∏(1 + 2/kₙ) - 1)‖x‖⁴, far above the 2‖x‖⁴/k of a dense map. See `variance` and `recommend_k`.

    Parameters
    ----------
    shape : int or sequence of int
        The shape of one sample.
    k : int or sequence of int
        The number of components, or one number kₙ for each mode, whose product that is.
    seed : int or None
        Fixes the map. None draws a seed, which the map records.
    entries : {"rademacher", "gaussian", "spherical", "sparse", "very-sparse"}
        The distribution of the entries of each core.
    modes : sequence of int, optional
        How a sample is folded into a tensor. By default a shape of several axes is its own modes,
        and a flat one is folded into a few large modes. Fewer modes keep norms better.
    rank : int
        The size of the matrices Rₙ[iₙ, jₙ]. A higher rank costs more, and keeps the norms of smooth
        data better.
    grid : sequence of int, optional
        The kₙ for an integer k: the components are the first k cells of this grid, in C order. By
        default k is spread evenly, with a few cells to spare if it has no such factors.

    Examples
    --------
    >>> m = TensorTrainMap((100, 100), (6, 4))
    >>> m.k, m.stored
    (24, 1000)
    >>> TensorTrainMap(10007, 47).grid
    (7, 7)
    """

    entries: str
    modes: tuple[int, ...]
    rank: int
    grid: tuple[int, ...]

    def __init__(
        self,
        shape: int | Sequence[int],
        k: int | Sequence[int],
        *,
        seed: int | None = 0,
        entries: str = "rademacher",
        modes: Sequence[int] | None = None,
        rank: int = 1,
        grid: Sequence[int] | None = None,
    ) -> None:
        if isinstance(k, Iterable):
            if grid is not None:
                raise ValueError(f"k={k!r} is a grid already; leave grid out, or give k as an integer")
            grid = checks.sizes("k", k)
            k = math.prod(grid)
        super().__init__(shape, k, seed)
        if self.k >= 2**62:
            raise ValueError(f"k={self.k} is too many components to index; the limit is 2**62")
        modes = folding.choose_modes(self.shape, modes)
        self._define(
            entries=checks.choice("entries", entries, KINDS),
            modes=modes,
            rank=checks.integer("rank", rank),
            grid=folding.spread(self.k, modes) if grid is None else checks.sizes("grid", grid),
        )
        if len(self.grid) != len(modes):
            raise ValueError(
                f"the components {self.grid} do not match the modes {modes}; give one number for each "
                "mode, or k as an integer, or other modes"
            )
        if math.prod(self.grid) < self.k:
            raise ValueError(f"the grid {self.grid} has fewer than k={self.k} cells; leave it out")

    @property
    def stored(self) -> int:
        """How many random numbers define the map."""
        return sum(length * self._table(mode).width for mode, length in enumerate(self.modes))

    @property
    def _scale(self) -> float:
        return math.pow(self.rank, (1 - len(self.modes)) / 2) / math.sqrt(self.k)

    def _columns(self, mode: int) -> tuple[int, int, int]:
        """Return how the columns of a core's table are arranged: left bond, component, right bond."""
        return self.rank if mode else 1, self.grid[mode], self.rank if mode < len(self.modes) - 1 else 1

    def _table(self, mode: int) -> Table:
        return Table(self.seed, 1 + mode, self.entries, self.modes[mode], math.prod(self._columns(mode)))

    def _core_rows(self, mode: int, index: Array) -> Array:
        return factor_rows(self._table(mode), index).reshape(-1, *self._columns(mode))

    def _product_rows(self, last: int, flat: Array) -> Array:
        """Return rows `flat` of the product of the cores up to `last`, as (row, component, right bond)."""
        product = np.ones((len(flat), 1, 1))
        for mode, index in enumerate(np.unravel_index(flat, self.modes[: last + 1])):
            core = self._core_rows(mode, index)
            product = (product @ core.reshape(*core.shape[:2], -1)).reshape(len(flat), -1, core.shape[3])
        return product

    def _rows(self, index: Array) -> Array:
        return self._product_rows(len(self.modes) - 1, index)[:, : self.k, 0] * self._scale

    def _contract(self, block: Array, offset: Offset, dtype: np.dtype[Any]) -> Array:
        box = Box(self.shape, offset, block.shape[1:])
        total = self._through(len(self.modes) - 1, block[None], box, dtype)
        return np.multiply(total[: self.k].T, self._scale, order="C")

    def _through(self, mode: int, values: Array, box: Box, dtype: np.dtype[Any]) -> Array:
        """Contract `values`, of shape (bond, samples, *box), with the cores from `mode` down to the first.

        The result has the shape (components of those cores, samples).
        """
        box, (bond, samples) = box.merged(), values.shape[:2]
        total = np.zeros((math.prod(self.grid[: mode + 1]), samples), double(dtype))
        axis = folding.split_axis(box, self.modes[mode])
        if axis is None:
            self._add_scattered(mode, values.reshape(bond, samples, -1), box, dtype, total)
        else:
            for piece in folding.pieces(values.reshape(-1, *box.extent), box, self.modes[mode], axis):
                self._add_piece(mode, piece, dtype, total)
        return total

    def _add_piece(self, mode: int, piece: Piece, dtype: np.dtype[Any], total: Array) -> None:
        """Multiply by one core. Its components then count as samples for the cores before it."""
        (left, k, right), leading = self._columns(mode), piece.leading
        values = piece.values.reshape(right, total.shape[1], *piece.values.shape[1:])
        for inner in spans(piece.trailing.size, 2 * STRIP // (left * k * right)):
            core = self._core_rows(mode, piece.trailing.flat(inner)).astype(dtype)
            core = np.ascontiguousarray(core.reshape(len(core), -1, right).T)  # bond, column, row
            part = values[..., inner].reshape(right, values.shape[1], *leading.extent, -1)
            # A strip is limited by its product, and by itself only if it must be copied.
            height = 2 * STRIP // max(left * k, 0 if part.flags.c_contiguous else part.shape[-1])
            for rows, within, strip in _strips(part, leading, height):
                product = _product(core, strip).reshape(left, -1, *within.extent)
                rest = self._through(mode - 1, product, within, dtype) if mode else product
                total[:, rows] += rest.reshape(len(total), -1)

    def _add_scattered(self, mode: int, values: Array, box: Box, dtype: np.dtype[Any], total: Array) -> None:
        """Handle a box that cuts across a mode at a slant: fill its gaps, or multiply by explicit rows."""
        bond, samples = values.shape[:2]
        for span in spans(box.size, STRIP // (bond * samples)):
            flat, part = box.flat(span), values[..., span]
            reach = Box((math.prod(box.shape),), (int(flat[0]),), (int(flat[-1] - flat[0]) + 1,))
            if reach.size <= _MOST_PADDING * len(flat):
                padded = np.zeros((bond, samples, reach.size), dtype)
                padded[..., flat - flat[0]] = part
                total += self._through(mode, padded, reach, dtype)
            else:
                for some in spans(len(flat), STRIP // (bond * len(total))):
                    total += _product(self._product_rows(mode, flat[some]).T.astype(dtype), part[..., some])

    def _contract_train(self, cores: Sequence[Array]) -> list[Array]:
        folding.check_train(self.shape, self.modes, cores)
        projected = []
        for mode, core in enumerate(cores):
            (left, k, right), (a, _, b) = self._columns(mode), core.shape
            product = factor_times_core(self._table(mode), core).reshape(left, k, right, a, b)
            projected.append(product.transpose(0, 3, 1, 2, 4).reshape(left * a, k, right * b))
        projected[0] *= self._scale
        return projected if math.prod(self.grid) == self.k else _first(projected, self.k)

    def _variance(self, x: Array) -> float:
        tables = [self._table(mode) for mode in range(len(self.modes))]
        return variance.of_train(folding.folded(x, self.modes), tables, self.rank, self.grid, self.k)


def _product(core: Array, values: Array) -> Array:
    """Return Σ core[b] values[b]ᵀ over the bond b, with the middle axes of `values` flattened."""
    terms = (_thin(a.reshape(-1, a.shape[-1]), b.T).T for a, b in zip(values, core, strict=True))
    total: Array = sum(terms, next(terms))
    return total


def _thin(a: Array, v: Array) -> Array:
    """Return a @ v. A very thin product waits for memory, and is a third faster in cached row blocks."""
    if (
        v.shape[1] <= 16
        and len(v) >= 256
        and len(a) % _THIN_ROWS == 0
        and a.dtype == v.dtype
        and a.flags.c_contiguous
    ):
        blocks: Array = a.reshape(-1, _THIN_ROWS, len(v)) @ np.ascontiguousarray(v)
        return blocks.reshape(len(a), -1)
    return times(a, v, v.dtype)


def _strips(part: Array, box: Box, height: int) -> Iterable[tuple[slice, Box, Array]]:
    """Cut (bond, samples, *box, row) into views of at most `height` rows: (samples, their box, view)."""
    # Where samples lie side by side in memory, a strip keeps them together.
    together = abs(part.strides[1]) < abs(part.strides[-1])
    cells = np.broadcast_to(0, box.extent)
    for rows in spans(part.shape[1], height if together else height // box.size):
        for at, slab in slabs(cells, max(1, height // (rows.stop - rows.start))):
            within = Box(box.shape, tuple(map(operator.add, box.offset, at)), slab.shape)
            yield rows, within, part[:, rows, *arrays.box(at, slab.shape)]


def _first(cores: list[Array], k: int) -> list[Array]:
    """Return the train with zeros from entry k on, in C order. That doubles its ranks."""
    masked = []
    for core, digit in zip(cores, np.unravel_index(k, [core.shape[1] for core in cores]), strict=True):
        # The extra bond is 0 while an index has the same digits as k, and 1 once it has fallen below.
        index, mask = np.arange(core.shape[1]), np.zeros((2, core.shape[1], 2))
        mask[0, :, 0], mask[0, :, 1], mask[1, :, 1] = index == digit, index < digit, 1
        masked.append(np.einsum("pjq,ajb->pajqb", mask, core).reshape(2 * len(core), len(index), -1))
    masked[0] = masked[0][:1]
    masked[-1] = masked[-1][..., 1:]
    return masked
