"""Pointwise features of a projection: lazy for a Dask array, and at once for any other."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, Axes, double, first_true, floating, name_index, pick, spans
from daskrp.engine.read.values import Place
from daskrp.engine.samplewise import (
    ROW_BLOCK_BYTES,
    SAMPLES_PER_TILE,
    Samplewise,
    Terms,
    by_row_blocks,
    check_size,
    sample_bytes,
)
from daskrp.engine.source import Chunks, Source
from daskrp.linalg.sparse import Block
from daskrp.maps import RandomMap, derive_seed
from daskrp.operators import masked
from daskrp.operators.projection import checked_product

KERNELS = ("gaussian", "angular", "arccos0", "arccos1", "arccos2")

_STRIP = 2**15  # entries; each goes through several steps while it is in the cache
_LARGEST_PHASE = 1e13  # double precision knows it to a few thousandths of a radian
_LARGEST_SINGLE_PHASE = 256  # up to here, float32 products are right to about 1e-4 radians


@dataclass(frozen=True)
class Features:
    """From a projection Ωᵀx to the features of y = √k Ωᵀx. For the dtype uint8 these are packed signs."""

    kernel: str | Callable[[Array], Any]
    gamma: float
    k: int
    dtype: np.dtype[Any]

    @property
    def packed(self) -> bool:
        return bool(self.dtype == np.uint8)

    @property
    def width(self) -> int:
        return -(-self.k // 8) if self.packed else 2 * self.k if self.kernel == "gaussian" else self.k

    @property
    def frequency(self) -> float:
        """The phase for each unit of the projection, or 0 if the features have no scale of their own."""
        if callable(self.kernel):
            return math.sqrt(self.k)
        return math.sqrt(2 * self.gamma * self.k) if self.kernel == "gaussian" else 0.0

    def __call__(self, projected: Array) -> Array:
        """Return the features of a float64 array of shape (*samples, k). A sample of NaN stays one."""
        flat = projected.reshape(-1, self.k)
        features = np.empty((len(flat), self.width), self.dtype)
        for rows in spans(len(flat), _STRIP // self.k):
            self._write(flat[rows], features[rows])
        if not self.packed:
            features[np.isnan(flat[:, 0])] = np.nan
        return features.reshape(*projected.shape[:-1], self.width)

    def _write(self, projected: Array, out: Array) -> None:
        root = math.sqrt(self.k)
        if self.packed:
            out[...] = np.packbits(projected > 0, axis=1)
        elif callable(self.kernel):
            np.divide(self.kernel(root * np.nan_to_num(projected)), root, out=out)
        elif self.kernel == "gaussian":
            if (np.abs(projected[:, :16]) > _LARGEST_PHASE / self.frequency).any():
                raise ValueError(
                    f"the samples are too large for gamma={self.gamma:g}: the phases of their features pass "
                    f"{_LARGEST_PHASE:g}, and are lost in rounding; subtract the mean, or lower gamma"
                )
            # Whole turns go in double precision, so that a large phase survives the cast to float32.
            turns = projected * (self.frequency / math.tau)
            turns -= np.rint(turns)
            phase = np.multiply(turns, math.tau, dtype=self.dtype)
            np.cos(phase, out=out[:, : self.k])
            np.sin(phase, out=out[:, self.k :])
            out /= root
        elif self.kernel == "angular":
            np.divide(np.sign(projected), root, out=out)
        else:  # √(2/k) yᵇ [y > 0]
            b = int(self.kernel[-1])
            ramp = np.maximum(projected, 0) ** b if b else projected > 0
            np.multiply(ramp, math.sqrt(2) * root ** (b - 1), out=out)


@dataclass(frozen=True)
class Embedding:
    """The features of each sample along `rows`. With `masks`, cells that are always missing count as 0."""

    omega: RandomMap
    features: Features
    rows: Axes
    columns: Axes
    masks: bool

    def apply(self, source: Source) -> Any:
        """Return the features, of shape (*rows, width)."""
        width, dtype = self.features.width, self.features.dtype
        tiles = None if source.lazy else self._row_blocks(source)
        check_size(source, self.rows, self.omega, width * dtype.itemsize + (0 if tiles else 8 * self.omega.k))
        if tiles:
            return self._by_row_blocks(source, tiles)
        terms = Terms(self._term, self.rows, self.columns, self.omega.k + 2 * self.masks, self.omega)
        compare = masked.same_mask if self.masks else None
        return Samplewise("embed", terms, self._finish, width, dtype, compare).apply(source)

    def _term(self, block: Block, place: Place) -> Array:
        """Return a block's share of the projection, which is real."""
        term = self._product(self.omega, block, place)
        if block.dtype.kind != "c":
            return term
        # A kernel sees ℂⁿ as ℝ²ⁿ, so the imaginary parts need a map of their own.
        other = replace(self.omega, seed=derive_seed(self.omega.seed, "imaginary"))
        total: Array = term.real + self._product(other, block, place).imag
        return total

    def _product(self, omega: RandomMap, block: Block, place: Place) -> Array:
        product = masked.projected if self.masks else checked_product
        term = product(omega, self.rows, self.columns, block, place)
        if self.features.frequency and floating(block.dtype) != double(block.dtype):
            phase = self.features.frequency * np.abs(term[..., : min(omega.k, 64)]).max()
            if phase > _LARGEST_SINGLE_PHASE:  # as with a large mean
                return product(omega, self.rows, self.columns, block.astype(double(block.dtype)), place)
        return term

    def _finish(self, total: Array, place: Place) -> tuple[Array, list[masked.Mask]]:
        """Return the features of the projection in `total`, and the masks of its samples."""
        if not self.masks:
            return self.features(total), []
        projected, masks = masked.without_marks(math.prod(self.omega.shape), total, place)
        if self.features.packed and (absent := np.isnan(projected[..., 0])).any():
            raise ValueError(
                f"sample {name_index(first_true(absent, place.offset), place.names)} is missing everywhere, "
                "and bits cannot hold NaN; leave it out (dropna), or leave out packed=True"
            )
        return self.features(projected), masks

    def _row_blocks(self, source: Source) -> Chunks | None:
        """Return tiles of whole samples, unless they would be too large, or too thin for the map."""
        sample, whole = sample_bytes(source, self.rows), self.omega._whole_samples
        fewest = 1 if whole else SAMPLES_PER_TILE
        if max(fewest * sample, source.bytes_of(source.least_tile(self.columns))) > ROW_BLOCK_BYTES:
            return None
        # Short tiles keep all threads busy. Tall ones make the map's entries less often.
        tall = max(SAMPLES_PER_TILE, ROW_BLOCK_BYTES // (8 * self.omega.k + sample))
        samples = tall if source.sparse else max(tall // 8, min(tall, 256 if whole else 2048))
        return source.tiles(whole=self.columns, nbytes=min(samples * sample, ROW_BLOCK_BYTES))

    def _by_row_blocks(self, source: Source, tiles: Chunks) -> Array:
        """Let each thread write finished features, so that the whole projection never exists."""
        names, lock = source.names and pick(source.names, self.rows), threading.Lock()
        first: list[masked.Mask] = []

        def finished(block: Block, place: Place) -> Array:
            nonlocal first
            corner = Place(pick(place.offset, self.rows), None, names)
            features, masks = self._finish(self._term(block, place).astype(float, copy=False), corner)
            with lock:
                first = masked.same_mask(first, masks)
            return features

        width, dtype = self.features.width, self.features.dtype
        return by_row_blocks(source, tiles, self.rows, "embed", finished, width, dtype)
