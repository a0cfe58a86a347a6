"""From a seed to random entries, any row on its own.

Everything here is frozen: a change would alter the map that a seed stands for. NumPy promises the
raw output of Philox, but not what `Generator` makes of it, so the transforms are ours.

A table is named by a seed, which is the Philox key, and a stream, which is the top word of the
counter. Row i of a table takes the 64-bit words [i w, (i + 1) w) of that stream, where w words hold
one bit (Rademacher) or 32 bits (all other kinds) per column, lowest bits first.
"""

import hashlib
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from daskrp._core.arrays import Array

VERSION = 1  # of the way from a seed to a map; tasks compare it with their client's

INDEPENDENT_KINDS = ("gaussian", "rademacher", "sparse", "very-sparse")

_WORDS_PER_STEP = 4  # of the Philox counter
_WORDS_PER_JUMP = 1024  # a jump of the counter costs as much as drawing this many words
_GOLDEN = 0x9E3779B97F4A7C15  # the step of SplitMix64


def derive_seed(seed: int, purpose: str) -> int:
    """Return a seed for `purpose`, independent of `seed` and of every other purpose."""
    return int.from_bytes(hashlib.blake2b(f"{seed}/{purpose}".encode(), digest_size=8).digest(), "little")


def split_mix(state: int, counters: Array) -> Array:
    """Return the words `counters` of SplitMix64 (Steele, Lea and Flood), from its first `state`.

    Unlike NumPy's Philox, it makes scattered words as fast as consecutive ones.

    >>> split_mix(1234567, np.array([0, 4])).tolist()
    [6457827717110365317, 16408922859458223821]
    """
    z: Array = counters.astype(np.uint64, copy=False) * np.uint64(_GOLDEN)
    z += np.uint64((state + _GOLDEN) % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z ^= z >> shift
        z *= np.uint64(factor)
    z ^= z >> 31
    return z


@dataclass(frozen=True)
class Table:
    """A `length` x `width` table of independent entries with mean 0 and variance 1."""

    seed: int
    stream: int
    kind: str
    length: int
    width: int

    def rows(self, index: Array) -> Array:
        """Return the rows at the increasing positions `index`. Signs come as int8, all else as float64."""
        if self.kind == "rademacher":
            words = self._words(index, -(-self.width // 64))
            bits = np.unpackbits(words.view(np.uint8), axis=1, count=self.width, bitorder="little")
            return 1 - 2 * bits.view(np.int8)
        draws = self._words(index, -(-self.width // 2)).view("<u4")[:, : self.width]
        if self.kind == "gaussian":
            normal: Array = ndtri((draws + 0.5) * 2.0**-32)
            return normal
        # The low bit is the sign and the other 31 decide on zero. Scaling by the density that these
        # bits really give keeps the variance at exactly 1.
        size = math.sqrt(2**31 / self._threshold)
        return np.where(draws >> 1 < self._threshold, np.where(draws & 1, -size, size), 0.0)

    @property
    def fourth_moment(self) -> float:
        """The mean fourth power of an entry."""
        return {"gaussian": 3.0, "rademacher": 1.0}.get(self.kind, 2**31 / self._threshold)

    @property
    def _threshold(self) -> int:
        density = 1 / 3 if self.kind == "sparse" else 1 / math.sqrt(self.length)
        return max(1, round(density * 2**31))

    def _words(self, index: Array, per_row: int) -> Array:
        """Return `per_row` raw words for each row, jumping over the gaps that are worth a jump."""
        words = np.empty((len(index), per_row), "<u8")
        longest_gap = max(1, _WORDS_PER_JUMP // per_row)
        breaks = (np.flatnonzero(np.diff(index) > longest_gap) + 1).tolist()
        generator = np.random.Philox(key=self.seed, counter=self.stream << 192)
        counter = 0
        for begin, end in zip([0, *breaks], [*breaks, len(index)], strict=True):
            first, count = int(index[begin]), int(index[end - 1] - index[begin]) + 1
            step, skip = divmod(first * per_row, _WORDS_PER_STEP)
            generator.advance(step - counter)
            drawn = generator.random_raw(skip + count * per_row)[skip:].reshape(count, per_row)
            counter = step - (-(skip + count * per_row) // _WORDS_PER_STEP)
            words[begin:end] = drawn if count == end - begin else drawn[index[begin:end] - first]
        return words
