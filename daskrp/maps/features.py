"""The pointwise functions that turn Gaussian components into features of a kernel."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, spans

KERNELS = ("gaussian", "angular", "arccos0", "arccos1", "arccos2")

_STRIP = 2**15  # entries; each goes through several steps while it is in the cache
_LARGEST_PHASE = 1e13  # double precision knows it to a few thousandths of a radian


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
