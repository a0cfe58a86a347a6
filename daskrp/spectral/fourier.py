"""Some Fourier coefficients of a series of n steps, as a sum over its stretches.

The coefficient of bin k is Σₜ x[t] exp(-2πi k t / n). Bins are increasing integers, and no multiples of n.
A stretch is transformed by a matrix product, an FFT or Bluestein's chirp-z transform, whichever is fastest.
All arithmetic is in double precision.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads its parts when they are first used

from daskrp._core.arrays import STRIP, Array, spans
from daskrp.linalg.sparse import Block, dense

# Rough seconds on one core. They are constants, so that the method does not depend on the machine.
_MULTIPLY = 1.3e-10  # a real times a complex number, within a matrix product
_BUTTERFLY = 1e-9  # a complex FFT of length N takes N log₂ N of these
_PHASE = 5e-8
_ENTRY = 4e-9  # an elementwise step on a complex number


def phase(a: Any, b: Any, n: int) -> Array:
    """Return exp(-2πi a b / n) for integers a and b, to rounding however large their product is.

    >>> phase(10**12 - 1, 10**12 // 4, 10**12).round(15)
    array([0.+1.j])
    """
    a, b = np.atleast_1d(a) % n, np.atleast_1d(b) % n
    # Both products may wrap around in int64, but their difference is small, and so comes out right.
    rest = a * b - np.rint(a * (b / n)).astype(np.int64) * n
    turned: Array = np.exp(rest * (-2j * np.pi / n))
    return turned


@dataclass(frozen=True)
class PartialSum:
    """The coefficients of x - `shift` over some stretches, and those of a series of `ones` over the same.

    Over the whole series a constant has no coefficients, so any shift centres it. Each channel is shifted
    by one of its own values: a large mean then costs no digits, and a constant gives exact zeros.
    """

    values: Array  # (*channels, bins)
    shift: Array  # (*channels, 1)
    ones: Array  # (bins,)

    @classmethod
    def of(
        cls, x: Block, start: int, bins: Array, n: int, channels: tuple[int, ...], real: bool
    ) -> "PartialSum":
        """Transform the stretch x, of shape (steps, channels), which begins at step `start`."""
        steps, (values, shift) = x.shape[0], _shifted_transform(x, bins, n, real)
        values *= phase(bins, start, n)
        # The geometric sum as a ratio of sines, which does not cancel at low frequencies.
        k = (bins + n // 2) % n - n // 2
        ones = phase(k, 2 * start + steps - 1, 2 * n) * (-phase(k, steps, 2 * n).imag / np.sin(np.pi / n * k))
        return cls(values.reshape(*channels, -1), shift.reshape(*channels, 1), ones)

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + self.shift.nbytes + self.ones.nbytes

    def __add__(self, other: "PartialSum") -> "PartialSum":
        values = (other.shift - self.shift) * other.ones
        values += self.values
        values += other.values
        return PartialSum(values, self.shift, self.ones + other.ones)

    def finish(self) -> Array:
        return self.values


def whole(x: Block, bins: Array, real: bool, dtype: Any) -> Array:
    """Return the coefficients, channels x bins and as `dtype`, of all of a series of steps x channels."""
    values = np.empty((x.shape[1], len(bins)), dtype)
    for columns in spans(len(values), 4 * STRIP // len(bins)):
        values[columns] = _shifted_transform(x[:, columns], bins, x.shape[0], real)[0]
    return values


def _shifted_transform(x: Block, bins: Array, n: int, real: bool) -> tuple[Array, Array]:
    """Return the coefficients of a stretch at step 0 less its first step, and that step."""
    shift = dense(x[:1, :]).astype(float if real else complex)

    def read(rows: slice, columns: slice) -> Array:
        shifted: Array = np.subtract(dense(x[rows, columns]), shift[:, columns], dtype=shift.dtype)
        return shifted

    values = np.zeros((x.shape[1], len(bins)), complex)
    cheapest(x.shape[0], x.shape[1], bins, n, real).add(read, x.shape[0], bins, n, values)
    return values, shift


Reader = Callable[[slice, slice], Array]


class Method(NamedTuple):
    """`add(read, steps, bins, n, out)` adds the coefficients of a stretch at step 0 to `out`."""

    seconds: float
    add: Callable[[Reader, int, Array, int, Array], None]


def cheapest(steps: int, channels: int, bins: Array, n: int, real: bool) -> Method:
    """Return the fastest way to transform a stretch."""
    height, share = _height(steps, bins), 0.5 if real else 1
    per_bin = channels * steps * (2 * share * _MULTIPLY + 2 * _ENTRY / height) + height * _PHASE
    methods = [
        Method(len(bins) * per_bin, by_product),
        Method(channels * share * _fft_seconds(n), by_fft),
    ]
    span = int(bins[-1] - bins[0]) + 1
    for width in {min(span, steps // 4 + 1), min(span, steps), span}:
        size, bands = steps + width, 1 + np.count_nonzero(np.diff((bins - bins[0]) // width))
        seconds = channels * (1 + bands) * _fft_seconds(size) + bands * size * _PHASE
        methods.append(Method(seconds, partial(by_chirp, width=width)))
    return min(methods, key=lambda method: method.seconds)


def _fft_seconds(size: int) -> float:
    return size * (math.log2(size) * _BUTTERFLY + _ENTRY)


def _height(steps: int, bins: Array) -> int:
    return min(steps, 2048, max(16, STRIP // len(bins)))


def by_product(read: Reader, steps: int, bins: Array, n: int, out: Array) -> None:
    """Multiply strips of the stretch by one small table of phases, and turn each product to its place."""
    height = _height(steps, bins)
    table = phase(np.arange(height)[:, None], bins, n)
    for rows in spans(steps, height):
        part, turn = table[: rows.stop - rows.start], phase(bins, rows.start, n)
        for columns in spans(len(out), STRIP // max(height, len(bins) // 8)):
            x = read(rows, columns).T
            out[columns] += turn * (x @ part if x.dtype.kind == "c" else (x @ part.view(float)).view(complex))


def by_fft(read: Reader, steps: int, bins: Array, n: int, out: Array) -> None:
    """Pad the stretch to the whole length."""
    for columns in spans(len(out), 2 * STRIP // n):
        x = read(slice(0, steps), columns).T
        out[columns] += (scipy.fft.fft if x.dtype.kind == "c" else scipy.fft.rfft)(x, n)[:, bins % n]


def by_chirp(read: Reader, steps: int, bins: Array, n: int, out: Array, *, width: int) -> None:
    """With k t = (k² + t² - (k - t)²) / 2, each band of `width` bins is a convolution (Bluestein)."""
    size, t = scipy.fft.next_fast_len(steps + width - 1), np.arange(steps)
    edges = [*np.unique((bins - bins[0]) // width, return_index=True)[1], len(bins)]
    before, after = phase(t, t, 2 * n), phase(bins, bins, 2 * n)
    bands = []
    for band in map(slice, edges, edges[1:]):
        lags = bins[band.start] + np.arange(1 - steps, width)
        bands.append((band, bins[band] - lags[0], scipy.fft.fft(phase(lags, -lags, 2 * n), size)))
    for columns in spans(len(out), STRIP // size):
        spectrum = scipy.fft.fft(np.multiply(read(slice(0, steps), columns).T, before, order="C"), size)
        for band, places, chirp in bands:
            out[columns, band] += after[band] * scipy.fft.ifft(spectrum * chirp, overwrite_x=True)[:, places]
