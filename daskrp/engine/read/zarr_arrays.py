"""Finding the Zarr arrays behind an input, so that they are read with checks, and directly where possible.

The user's objects are never changed. Whatever leads to a Zarr array is copied, and leads to a `CheckedArray`.
Likewise xarray's netCDF arrays become a `OneCacheArray`.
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
    elif type(array).__name__ == "NetCDF4ArrayWrapper":
        from daskrp.labels.stored.netcdf_cache import OneCacheArray  # needs netCDF4, which is an extra

        return OneCacheArray.of(array)
    elif (name := _inner(array)) and (inner := checked(getattr(array, name))) is not getattr(array, name):
        array = copy.copy(array)
        setattr(array, name, inner)
    return array


def cache_bytes(array: Any) -> int:
    """Return the most that the netCDF library keeps for a thread that reads a `checked` array."""
    caches: dict[str, int] = {}
    layers = getattr(array.dask, "layers", {}).values() if isinstance(array, da.Array) else None
    for each in [array] if layers is None else (x for layer in layers for x in _originals(layer).values()):
        while name := _inner(each):
            each = getattr(each, name)
        if type(each).__name__ == "OneCacheArray":
            caches[each.variable_name] = max(caches.get(each.variable_name, 0), each.cache_bytes)
    return sum(caches.values())


def _inner(array: Any) -> str | None:
    is_wrapper = type(array).__module__.startswith(("xarray.", "daskrp.labels."))
    return next((name for name in _INNER if hasattr(array, name)), None) if is_wrapper else None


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


def _originals(layer: Layer) -> dict[Any, Any]:
    """Return the objects that a layer may slice, by key; with `inline_array`, by their place as arguments."""
    if isinstance(layer, Blockwise):
        return {place: x for place, (x, axes) in enumerate(layer.indices) if axes is None}
    nodes = (
        {key: layer[key] for key in layer if is_original(key)} if isinstance(layer, MaterializedLayer) else {}
    )
    return {key: node.value if isinstance(node, DataNode) else node for key, node in nodes.items()}


def _checked_layer(layer: Layer) -> Layer:
    new = {key: x for key, old in _originals(layer).items() if (x := checked(old)) is not old}
    if new and isinstance(layer, Blockwise):
        layer = copy.copy(layer)
        layer.indices = tuple((new.get(place, x), axes) for place, (x, axes) in enumerate(layer.indices))
        vars(layer).pop("_cached_dict", None)
    elif new:
        nodes = {key: DataNode(key, x) for key, x in new.items()}
        return MaterializedLayer({**layer, **nodes}, layer.annotations, layer.collection_annotations)
    return layer
