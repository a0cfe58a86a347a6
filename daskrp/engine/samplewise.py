"""A few numbers for each sample, summed over its chunks: lazy for a Dask array, and at once for any other.

`finish(total, place)` turns the sums of a band of samples into the result, and may refuse them. It also
returns a small summary of the band, by which `compare(*summaries)` may refuse samples that disagree.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from daskrp._core.arrays import Array, Offset, double, pick
from daskrp.engine.lazy import add_up
from daskrp.engine.names import unique
from daskrp.engine.read.values import Place
from daskrp.engine.scheduler import Graph
from daskrp.engine.source import Source, starts
from daskrp.engine.terms import Terms


def as_is(total: Array, place: Place) -> tuple[Array, None]:
    """The `finish` for sums that are the result already."""
    return total, None


@dataclass(frozen=True)
class Samplewise:
    """What to compute. It travels with every task."""

    label: str
    terms: Terms
    finish: Callable[[Array, Place], tuple[Array, Any]]
    width: int  # of the result
    dtype: np.dtype[Any]  # of the result
    compare: Callable[..., Any] | None = None

    def apply(self, source: Source, **operands: Any) -> Any:
        """Return the result, of shape (*rows, width)."""
        rows = self.terms.rows
        if source.lazy:
            terms = self.terms.lazy(source, unique(self.label), double(self.dtype), **operands)
            across = tuple(range(len(rows), len(source.shape)))
            return self._finished(add_up(terms, across, self.label, terms.dtype), source.names)
        total = self.terms.total(source, self.label, **operands)
        return _compared(self.compare, self._finish(total, (0,) * len(rows), source.names))

    def _finish(self, total: Array, offset: Offset, names: Any) -> tuple[Array, Any]:
        result, summary = self.finish(total, Place(offset, None, names and pick(names, self.terms.rows)))
        return result.astype(self.dtype, copy=False), summary

    def _finished(self, sums: da.Array, names: Any) -> da.Array:
        name, both = (unique(f"{self.label}-finish") for _ in range(2))
        graph, summaries = Graph(), list[TaskRef]()
        corners = [starts(lengths) for lengths in sums.chunks[:-1]]
        for number, index in enumerate(np.ndindex(*sums.numblocks), 1):
            offset = tuple(corner[i] for corner, i in zip(corners, index, strict=False))
            pair, key, summary = ((each, *index) for each in (both, name, f"{both}-summary"))
            graph[pair] = Task(pair, self._finish, TaskRef((sums.name, *index)), offset, names)
            # Dask lists every task's ancestors, so were each band compared with all before it, memory would
            # grow with the square of their number. So only the last band is.
            is_last = number == sums.npartitions
            earlier = summaries if is_last or len(summaries) < 2 else [summaries[0], summaries[-1]]
            graph[key] = Task(key, _compared, self.compare, TaskRef(pair), *earlier)
            if self.compare:
                graph[summary] = Task(summary, operator.getitem, TaskRef(pair), 1)
                summaries.append(TaskRef(summary))
        chunks = (*sums.chunks[:-1], (self.width,))
        inputs: Any = [sums]
        layers = HighLevelGraph.from_collections(name, graph, inputs)
        return da.Array(layers, name, chunks, meta=np.empty((0,) * len(chunks), self.dtype))


def _compared(compare: Callable[..., Any] | None, pair: tuple[Array, Any], *earlier: Any) -> Array:
    result, summary = pair
    if compare:
        compare(*earlier, summary)
    return result
