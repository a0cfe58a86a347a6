"""What a store remembers of each part, so that it can tell a retry from other content."""

import math
from typing import NamedTuple

import numpy as np

from daskrp._core.arrays import STRIP, Array, double, spans
from daskrp.maps import DenseMap, derive_seed
from daskrp.sketches.base import Sketch

_SIZE = 8  # numbers; a difference shows at a tenth of its size or more, except once in 1e7
# How far a retry may differ, relative to the part's norm.
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 2e-6, 1e-8


class Fingerprint(NamedTuple):
    """A random projection of a part's data to a few numbers, which keeps distances."""

    projection: Array
    tolerance: float
    length: int

    @classmethod
    def of(cls, part: Sketch) -> "Fingerprint":
        single = part._dtype is not None and part._dtype != double(part._dtype)
        return cls(_projection(part), _SINGLE_ROUNDING if single else _DOUBLE_ROUNDING, part.length)

    def matches(self, other: "Fingerprint") -> bool:
        allowed = max(self.tolerance, other.tolerance) * np.linalg.norm(self.projection)
        distance = np.linalg.norm(self.projection - other.projection)
        return self.length == other.length and bool(distance <= allowed)


def _projection(part: Sketch) -> Array:
    """Project the error sketch, which is linear in the data whatever the method."""
    if (total := part._sums.get(part._error_sum)) is None:
        return np.zeros(_SIZE)
    (index, rows), width = total.filled(), math.prod(total.shape[1:])
    omega = DenseMap(total.shape, _SIZE, seed=derive_seed(part.seed, "fingerprint"), entries="gaussian")
    projection = np.zeros(_SIZE, rows.dtype)
    for span in spans(len(index), STRIP // width):
        projection += rows[span].ravel() @ omega._rows((index[span, None] * width + np.arange(width)).ravel())
    return projection
