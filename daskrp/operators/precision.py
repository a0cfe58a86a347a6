"""Whether single precision is enough for a block's values, and double precision for an array's."""

from typing import Any

import numpy as np

from daskrp._core.arrays import Array, double, floating, sum_of_squares
from daskrp.engine.read.values import NETCDF_FILL
from daskrp.linalg.sparse import Block, SparseBlock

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


def in_range(squares: float) -> float:
    """Return a squared norm, unless fourth powers, which the decompositions form, leave double precision."""
    if squares > 1e130 or 0 < squares < 1e-130:
        size = "large" if squares > 1 else "small"
        raise ValueError(
            f"the array's values are too {size}: its norm must lie between 1e-65 and 1e65. "
            "Multiply it by a constant first"
        )
    return squares
