"""The regression of each column of a matrix on each score, and their correlation, from sums over row blocks.

Over the rows where a column x is present, let x̃ and s̃ be what the regressors Z leave of x and of a score s.
The slope is s̃ᴴ x̃ / s̃ᴴ s̃, which is that of s in a fit of x to Z and s together (Frisch, Waugh and Lovell),
and the correlation is s̃ᴴ x̃ / ‖s̃‖ ‖x̃‖. If s is fitted by Z γ, then s̃ᴴ x̃ = sᴴ x - γᴴ Zᵀ x.

The sums of Z and s alone depend only on which rows are present. Columns with the same gaps share them, so
land and sea take two sets, and only scattered gaps take one for each column.
"""

from dataclasses import dataclass, replace

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import STRIP, Array, spans
from daskrp.linalg.sparse import Block
from daskrp.linalg.statistics.moments import Moments
from daskrp.linalg.statistics.regression import DEPENDENT, Normal, Regressors, Sums, regress


@dataclass(frozen=True)
class CrossSums:
    """The sums for some columns, which `finish` gives the shape `cells`."""

    moments: Moments
    products: Sums  # Zᵀ x, then sᵀ x for the real parts of the scores, and for any imaginary parts
    mask: Array  # for each column, its row of the next two
    gram: Array  # Zᵀ Z
    of_scores: Array  # for each score, Zᵀ s and then sᴴ s
    z: Regressors  # with one sample, for its groups and width
    cells: tuple[int, ...]
    eps: float  # of the data

    @classmethod
    def of(
        cls, a: Block, found: Moments, z: Regressors, scores: Array, cells: tuple[int, ...], eps: float
    ) -> "CrossSums":
        """Take a matrix with its moments, and the regressors and the scores of its rows."""
        parts = [scores.real, scores.imag] if np.iscomplexobj(scores) else [scores]
        products = Regressors(np.hstack([z.values, *parts]), z.groups).sums(a)
        present, mask = _masks(a, found.count)
        of_scores = np.empty((present.shape[1], scores.shape[1], z.width + 1), scores.dtype)
        for span in spans(present.shape[1], STRIP // len(scores)):
            for k, s in enumerate(scores.T):
                of_scores[span, k, :-1] = z.sums(present[:, span] * s[:, None]).finish()
            of_scores[span, :, -1] = present[:, span].T @ np.square(np.abs(scores))
        return cls(found, products, mask, z.gram(present).finish(), of_scores, z[:1], cells, eps)

    @property
    def nbytes(self) -> int:
        return sum(
            each.nbytes for each in (self.moments, self.products, self.mask, self.gram, self.of_scores)
        )

    def __add__(self, other: "CrossSums") -> "CrossSums":
        pairs, mask = np.unique(self.mask * len(other.gram) + other.mask, return_inverse=True)
        mine, theirs = np.divmod(pairs, len(other.gram))
        checks.fits_machine(
            "a fit for each cell that has gaps",
            4 * len(pairs) * (self.gram[0].nbytes + self.of_scores[0].nbytes),
            "take a part of the field at a time, or fill its gaps",
        )
        return replace(
            self,
            moments=self.moments + other.moments,
            products=self.products + other.products,
            mask=mask,
            gram=self.gram[mine] + other.gram[theirs],
            of_scores=self.of_scores[mine] + other.of_scores[theirs],
        )

    def finish(self) -> Array:
        """Return slopes and correlations, in the shape (*cells, 2, scores)."""
        products, rank = self.products.finish(), self.of_scores.shape[1]
        maps = np.full((len(products), 2, rank), np.nan, np.result_type(products, self.of_scores))
        used = np.flatnonzero(self.moments.count)
        for span in spans(len(used), STRIP // max(self.gram.shape[1], rank)):
            maps[used[span]] = self._maps(used[span], products[used[span]])
        return maps.reshape(*self.cells, 2, rank)

    def _maps(self, columns: Array, products: Array) -> Array:
        z, found = self.z, Moments(*(each[columns] for each in vars(self.moments).values()))
        masks, own = np.unique(self.mask[columns], return_inverse=True)
        own = own if len(masks) > 1 else own[:1]
        zx, sx, imaginary = np.split(products, [z.width, z.width + self.of_scores.shape[1]], axis=1)
        sx = sx - 1j * imaginary if imaginary.size else sx

        gram = self.gram[masks]
        _, xx = regress(z, found, zx, gram[own])
        varies = xx > self.eps**2 * (found.count * np.square(np.abs(found.mean)) + found.squares)
        normal, maps = Normal.of(gram, z.groups, z.columns.shape[1]), []
        for k, sums in enumerate(self.of_scores[masks].swapaxes(0, 1)):
            gamma, explained = normal.solve(sums[:, :-1], np.zeros(len(masks)))
            whole = sums[:, -1].real
            ss = np.where(whole - explained > DEPENDENT * whole, whole - explained, np.nan)[own]
            cross = np.where(varies, sx[:, k] - np.vecdot(gamma[own], zx), 0)
            correlation = cross * (1 / np.sqrt(ss * np.where(varies, xx, np.nan)))
            maps.append([cross * (1 / ss), correlation * (1 / np.maximum(np.abs(correlation), 1))])
        return np.array(maps).T


def _masks(a: Block, count: Array) -> tuple[Array, Array]:
    """Return the distinct columns of `~isnan(a)`, and which of them each column has."""
    if not isinstance(a, np.ndarray) or np.isin(count, (0, len(a))).all():
        return np.broadcast_to([False, True], (a.shape[0], 2)), (count > 0).astype(np.intp)
    present = ~np.isnan(a)
    bits = np.ascontiguousarray(np.packbits(present, axis=0).T)
    _, first, mask = np.unique(bits.view(f"V{bits.shape[1]}").ravel(), return_index=True, return_inverse=True)
    return present[:, first], mask
