"""The estimators of a spectral matrix: the smoothed periodogram, and three ways to threshold it.

Each looks at the coefficients a and b of two blocks of channels.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts when they are first used

from daskrp._core.arrays import Array
from daskrp.spectral.periodogram import Windows


class Part(NamedTuple):
    """A summand of the estimate, which is dropped where it is smaller than the cut times `unit`."""

    value: Array
    unit: Array | float


class Hard:
    """One cut for all entries; at 0 it is the smoothed periodogram itself."""

    def power(self, windows: Windows, a: Array) -> Array:
        """Return the diagonal of the estimate."""
        return windows.mean(a.real**2 + a.imag**2)

    def parts(self, windows: Windows, a: Array, b: Array) -> list[Part]:
        return [Part(windows.outer(a, b.conj()), 1.0)]

    def noise(self, m: int, chance: float) -> float:
        """Return the cut that two independent channels of power 1 pass with this chance."""
        return math.sqrt(-math.log(chance) / m)

    def cut(self, level: Array, gain: Array) -> Array:
        """Return the cut for a level in the user's terms."""
        cut: Array = level / gain
        return cut

    def level(self, cut: Array, gain: Array) -> Array:
        """Undo `cut`."""
        level: Array = cut * gain
        return level

    def estimate(self, windows: Windows, a: Array, b: Array, cuts: Array | None) -> Array:
        """Return the block of the estimate in each window, as if none of it were on the diagonal."""
        parts = self.parts(windows, a, b)
        if cuts is not None:
            for value, unit in parts:
                value[np.abs(value) < cuts[:, None, None] * unit] = 0
        return sum((part.value for part in parts[1:]), parts[0].value)


class Coherence(Hard):
    """The unit of entry (r, s) is √(f_rr f_ss)."""

    def parts(self, windows: Windows, a: Array, b: Array) -> list[Part]:
        left, right = np.sqrt(self.power(windows, a)), np.sqrt(self.power(windows, b))
        return [Part(windows.outer(a, b.conj()), left[:, :, None] * right[:, None, :])]

    def noise(self, m: int, chance: float) -> float:
        return math.sqrt(1 - chance ** (1 / (m - 1)))  # their coherence has the law Beta(1, m - 1)

    def cut(self, level: Array, gain: Array) -> Array:
        cut: Array = np.sqrt(level)
        return cut

    def level(self, cut: Array, gain: Array) -> Array:
        return cut**2


class Adaptive(Hard):
    """The Hermitian part of 2 Re d Re dᵀ + 2i Im d Re dᵀ; the unit of each part is its standard error."""

    def power(self, windows: Windows, a: Array) -> Array:
        return windows.mean(2 * a.real**2)

    def parts(self, windows: Windows, a: Array, b: Array) -> list[Part]:
        x, y, u, v = map(np.ascontiguousarray, (a.real, a.imag, b.real, b.imag))
        mean = windows.outer

        def error(value: Array, square: Array) -> Array:
            root: Array = np.sqrt(np.maximum(square - value**2, 0) / (windows.length - 1))
            return root

        real, imaginary = 2 * mean(x, u), mean(y, u) - mean(x, v)
        squares = mean(y**2, u**2) - 2 * mean(x * y, u * v) + mean(x**2, v**2)
        return [
            Part(real, error(real, 4 * mean(x**2, u**2))),
            Part(1j * imaginary, error(imaginary, squares)),
        ]

    def noise(self, m: int, chance: float) -> float:
        return -float(scipy.special.stdtrit(m - 1, chance / 4))  # two parts, each with two tails

    def cut(self, level: Array, gain: Array) -> Array:
        return level

    def level(self, cut: Array, gain: Array) -> Array:
        return cut


RULES = {"hard": Hard(), "adaptive": Adaptive(), "coherence": Coherence()}
