"""An array whose axes are told apart as samples and features."""

import math
from typing import NamedTuple

from daskrp.engine.source import Source
from daskrp.linalg.products import Axes, pick


class Samples(NamedTuple):
    """An array, with the axes that count its samples and those that hold their features."""

    source: Source
    rows: Axes
    columns: Axes

    @property
    def size(self) -> int:
        return math.prod(pick(self.source.shape, self.rows))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one sample."""
        return pick(self.source.shape, self.columns)
