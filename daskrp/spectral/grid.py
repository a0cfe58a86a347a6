"""Which Fourier frequencies each estimate averages."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array


@dataclass(frozen=True)
class Grid:
    """The Fourier frequencies 2πk/n of a series of n steps, for whole numbers k: the bins.

    Those at 0 and π are never used. A real series has the positive ones. A complex series has a circle
    of them, around which its windows go on.
    """

    n: int
    window: int
    fs: float | None
    real: bool

    @classmethod
    def of(cls, n: int, window: int, fs: float | None, dtype: Any) -> "Grid":
        if fs is not None and not 0 < (fs := checks.real("fs", fs)) < math.inf:
            raise ValueError(f"fs is the number of steps a second, and must be positive, not {fs}")
        grid = cls(n, checks.integer("window", window), fs, np.dtype(dtype).kind != "c")
        if grid.window > grid.usable:
            raise ValueError(
                f"window={window} is too long: it counts Fourier frequencies, and a series of {n} steps has "
                f"{grid.usable} apart from 0 and π. Lower window, or name the time axis with sample_dims"
            )
        return grid

    @property
    def usable(self) -> int:
        return (self.n - 1) // 2 * (1 if self.real else 2)

    @property
    def unit(self) -> str:
        return "rad/step" if self.fs is None else "Hz"

    @property
    def spacing(self) -> float:
        return (self.fs or 2 * math.pi) / self.n

    def frequencies(self, wanted: Any) -> Array:
        """Return the frequencies that were asked for, checked, or else the usable ones, in a band or all."""
        if isinstance(wanted, slice | tuple):
            self._within_range(np.array([end for end in _band(wanted) if end is not None]))
            whole = self.frequencies(None)
            return whole[self.find(whole, wanted)]
        if wanted is None:
            checks.fits_machine("the whole grid", 64 * self.usable, "name some frequencies")
            first = 0 if self.real else -self.usable // 2
            return self._bin(first + np.arange(self.usable)) * self.spacing
        return self._within_range(_as_frequencies(wanted))

    def _within_range(self, found: Array) -> Array:
        top, name = (self.fs / 2, "fs/2") if self.fs else (math.pi, "π")
        bottom = 0 if self.real else -top
        if not (within := (found >= bottom * (1 + 1e-7)) & (found <= top * (1 + 1e-7))).all():
            raise ValueError(
                f"the frequency {found[within.argmin()]:g} is out of range: frequencies lie between "
                f"{bottom:g} and {name} = {top:g} {self.unit}. "
                + ("With fs they are in hertz" if self.fs else "For hertz, give the sampling rate fs")
            )
        return found

    def windows(self, frequencies: Array) -> tuple[Array, Array]:
        """Return all the bins that are needed, and where among them each frequency's window starts."""
        m, centres = self.window, frequencies / self.spacing
        # A window moves up while the bin that it would gain is nearer than the one it would lose. The
        # margin keeps rounding from deciding a tie, which goes to the lower bin.
        starts = np.floor(centres * (1 if self.real else self.usable / self.n) - m / 2).astype(np.int64) - 4
        for _ in range(8):
            starts += self._bin(starts) + self._bin(starts + m) < 2 * centres - 1e-5
        places, starts = cover(np.clip(starts, 0, self.usable - m) if self.real else starts, m)
        return self._bin(places), starts

    def gain(self, frequencies: Array) -> Array:
        """Return the factor that gives SciPy's scaling: one side has the power of both, but at the ends."""
        if self.fs is None:
            return np.ones(len(frequencies))
        inside = np.abs(frequencies / self.spacing - self.n / 4) < self.n / 4 - 1e-5
        gain: Array = (1 + (inside & self.real)) / self.fs
        return gain

    def find(self, frequencies: Array, wanted: Any) -> Array:
        """Return the positions among `frequencies` of those in a band, or of the nearest to some numbers."""
        have = f"the frequencies run from {frequencies.min():g} to {frequencies.max():g} {self.unit}"
        if isinstance(wanted, slice | tuple):
            low, high = _band(wanted)
            low, high = -math.inf if low is None else low, math.inf if high is None else high
            margin = 1e-5 * self.spacing
            if not (within := (frequencies >= low - margin) & (frequencies <= high + margin)).any():
                raise ValueError(f"no frequency lies in the band from {low:g} to {high:g}; {have}")
            return np.flatnonzero(within)
        numbers = _as_frequencies(wanted)
        nearest = np.array([np.abs(frequencies - number).argmin() for number in numbers])
        if not (near := np.abs(frequencies[nearest] - numbers) <= self.spacing * (self.window / 2 + 1)).all():
            raise ValueError(
                f"the result has no window around the frequency {numbers[near.argmin()]:g}; ask "
                f"spectral_density for it. The nearest is {frequencies[nearest[near.argmin()]]:g}, and {have}"
            )
        return nearest

    def _bin(self, places: Array) -> Array:
        """Return the usable bins at `places` in their order, where place 0 is bin 1."""
        if self.real:
            return places + 1
        turns, place = np.divmod(places, self.usable)
        bins: Array = turns * self.n + place + 1 + (place >= self.usable // 2) * (1 - self.n % 2)
        return bins


def _band(wanted: slice | tuple[Any, ...]) -> list[float | None]:
    """Return the low and the high end of a band, with None for one that is open."""
    ends = (wanted.start, wanted.stop) if isinstance(wanted, slice) else wanted
    if len(ends) != 2 or getattr(wanted, "step", None) is not None:
        raise ValueError(f"a band is (low, high), not {wanted}; give single frequencies as a list")
    return [None if end is None else checks.real("a band's end", end) for end in ends]


def _as_frequencies(wanted: Any) -> Array:
    """Return one number, or a list of them, as a vector."""
    found = np.array(wanted, ndmin=1)
    if found.dtype.kind not in "iuf":
        raise TypeError(f"frequencies must be real numbers, not {wanted!r}")
    if found.ndim > 1 or not found.size:
        raise ValueError(f"frequencies must be a number or a list of some, not of shape {found.shape}")
    return found.astype(float)


def cover(starts: Array, length: int) -> tuple[Array, Array]:
    """Return the union of the ranges of `length` from `starts`, and where each range starts in it.

    >>> cover(np.array([7, 0, 1]), 2)
    (array([0, 1, 2, 7, 8]), array([3, 0, 1]))
    """
    distinct, which = np.unique(starts, return_inverse=True)
    own = np.minimum(np.diff(distinct, append=distinct[-1] + length), length)
    places = np.cumsum(own) - own
    return np.repeat(distinct - places, own) + np.arange(own.sum()), places[which]
