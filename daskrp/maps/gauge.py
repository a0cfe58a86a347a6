"""Rescaling the cores of a tensor train, so that no product of them overflows or underflows.

Any factor can move from one core to the next, for each value of their bond. So the cores, and products of
some of them, can be far out of range when the train is not. Powers of two move without rounding.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import Array

_OF_ZERO = -(2**40)  # the exponent that stands for a value of 0


class Scaled(NamedTuple):
    """A train as 2**exponent times that of `cores`, whose `norm` is 0 or lies in [1/2, 1)."""

    cores: list[Array]
    exponent: int
    norm: float


def scaled(cores: Sequence[Array]) -> Scaled:
    """Give each column of G₁ ⋯ Gₙ a norm near 1. QR finds the norms, so nothing is squared, or cancels."""
    r: Any = np.ones((1, 1))
    carried, done = np.zeros(1, np.int64), []
    for core in cores:
        sizes = _exponents(np.abs(core).max(axis=1)) + carried[:, None]
        taken = np.maximum(sizes.max(axis=0), _OF_ZERO // 2)
        core = shifted(core, carried[:, None, None] - taken)
        r = np.linalg.qr(np.tensordot(r, core, 1).reshape(-1, core.shape[2]), mode="r")
        norms = np.hypot.reduce(np.abs(r), axis=0)
        more = np.frexp(norms)[1]
        done.append(shifted(core * (norms > 0), -more))
        r, carried = shifted(r, -more), np.where(norms > 0, taken + more, _OF_ZERO)
    norm = float(abs(r.item()))
    return Scaled(done, int(carried[0]) if norm else 0, norm)


def shifted(a: Any, exponent: Any, out: Array | None = None) -> Array:
    """Return a times 2**exponent, which may itself be out of range."""
    a, exponent = np.asarray(a), np.clip(exponent, -4096, 4096).astype(np.intc)
    out = np.empty_like(a) if out is None else out
    np.ldexp(a.real, exponent, out=out.real)
    if a.dtype.kind == "c":
        np.ldexp(a.imag, exponent, out=out.imag)
    return out


def _exponents(sizes: Array) -> Array:
    return np.where(sizes > 0, np.frexp(sizes)[1].astype(np.int64), _OF_ZERO)
