"""The smoothed periodogram in factored form: Fourier coefficients, and the windows that average them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import STRIP, Array, spans
from daskrp.spectral.grid import cover

_BLOCK = 512  # channels on a side of the blocks in which a matrix is formed


class Windows(NamedTuple):
    """The `length` rows from each of `starts`."""

    starts: Array
    length: int

    def mean(self, terms: Array) -> Array:
        """Return the mean of the terms in each window, in a time that does not grow with its length.

        With the rows in blocks of that length, a window is the tail of one block and the head of the
        next. Unlike a difference of running sums, this keeps weak frequencies beside strong ones.
        """
        m, own = self.length, terms.shape[1:]
        blocks = np.zeros((len(terms) // m + 1, m, *own), terms.dtype)
        blocks.reshape(-1, *own)[: len(terms)] = terms
        block, row = np.divmod(self.starts, m)
        total: Array = np.cumsum(blocks[:, ::-1], axis=1)[block, m - 1 - row]
        total[row > 0] += np.cumsum(blocks, axis=1, out=blocks)[block[row > 0] + 1, row[row > 0] - 1]
        total *= 1 / m
        return total

    def outer(self, a: Array, b: Array) -> Array:
        """Return the mean of a[k, r] b[k, s] over each window's rows k, of shape (windows, r, s)."""
        m, entries = self.length, a.shape[1] * b.shape[1]
        # A matrix product does about sixty terms in the time of one elementwise, but its call costs 200.
        if len(a) * entries < min(4 * STRIP, len(self.starts) * (200 + m * entries / 60)):
            return self.mean(a[:, :, None] * b[:, None, :])
        total = np.empty((len(self.starts), a.shape[1], b.shape[1]), np.result_type(a, b))
        for start, out in zip(self.starts, total, strict=True):
            np.matmul(a[start : start + m].T, b[start : start + m], out=out)
        total *= 1 / m
        return total


@dataclass(frozen=True)
class Periodogram:
    """At frequency i, the mean of d dᴴ over `window` rows d of coefficients loadingsᵀ, from starts[i]."""

    coefficients: Array  # (bins, channels), or (bins, rank) with loadings
    loadings: Array | None  # (channels, rank)
    starts: Array
    window: int

    @property
    def channels(self) -> int:
        return self.coefficients.shape[1] if self.loadings is None else len(self.loadings)

    @property
    def nbytes(self) -> int:
        return self.coefficients.nbytes + (0 if self.loadings is None else self.loadings.nbytes)

    def rows(self, bins: slice, channels: Any = slice(None)) -> Array:
        """Return some coefficients of some channels, in double precision."""
        if self.loadings is None:
            return np.ascontiguousarray(self.coefficients[bins, channels], complex)
        product: Array = self.coefficients[bins] @ self.loadings[channels].T
        return product

    def at(self, frequencies: Array) -> "Periodogram":
        """Return the periodogram at the given positions among its frequencies."""
        bins, starts = cover(self.starts[frequencies], self.window)
        kept = self.coefficients if len(bins) == len(self.coefficients) else self.coefficients[bins]
        return replace(self, coefficients=kept, starts=starts)

    def of(self, channels: Array) -> "Periodogram":
        """Return the periodogram of the channels at the given positions."""
        if self.loadings is None:
            return replace(self, coefficients=self.coefficients[:, channels])
        return replace(self, loadings=self.loadings[channels])

    def blocks(self) -> list[slice]:
        return list(spans(self.channels, _BLOCK))

    def batches(self, pairs: bool) -> Iterator[tuple[Array, slice, Windows]]:
        """Yield as many frequencies at a time as suit a block: their positions, bins and windows in those."""
        side, order = min(self.channels, _BLOCK), np.argsort(self.starts, kind="stable")
        new_bins = -(-len(self.coefficients) // len(order))
        for span in spans(len(order), STRIP // (side * max(side if pairs else 1, new_bins))):
            starts = self.starts[order[span]]
            bins = slice(starts[0], starts[-1] + self.window)
            yield order[span], bins, Windows(starts - starts[0], self.window)
