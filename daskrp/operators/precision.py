"""Whether single precision is enough for a block's values, and double precision for an array's."""

from typing import Any

import numpy as np

from daskrp._core.arrays import Array, adjoint, double, floating, squared_norm, sum_of_squares
from daskrp.engine.read.values import NETCDF_FILL
from daskrp.linalg.accuracy import Goal
from daskrp.linalg.eigen import Eigen
from daskrp.linalg.solvers.krylov import single_suffices
from daskrp.linalg.sparse import Block, SparseBlock
from daskrp.linalg.unfolding import Unfolding

FILL_SQUARES = 0.9 * NETCDF_FILL**2  # a sum of squares that is this large may have met a fill value


def needed(block: Block, precise: bool) -> tuple[np.dtype[Any], float]:
    """Return the dtype in which to multiply the block, and its sum of squares."""
    if isinstance(block, SparseBlock):
        return (double(block.dtype), block.squared_norm()) if block.outer else needed(block.matrix.data, True)
    dtype = floating(block.dtype)
    if dtype != double(dtype) and not precise and not _mostly_mean(block):
        squares = sum_of_squares(block, dtype)
        if 1e-26 * block.size < squares < 1e26:  # products of two entries stay well within float32
            return dtype, squares
    squares = sum_of_squares(block, double(dtype))
    if squares == 0 and block.any():
        squares = float(np.finfo(float).smallest_subnormal)
    return double(dtype), squares


def _mostly_mean(block: Array) -> bool:
    """Tell from a sample whether the values vary by less than a tenth of their mean, like kelvins."""
    per_axis = 2 ** (12 / block.ndim)
    sample = block[tuple(slice(None, None, int(n // per_axis) | 1) for n in block.shape)]
    sample = sample.astype(double(block.dtype))
    with np.errstate(invalid="ignore"):
        return bool(sample.size > 8 and 10 * sample.std() < abs(sample.mean()))


def is_steep(a: Unfolding, goal: Goal, block: Block) -> bool:
    """Tell from a sample of a block whether its singular values fall too fast for single precision."""
    matrix = a.matrix(block)
    steps = (max(1, length // 256) for length in matrix.shape)
    sample = np.asarray(matrix[tuple(slice(None, 256 * step, step) for step in steps)], double(block.dtype))[
        :, ::2
    ]
    if not np.isfinite(total := squared_norm(sample)):
        return False
    s = Eigen(adjoint(sample) @ sample).s
    rank = min(goal.rank_for(s, 0.0, total) or len(s), min(sample.shape) // 2)
    return rank > 0 and not single_suffices(s, total, rank, margin=1)


def in_range(squares: float) -> float:
    """Return a squared norm, unless fourth powers, which the decompositions form, leave double precision."""
    if squares > 1e130 or 0 < squares < 1e-130:
        size = "large" if squares > 1 else "small"
        raise ValueError(
            f"the array's values are too {size}: its norm must lie between 1e-65 and 1e65. "
            "Multiply it by a constant first"
        )
    return squares
