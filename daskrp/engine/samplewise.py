"""A few numbers for each sample, summed over its chunks: lazy for a Dask array, and at once for any other.

`finish(total, place, memory)` turns the sums of a band of samples into the result, and may refuse them.
It also returns a memory for the next band, by which all bands can be compared in a single pass.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from daskrp.engine.lazy import add_up
from daskrp.engine.names import unique
from daskrp.engine.scheduler import Graph
from daskrp.engine.source import Source, starts
from daskrp.engine.terms import Terms
from daskrp.engine.values import Place
from daskrp.linalg.products import Array, Offset, double, pick


def as_is(total: Array, place: Place, memory: None) -> tuple[Array, None]:
    """The `finish` for sums that are the result already."""
    return total, None


@dataclass(frozen=True)
class Samplewise:
    """What to compute. It travels with every task."""

    label: str
    terms: Terms
    finish: Callable[[Array, Place, Any], tuple[Array, Any]]
    width: int  # of the result
    dtype: np.dtype[Any]  # of the result
    compares: bool = False  # whether `finish` needs its memory, which makes each band wait for the last

    def apply(self, source: Source, **operands: Any) -> Any:
        """Return the result, of shape (*rows, width)."""
        rows = self.terms.rows
        if source.lazy:
            terms = self.terms.lazy(source, unique(self.label), double(self.dtype), **operands)
            across = tuple(range(len(rows), len(source.shape)))
            return self._finished(add_up(terms, across, self.label, terms.dtype), source.names)
        total = self.terms.total(source, self.label, **operands)
        return self._finish(total, (0,) * len(rows), source.names, None)[0]

    def _finish(self, total: Array, offset: Offset, names: Any, memory: Any) -> tuple[Array, Any]:
        result, memory = self.finish(
            total, Place(offset, None, names and pick(names, self.terms.rows)), memory
        )
        return result.astype(self.dtype, copy=False), memory

    def _finished(self, sums: da.Array, names: Any) -> da.Array:
        name, both = (unique(f"{self.label}-finish") for _ in range(2))
        graph, memory = Graph(), None
        corners = [starts(lengths) for lengths in sums.chunks[:-1]]
        for index in np.ndindex(*sums.numblocks):
            offset = tuple(corner[i] for corner, i in zip(corners, index, strict=False))
            pair, key, kept = ((each, *index) for each in (both, name, f"{both}-memory"))
            graph[pair] = Task(pair, self._finish, TaskRef((sums.name, *index)), offset, names, memory)
            graph[key] = Task(key, operator.getitem, TaskRef(pair), 0)
            if self.compares:
                graph[kept], memory = Task(kept, operator.getitem, TaskRef(pair), 1), TaskRef(kept)
        chunks = (*sums.chunks[:-1], (self.width,))
        inputs: Any = [sums]
        layers = HighLevelGraph.from_collections(name, graph, inputs)
        return da.Array(layers, name, chunks, meta=np.empty((0,) * len(chunks), self.dtype))
