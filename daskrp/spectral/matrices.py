"""The spectral matrices and their edges, formed from the coefficients a block at a time."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array
from daskrp.spectral.periodogram import Periodogram
from daskrp.spectral.thresholds import Hard

_EDGE = np.dtype(
    [
        ("source", int),
        ("target", int),
        *((name, float) for name in ("coherence", "phase", "frequency", "share")),
    ]
)


class Piece(NamedTuple):
    """A block of the matrices at the positions `frequencies`, and the powers of its rows and columns."""

    frequencies: Array
    density: Array
    left: Array
    right: Array

    @property
    def coherence(self) -> Array:
        """It is 0 for a channel without power. Only the adaptive estimate can be much above 1."""
        left, right = (1 / np.sqrt(np.where(power == 0, np.inf, power)) for power in (self.left, self.right))
        ratio: Array = np.minimum(np.abs(self.density) * (left[:, :, None] * right[:, None, :]), 1) ** 2
        return ratio


@dataclass(frozen=True)
class Matrices:
    """At each frequency, `gain` times the estimate by `rule`, thresholded at `level` if there is one."""

    periodogram: Periodogram
    rule: Hard
    gain: Array
    level: Array | None

    def power(self) -> Array:
        """Return the diagonals."""
        source = self.periodogram
        power = np.empty((len(self.gain), source.channels))
        for (at, bins, windows), block in itertools.product(source.batches(pairs=False), source.blocks()):
            power[at, block] = self.rule.power(windows, source.rows(bins, block)) * self.gain[at, None]
        return power

    def blocks(self) -> Iterator[tuple[slice, slice]]:
        """Yield the rows and columns of the blocks on and above the diagonal."""
        return itertools.combinations_with_replacement(self.periodogram.blocks(), 2)

    def pieces(self, rows: slice, columns: slice) -> Iterator[Piece]:
        """Yield one block at all frequencies."""
        source, rule = self.periodogram, self.rule
        cuts = None if self.level is None else rule.cut(self.level, self.gain)
        for at, bins, windows in source.batches(pairs=True):
            a, b, gain = source.rows(bins, rows), source.rows(bins, columns), self.gain[at, None]
            left, right = rule.power(windows, a) * gain, rule.power(windows, b) * gain
            density = rule.estimate(windows, a, b, None if cuts is None else cuts[at])
            density *= gain[:, :, None]
            if rows == columns:  # mirrored, so that neither rounding nor a threshold breaks the symmetry
                diagonal = np.arange(a.shape[1])
                density = np.where(diagonal[:, None] < diagonal, density, density.mT.conj())
                density[:, diagonal, diagonal] = left
            yield Piece(at, density, left, right)

    def expand(self, name: str, dtype: Any) -> Array:
        """Return the whole "density" or "coherence"."""
        p = self.periodogram.channels
        whole = np.empty((len(self.gain), p, p), dtype)
        for rows, columns in self.blocks():
            for piece in self.pieces(rows, columns):
                whole[piece.frequencies, rows, columns] = block = getattr(piece, name)
                if rows != columns:
                    whole[piece.frequencies, columns, rows] = block.mT.conj()
        return whole

    def edges(self, frequencies: Array, names: Any, top: int | None) -> Any:
        """Return a DataFrame of the edges at any of the frequencies, strongest first."""
        import pandas as pd  # workers import this package too, and have no use for it

        def check(edges: int) -> None:  # sorting and naming take a few copies
            advice = "give top=, a higher level, or fewer channels"
            checks.fits_machine(f"a table of {edges:,} edges", 4 * _EDGE.itemsize * edges, advice)

        if self.level is None and top is None:
            check(len(names) * (len(names) - 1) // 2)
        found, count = [], 0
        for rows, columns in self.blocks():
            found.append(self._edges_in(frequencies, rows, columns))
            if top is None:
                check(count := count + len(found[-1]))
            else:
                found = [_strongest(np.concatenate(found), top)]
        edges = pd.DataFrame(_strongest(np.concatenate(found), top))
        names = names.to_flat_index().infer_objects()
        return edges.assign(source=names[edges["source"]], target=names[edges["target"]])

    def _edges_in(self, frequencies: Array, rows: slice, columns: slice) -> Array:
        edges = np.zeros((rows.stop - rows.start, columns.stop - columns.start), _EDGE)
        edges["source"], edges["target"] = np.ogrid[rows, columns]
        peak = np.zeros(edges.shape)
        for piece in self.pieces(rows, columns):
            coherence = piece.coherence
            edges["coherence"] += coherence.sum(axis=0)
            edges["share"] += np.count_nonzero(coherence, axis=0)
            r, s = np.nonzero(coherence.max(axis=0) > peak)
            best = coherence[:, r, s].argmax(axis=0)
            peak[r, s] = coherence[best, r, s]
            edges["phase"][r, s] = np.angle(piece.density[best, r, s])
            edges["frequency"][r, s] = frequencies[piece.frequencies[best]]
        edges["coherence"] /= len(frequencies)
        edges["share"] /= len(frequencies)
        kept: Array = edges[(peak > 0) & (edges["source"] < edges["target"])]
        return kept


def _strongest(edges: Array, top: int | None) -> Array:
    if top is not None and len(edges) > top:
        edges = edges[edges["coherence"] >= np.partition(edges["coherence"], -top)[-top]]
    return edges[np.lexsort((edges["target"], edges["source"], -edges["coherence"]))[:top]]
