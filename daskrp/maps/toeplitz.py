"""Gaussian matrices that are constant along diagonals, from a seed, and their products by FFT.

Every kind is A = Σₜ Tₜ Sₜ, with Toeplitz matrices Tₜ and diagonal matrices of signs Sₜ. Only
"low-displacement" has several terms, and a Hankel matrix is a Toeplitz one upside down. The draws are frozen.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from daskrp._core.arrays import Array
from daskrp.maps.entries import Table

KINDS = ("circulant", "skew-circulant", "toeplitz", "hankel", "low-displacement")

_D0, _D1, _GAUSSIANS, _STEPS = range(2**32, 2**32 + 4)  # the streams of the draws
_SHORTEST_SEGMENT = 256


@dataclass(frozen=True)
class Stack:
    """`blocks` independent matrices A D₁ of `height` x `order`, each with its D₀. Draws are kept."""

    seed: int
    kind: str
    rank: int
    blocks: int
    height: int
    order: int
    length: int  # of a sample
    scale: float  # the standard deviation of an entry
    dtype: np.dtype[Any]  # real

    @property
    def size(self) -> int:
        """How many entries of a sample's transform go through an FFT."""
        return self.blocks * self.rank * self.order

    @property
    def gaussians(self) -> int:
        """How many normal draws make one Toeplitz matrix."""
        return self.order + self.height - 1 if self.kind in ("toeplitz", "hankel") else self.order

    def _draw(self, stream: int, kind: str, terms: int, width: int) -> Array:
        """Return random entries of shape (blocks, terms, width)."""
        table = Table(self.seed, stream, kind, self.blocks * terms, width)
        return table.rows(np.arange(table.length)).reshape(self.blocks, terms, width)

    @cached_property
    def input_signs(self) -> Array:
        """The diagonals of D₀, of shape (blocks, length)."""
        return self._draw(_D0, "rademacher", 1, self.length)[:, 0].astype(self.dtype)

    @cached_property
    def signs(self) -> Array:
        """The diagonals of Sₜ D₁, of shape (blocks, rank, order)."""
        signs = self._draw(_D1, "rademacher", 1, self.order)
        if self.kind == "low-displacement":
            # A skew-circulant shift is a circulant one, which Tₜ absorbs, and a change of sign at one place.
            steps = (self._draw(_STEPS, "rademacher", self.rank, 62) < 0) @ (1 << np.arange(62)) % self.order
            signs = np.where(np.arange(self.order) < steps[..., None], -signs, signs)
        return signs.astype(self.dtype)

    @cached_property
    def diagonals(self) -> Array:
        """The e of shape (blocks, rank, order + height - 1) with Tₜ[i, j] = e[j - i + height - 1]."""
        g = self._draw(_GAUSSIANS, "gaussian", self.rank, self.gaussians)
        g = (g * (self.scale / math.sqrt(self.rank))).astype(self.dtype, copy=False)
        if self.kind in ("toeplitz", "hankel"):
            return g
        wrapped = g[..., self.order - self.height + 1 :]
        return np.concatenate([-wrapped if self.kind == "skew-circulant" else wrapped, g], axis=-1)

    def rows(self, blocks: slice, rows: slice) -> Array:
        """Return some rows of some blocks, of shape (blocks, rows, order)."""
        windows = sliding_window_view(self.diagonals[blocks], self.order, axis=-1)
        windows = (windows if self.kind == "hankel" else windows[:, :, ::-1])[:, :, rows]
        total: Array = np.multiply(windows[:, 0], self.signs[blocks, None, 0], order="C")
        for term in range(1, self.rank):
            total += windows[:, term] * self.signs[blocks, None, term]
        return total

    @cached_property
    def lengths(self) -> tuple[int, int]:
        """The length of a segment of the input, and of its FFT.

        A wide Toeplitz matrix is a row of short ones, whose products add up as spectra. Many short FFTs
        stay in the cache, and run side by side in vector registers.
        """
        segment = min(self.order, max(_SHORTEST_SEGMENT, 4 << (self.height - 1).bit_length()))
        cyclic = segment == self.order and self.kind in ("circulant", "low-displacement")
        return segment, segment if cyclic else fft.next_fast_len(segment + self.height - 1, real=True)

    @cached_property
    def spectra(self) -> Array:
        """The FFT of the diagonals that each segment meets, of shape (blocks, terms, frequencies)."""
        segment, length = self.lengths
        padded = np.pad(self.diagonals, [(0, 0), (0, 0), (0, length - segment)])
        windows = sliding_window_view(padded, length, axis=-1)[:, :, : self.order : segment, ::-1]
        spectra: Array = fft.rfft(windows).reshape(self.blocks, -1, length // 2 + 1)
        return spectra

    def times(self, blocks: slice, u: Array) -> Array:
        """Multiply u, of shape (samples, blocks, order), block by block. It may be overwritten."""
        segment, length = self.lengths
        u = u[:, :, None]
        signed = np.multiply(u, self.signs[blocks], out=u if self.rank == 1 else None)
        terms = fft.rfft(signed.reshape(*u.shape[:2], -1, segment), length)
        terms *= self.spectra[blocks]
        total = terms[:, :, 0] if terms.shape[2] == 1 else terms.sum(axis=2)
        y: Array = fft.irfft(total, length, overwrite_x=True)[..., length - self.height :]
        return y[..., ::-1] if self.kind == "hankel" else y
