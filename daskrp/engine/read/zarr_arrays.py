"""Finding the Zarr arrays behind an input, so that they are read with checks, and directly where possible.

The user's objects are never changed. Whatever leads to a Zarr array is copied, and leads to a `CheckedArray`.
"""

import copy
import sys
from typing import Any

import dask.array as da
from dask.blockwise import Blockwise
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import DataNode

from daskrp._core.warn import warn

# Where lazy wrappers, which index and decode, hold the next one: xarray's, and that of `labels/view.py`.
_INNER = ("array", "_array", "_data", "_variable")


def checked(array: Any) -> Any:
    """Return a Zarr array, a wrapper of one or a Dask array with checked reads; all else as it is."""
    if isinstance(array, da.Array):
        return _checked_graph(array)
    if isinstance(array, getattr(sys.modules.get("zarr"), "Array", ())):
        try:
            from daskrp.engine.read.zarr_checks import CheckedArray  # needs zarr, which is an extra

            return CheckedArray(array)
        except (ImportError, AttributeError) as error:
            warn(
                f"daskrp does not know zarr {sys.modules['zarr'].__version__} ({error}), so it cannot notice "
                "chunks that are missing or cut short; upgrade both",
                RuntimeWarning,
            )
    elif type(array).__module__.startswith(("xarray.", "daskrp.labels.")):
        name = next((name for name in _INNER if hasattr(array, name)), None)
        if name and (inner := checked(getattr(array, name))) is not getattr(array, name):
            array = copy.copy(array)
            setattr(array, name, inner)
    return array


def is_original(key: Any) -> bool:
    """Tell whether this is Dask's name for an object that `from_array` slices."""
    return isinstance(key, str) and key.startswith("original-")


def _checked_graph(array: da.Array) -> da.Array:
    """The keys stay as they are, so a chunk that the user's own tasks also need is still read once."""
    graph = array.__dask_graph__()
    if not isinstance(graph, HighLevelGraph):
        return array
    layers = {name: _checked_layer(layer) for name, layer in graph.layers.items()}
    if all(layers[name] is layer for name, layer in graph.layers.items()):
        return array
    return da.Array(HighLevelGraph(layers, graph.dependencies), array.name, array.chunks, meta=array._meta)


def _checked_layer(layer: Layer) -> Layer:
    if isinstance(layer, MaterializedLayer):
        nodes = {key: layer[key] for key in layer if is_original(key)}
        originals = {key: node.value if isinstance(node, DataNode) else node for key, node in nodes.items()}
        new = {key: DataNode(key, x) for key, old in originals.items() if (x := checked(old)) is not old}
        if new:
            return MaterializedLayer({**layer, **new}, layer.annotations, layer.collection_annotations)
    elif isinstance(layer, Blockwise):  # with `inline_array`, the object is a literal argument
        indices = tuple((checked(x) if axes is None else x, axes) for x, axes in layer.indices)
        if any(x is not old for (x, _), (old, _) in zip(indices, layer.indices, strict=True)):
            layer = copy.copy(layer)
            layer.indices = indices
            vars(layer).pop("_cached_dict", None)
    return layer
