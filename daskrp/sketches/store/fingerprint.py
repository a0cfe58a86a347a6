"""What a store remembers of each part, so that it can tell a retry from other content."""

from typing import NamedTuple

import numpy as np

from daskrp._core.arrays import Array, double
from daskrp.sketches.base import Sketch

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
        return cls(part._fingerprint(), _SINGLE_ROUNDING if single else _DOUBLE_ROUNDING, part.length)

    def matches(self, other: "Fingerprint") -> bool:
        allowed = max(self.tolerance, other.tolerance) * np.linalg.norm(self.projection)
        distance = np.linalg.norm(self.projection - other.projection)
        return self.length == other.length and bool(distance <= allowed)
