"""The last steps on the factors of an SVD: their signs, and the samples and cells that were left out."""

from functools import partial

import numpy as np

from daskrp._core.arrays import Array
from daskrp.engine.lazy import hold
from daskrp.linalg import tall
from daskrp.linalg.basis import Basis
from daskrp.linalg.tall import Tall


def finish_factors(
    u: Tall, w: Tall, *, present: Array | None = None, kept: Array | None = None
) -> tuple[Tall, Tall]:
    """Turn each pair of columns of u diag(s) wᵀ so that the largest entry in w is real and positive.

    The rows of samples that are not `present`, and of cells that are not `kept`, become zeros.
    The arguments may be overwritten.
    """
    u, w = _confine(u, present, "samples"), _confine(w, kept, "cells")
    turn = tall.phases(w)
    if np.any(turn != 1):
        u, w = tall.update(u, turn.conj()), tall.update(w, turn)
    if isinstance(w, np.ndarray):
        tall.settle_peaks(w)
    return u, w


def mark_missing(factor: Tall, kept: Array | None) -> Tall:
    """Return a factor with NaN in the rows that are not `kept`; None keeps all."""
    return _fill(factor, kept, np.nan)


def _confine(factor: Tall, kept: Array | None, what: str) -> Tall:
    """Return orthonormal columns that lie within the rows `kept`.

    Those of the data's own directions do already. One for a singular value of zero is arbitrary, and is
    replaced if it strays.
    """
    if kept is None or kept.all():
        return factor
    width, room = factor.shape[-1], int(kept.sum())
    if width > room:
        raise ValueError(f"rank {width} is more than the {room} {what} that are not missing; lower it")
    # The norm within `kept` would not tell: a solver may leave it further than this from 1.
    strays = tall.inner([], _fill(factor, ~kept, 0)).diagonal().real > 100 * np.finfo(factor.dtype).eps
    factor = _fill(factor, kept, 0)
    if not strays.any():
        return factor
    sound, basis, seed = int(strays.argmax()), Basis(), 0
    leading = tall.combine([factor], np.eye(width, sound))
    if sound:
        basis.extend(leading)
    while basis.width < width:
        basis.extend(_fill(tall.noise(factor, width - basis.width, seed := seed + 1), kept, 0))
    return tall.combine([leading, *basis.blocks[bool(sound) :]], np.eye(width), factor.dtype)


def _fill(factor: Tall, kept: Array | None, value: float) -> Tall:
    if kept is None or kept.all():
        return factor
    chunks = getattr(factor, "chunks", None)
    mask = hold(kept[..., None], chunks and (*chunks[:-1], (1,)))
    return tall.rowwise(
        factor, mask, apply=partial(_where, value), width=factor.shape[-1], dtype=factor.dtype
    )


def _where(value: float, rows: Array, kept: Array) -> Array:
    return np.where(kept, rows, value)
