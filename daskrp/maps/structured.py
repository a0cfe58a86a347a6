"""The structured map of Choromanski and Fagan.

Either each sample goes through the fast transforms, or each column of Ω does and GEMMs follow.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array, Offset, double, spans
from daskrp.linalg.products import times
from daskrp.linalg.sparse import Block, SparseBlock, dense
from daskrp.maps import variance
from daskrp.maps.base import RandomMap
from daskrp.maps.folding import Box
from daskrp.maps.hadamard import RowBlock
from daskrp.maps.toeplitz import KINDS, Stack

_BATCH = 2**16  # entries that are transformed together, so that every step finds them in the cache
_PANEL = 2**22  # entries of Ω that one GEMM takes
_CACHED = 2**22  # the draws of a map are kept between chunks up to this many

# Costs for each entry, in multiply-adds of a GEMM: of a sample's transform, of a column's, and of reading
# the block once more, or one stored entry of a sparse one.
_FFT, _COLUMN, _READ = 280, 150, 20


@dataclass(frozen=True, init=False)
class StructuredMap(RandomMap):
    """The map Ω = (A D₁ H D₀)ᵀ/√k, which takes O(n log n) steps for a sample of n values.

    The sample is padded to a power of two N. D₀ and D₁ are random signs, H is the normalised Hadamard
    matrix, and A is a structured Gaussian matrix. For k above N, independent blocks are stacked. Each
    column of √k Ω is exactly standard normal, so the map suits `embed`.

    Parameters
    ----------
    shape : int or sequence of int
        The shape of one sample.
    k : int
        The number of components.
    seed : int or None
        Fixes the map. None draws a seed, which the map records.
    kind : {"circulant", "skew-circulant", "toeplitz", "hankel", "low-displacement"}
        The structure of A.
    rank : int
        The displacement rank, for "low-displacement" only. A higher one costs more FFTs, and makes the
        components less correlated.

    Examples
    --------
    >>> m = StructuredMap((28, 28), 4096)
    >>> m.stored, m.matrix().size
    (11328, 3211264)
    """

    kind: str
    rank: int

    _whole_samples = True

    def __init__(
        self,
        shape: int | Sequence[int],
        k: int,
        *,
        seed: int | None = 0,
        kind: str = "circulant",
        rank: int = 1,
    ) -> None:
        super().__init__(shape, k, seed)
        self._define(kind=checks.choice("kind", kind, KINDS), rank=checks.integer("rank", rank))
        if self.rank > 1 and kind != "low-displacement":
            raise ValueError(f"a {kind} map has no rank; leave rank out, or use kind='low-displacement'")

    @property
    def stored(self) -> int:
        """How many random numbers define the map."""
        stack = self._stack(np.dtype(float))
        steps = self.kind == "low-displacement"
        return stack.blocks * (stack.length + stack.order + self.rank * (stack.gaussians + steps))

    def _stack(self, dtype: np.dtype[Any]) -> Stack:
        """Return the blocks of the map, not yet drawn, with the scales of H and Ω."""
        length = math.prod(self.shape)
        order, real = 1 << (length - 1).bit_length(), np.finfo(dtype).dtype
        blocks, height, scale = -(-self.k // order), min(self.k, order), 1 / math.sqrt(order * self.k)
        return Stack(self.seed, self.kind, self.rank, blocks, height, order, length, scale, real)

    def _check_size(self, dtype: np.dtype[Any]) -> None:
        """Refuse a map too long for this machine. However small a chunk is, it meets all of A and D₁."""
        stack = self._stack(dtype)
        checks.fits_machine(
            f"the transform of a structured map from {stack.length} values to {self.k}",
            (40 + 10 * stack.dtype.itemsize) * stack.size,  # the measured peak, which comes with the draws
            "lower k or rank or, for so long a sample, use a KhatriRaoMap or a DenseMap",
        )

    def _drawn(self, dtype: np.dtype[Any]) -> Stack:
        """Return the stack to multiply by. A small one is shared between chunks: checked and drawn once."""
        stack = self._stack(dtype)
        return (_shared if stack.size <= _CACHED else _checked)(self, stack.dtype)

    def _variance(self, x: Array) -> float:
        stack = self._stack(x.dtype)
        checks.fits_machine("the variance of a sample this long", 160 * stack.order, "use a part of it")
        return variance.of_structured(x.ravel(), self.kind, self.rank, stack.order, self.k)

    def _rows(self, index: Array) -> Array:
        rows = np.empty((len(index), self.k))
        for columns, panel in _panels(self._drawn(rows.dtype), index, self.k):
            rows[:, columns] = panel
        return rows

    def _contract_sparse(self, block: SparseBlock, offset: Offset) -> Array:
        return self._contract(block, offset, double(block.dtype))

    def _contract(self, block: Block, offset: Offset, dtype: np.dtype[Any]) -> Array:
        stack, box = self._drawn(dtype), Box(self.shape, offset, block.shape[1:])
        samples, index = block.reshape(block.shape[0], box.size), box.flat()
        total = np.empty((samples.shape[0], self.k), double(dtype))
        if self._columns_are_cheaper(stack, samples):
            for columns, panel in _panels(stack, index, self.k):
                total[:, columns] = times(samples, panel, dtype)
        else:
            _transform(stack, index, samples, total)
        return total

    def _columns_are_cheaper(self, stack: Stack, samples: Block) -> bool:
        """Weigh a transform for each sample against a cheaper one for each column of Ω, and then GEMMs."""
        count, length = samples.shape
        entries = _READ * samples.matrix.nnz if isinstance(samples, SparseBlock) else count * length
        by_columns = self.k * (_COLUMN * stack.order * self.rank + entries * (1 + _READ * length / _PANEL))
        segment, padded = stack.lengths
        return bool(by_columns < _FFT * count * stack.size * padded / segment)


def _checked(omega: StructuredMap, dtype: np.dtype[Any]) -> Stack:
    omega._check_size(dtype)
    return omega._stack(dtype)


_shared = lru_cache(maxsize=4)(_checked)


def _hadamard_rows(stack: Stack, index: Array) -> tuple[RowBlock, Array | slice, Array]:
    """Return the rows of H around the entries `index` of a sample, their places there, and their signs."""
    start, stop = int(index[0]), int(index[-1]) + 1
    h = RowBlock.around(start, stop, stack.order, stack.dtype)
    if stop - start == len(index):
        return h, slice(start - h.start, stop - h.start), stack.input_signs[:, start:stop]
    return h, index - h.start, stack.input_signs[:, index]


def _transform(stack: Stack, index: Array, samples: Block, out: Array) -> None:
    """Write A D₁ H D₀ x to `out` for each sample x, which has values at `index` and is zero elsewhere."""
    h, places, signs = _hadamard_rows(stack, index)
    batch = _BATCH // (stack.order * stack.rank)
    for rows in spans(len(out), batch // stack.blocks):
        x = dense(samples[(rows,)])
        for part, target in [(x.real, out.real), (x.imag, out.imag)] if x.dtype.kind == "c" else [(x, out)]:
            for blocks in spans(stack.blocks, batch):
                padded = np.zeros((len(x), blocks.stop - blocks.start, h.height), stack.dtype)
                padded[..., places] = np.multiply(part[:, None], signs[blocks], dtype=stack.dtype)
                y = stack.times(blocks, h.times(padded)).reshape(len(x), -1)
                wanted = target[rows, blocks.start * stack.height : blocks.stop * stack.height]
                wanted[...] = y[:, : wanted.shape[1]]


def _panels(stack: Stack, index: Array, k: int) -> Iterator[tuple[slice, Array]]:
    """Yield (columns, Ω[index, columns]) for all of the k columns."""
    h, places, signs = _hadamard_rows(stack, index)
    batch = max(1, _BATCH // stack.order)
    for columns in spans(k, _PANEL // len(index)):
        panel, at = np.empty((columns.stop - columns.start, len(index)), stack.dtype), columns.start
        while at < columns.stop:
            # The next batch is some whole blocks, or else some rows of one.
            (block, row), most = divmod(at, stack.height), min(batch, columns.stop - at)
            blocks = slice(block, block + (1 if row else max(1, most // stack.height)))
            made = h.transposed_times(stack.rows(blocks, slice(row, row + most)))[..., places]
            done, at = at - columns.start, at + made.shape[0] * made.shape[1]
            np.multiply(made, signs[blocks, None], out=panel[done : at - columns.start].reshape(made.shape))
        yield columns, panel.T
