"""Noticing that a chunk has changed from one pass to the next.

A checksum would not do: workers on different processors may compute a chunk with different rounding.
A fixed projection of the values moves only as far as they do, and also sees them change places.
"""

import numpy as np

from daskrp._core.arrays import Array, Scratch, double, floating, slabs
from daskrp.engine.read.values import Place
from daskrp.linalg.sparse import Block, SparseBlock

_RUN = 512  # entries in one dot product
_STRIP = 2**16  # entries, which a core's own cache holds
_ROUNDING = 1e-5  # of a chunk's norm; a smaller change is let through


def fingerprint(block: Block, gaps: bool) -> Array:
    """Return a projection of a block, about its norm, and its number of NaN if it may have `gaps`."""
    with np.errstate(over="ignore", invalid="ignore"):
        if isinstance(block, SparseBlock):
            sums, missing = block.matrix @ _weights(block.matrix.shape[1]), 0
        else:
            sums, missing = _sums_of_runs(block.T if block.flags.f_contiguous else block, gaps)
        return np.array([sums @ _weights(len(sums)), np.linalg.norm(sums), missing])


def _sums_of_runs(block: Array, gaps: bool) -> tuple[Array, int]:
    dtype = floating(block.dtype)
    weights, sums, missing = (_weights(_RUN) / _RUN).astype(dtype), [], 0  # which cannot overflow
    scratch = Scratch(dtype)
    for _, slab in slabs(block, _STRIP):
        flat = slab.ravel() if slab.dtype == dtype else scratch.copy(slab.ravel())
        if gaps and (count := np.count_nonzero(nan := np.isnan(flat))):
            flat, missing = scratch.copy(flat), missing + int(count)
            flat[nan] = 0
        whole = flat.size - flat.size % _RUN
        runs, rest = flat[:whole], flat[whole:]
        sums += [np.vecdot(weights, runs.reshape(-1, _RUN)), [weights[: rest.size] @ rest]]
    return np.concatenate(sums, dtype=double(dtype)), missing


def _weights(length: int) -> Array:
    weights: Array = np.cos(np.square(np.arange(length, dtype=float)))
    return weights


def refuse_change(first: Array, now: Array, place: Place, extent: tuple[int, ...]) -> None:
    """Raise unless two fingerprints of the chunk at `place` agree."""
    same_gaps = now[2] == first[2]
    if same_gaps and np.abs(now - first).max() <= _ROUNDING * abs(first[1]):
        return
    gaps = (
        "" if same_gaps else f": it had {first[2].real:.0f} missing values (NaN), and has {now[2].real:.0f}"
    )
    raise ValueError(
        f"the data changed between passes, in {place.name(extent)}{gaps}. Something is writing to it, or it "
        "is computed anew from random numbers; wait for the writer, set a seed, or work on a saved copy"
    )
