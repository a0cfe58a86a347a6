"""The primitives of `linalg.tall` for tall matrices that stay on the workers, as Dask arrays.

Each is one compute, and keeps its result, so graphs do not pile up and the data is not read again.
"""

from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

from daskrp._core.arrays import Array
from daskrp.engine.names import unique
from daskrp.engine.scheduler import Graph, Scheduler, add_tree, kept_array
from daskrp.linalg import tall
from daskrp.linalg.blas import sharing_cores


def _per_block(
    name: str, arrays: Sequence[da.Array], primitive: Any, **options: Any
) -> tuple[Graph, list[Key]]:
    """Return a task for each block of rows, which runs the NumPy `primitive`, and their keys."""
    settings = unique("coefficients")
    graph: Graph = {settings: DataNode(settings, options)}
    for index in np.ndindex(*arrays[0].numblocks):
        blocks = (TaskRef((array.name, *index)) for array in arrays)
        graph[(name, *index)] = Task((name, *index), _call, primitive, TaskRef(settings), *blocks)
    return graph, list(graph)[1:]


def _call(primitive: Callable[..., Array], options: dict[str, Any], *blocks: Array) -> Array:
    with sharing_cores():
        return primitive(*blocks, **options)


def _rowwise_block(*blocks: Array, **options: Any) -> Any:
    return tall.rowwise(*blocks, **options)


def _summarize_block(*blocks: Array, **options: Any) -> Array:
    return tall.summarize(*blocks, **options)


@tall.rowwise.register(da.Array)
def _rowwise(*arrays: da.Array, apply: Callable[..., Array], width: int, dtype: Any) -> da.Array:
    name = unique("combine")
    graph, keys = _per_block(name, arrays, _rowwise_block, apply=apply, width=width, dtype=dtype)
    _, kept = Scheduler(lazy=True).run(graph, arrays, fetch=[], keep=keys)
    return kept_array(kept, name, (*arrays[0].chunks[:-1], (width,)), dtype)


@tall.summarize.register(da.Array)
def _summarize(*arrays: da.Array, apply: Callable[..., Array], merge: Callable[..., Array]) -> Array:
    graph, keys = _per_block(unique("inner"), arrays, _summarize_block, apply=apply, merge=merge)
    total = add_tree(graph, (unique("sum"),), keys, merge, fan=16)  # summaries are small
    summary: Array = Scheduler(lazy=True).run(graph, arrays, fetch=[total])[0][0]
    return summary


@tall.noise.register(da.Array)
def _noise(like: da.Array, width: int, seed: int) -> Any:
    shape, chunks = (*like.shape[:-1], width), (*like.chunks[:-1], (width,))
    return da.random.default_rng(seed).standard_normal(shape, chunks=chunks)
