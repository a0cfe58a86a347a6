"""The estimators of a spectral matrix: the smoothed periodogram, and three ways to threshold it.

Each looks at the coefficients a and b of two blocks of channels. The hard and the adaptive threshold are
those of Yiming Sun (2019).
"""

import math

import numpy as np
import scipy  # which loads its parts when they are first used

from daskrp._core.arrays import Array
from daskrp.spectral.periodogram import Windows


class Hard:
    """One cut for all entries; at 0 it is the smoothed periodogram itself."""

    has_units = True  # whether the user's level is in the units of the density
    degree = 1  # and which power of the cut it is

    def power(self, windows: Windows, a: Array) -> Array:
        """Return the diagonal of the estimate."""
        return windows.mean(a.real**2 + a.imag**2)

    def parts(self, windows: Windows, a: Array, b: Array) -> list[tuple[Array, Array | float]]:
        """Return summands and their units. Each is dropped where it is below the cut times its unit."""
        return [(windows.outer(a, b.conj()), 1.0)]

    def noise(self, m: int, chance: float) -> float:
        """Return the cut that two independent channels of power 1 pass with this chance."""
        return math.sqrt(-math.log(chance) / m)

    def cut(self, level: Array, gain: Array) -> Array:
        """Return the cut for a level in the user's terms."""
        cut: Array = (level / gain if self.has_units else level) ** (1 / self.degree)
        return cut

    def level(self, cut: Array, gain: Array) -> Array:
        """Undo `cut`."""
        level: Array = cut**self.degree * (gain if self.has_units else 1)
        return level

    def estimate(self, windows: Windows, a: Array, b: Array, cuts: Array | None) -> Array:
        """Return the block of the estimate in each window, as if none of it were on the diagonal."""
        parts = self.parts(windows, a, b)
        if cuts is not None:
            for value, unit in parts:
                value[np.abs(value) < cuts[:, None, None] * unit] = 0
        return sum((value for value, _ in parts[1:]), parts[0][0])


class Coherence(Hard):
    """The unit of entry (r, s) is √(f_rr f_ss)."""

    has_units, degree = False, 2

    def parts(self, windows: Windows, a: Array, b: Array) -> list[tuple[Array, Array | float]]:
        left, right = np.sqrt(self.power(windows, a)), np.sqrt(self.power(windows, b))
        return [(windows.outer(a, b.conj()), left[:, :, None] * right[:, None, :])]

    def noise(self, m: int, chance: float) -> float:
        return math.sqrt(1 - chance ** (1 / (m - 1)))  # their coherence has the law Beta(1, m - 1)


class Adaptive(Hard):
    """The Hermitian part of 2 Re d Re dᵀ + 2i Im d Re dᵀ; the unit of each part is its standard error."""

    has_units = False

    def power(self, windows: Windows, a: Array) -> Array:
        return windows.mean(2 * a.real**2)

    def parts(self, windows: Windows, a: Array, b: Array) -> list[tuple[Array, Array | float]]:
        x, y, u, v = map(np.ascontiguousarray, (a.real, a.imag, b.real, b.imag))
        mean = windows.outer

        def error(value: Array, square: Array) -> Array:
            root: Array = np.sqrt(np.maximum(square - value**2, 0) / (windows.length - 1))
            return root

        real, imaginary = 2 * mean(x, u), mean(y, u) - mean(x, v)
        squares = mean(y**2, u**2) - 2 * mean(x * y, u * v) + mean(x**2, v**2)
        return [(real, error(real, 4 * mean(x**2, u**2))), (1j * imaginary, error(imaginary, squares))]

    def noise(self, m: int, chance: float) -> float:
        return -float(scipy.special.stdtrit(m - 1, chance / 4))  # two parts, each with two tails


RULES = {"hard": Hard(), "adaptive": Adaptive(), "coherence": Coherence()}
