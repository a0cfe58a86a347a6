"""An array read as a matrix, whose rows and columns are each a set of axes. Only blocks are flattened."""

import math
from dataclasses import dataclass
from typing import Any

from daskrp._core.arrays import Array, Axes, as_matrix, pick
from daskrp.linalg.sparse import Block


@dataclass(frozen=True)
class Unfolding:
    """The m x n matrix of an array of `shape`. It holds no data, and so can travel with tasks."""

    shape: tuple[int, ...]
    rows: Axes
    columns: Axes

    @property
    def m(self) -> int:
        return math.prod(pick(self.shape, self.rows))

    @property
    def n(self) -> int:
        return math.prod(self.sample_shape)

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return pick(self.shape, self.columns)

    @property
    def T(self) -> "Unfolding":
        return Unfolding(self.shape, self.columns, self.rows)

    def matrix(self, block: Block) -> Block:
        return as_matrix(block, self.rows, self.columns)

    def fold(self, y: Array, block: Any = None) -> Array:
        """Give the rows of y their axes again: those of a block, or else of the whole array."""
        return y.reshape(*pick((self if block is None else block).shape, self.rows), y.shape[1])
