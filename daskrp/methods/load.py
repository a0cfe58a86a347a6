"""Reading what `save` wrote."""

from collections.abc import Mapping
from typing import Any

from daskrp.sketches.store.store import SketchStore, is_store
from daskrp.storage import FsPath, saveable
from daskrp.storage.paths import Url


def load(path: Url, *, storage_options: Mapping[str, Any] | None = None) -> Any:
    """Return the map, sketch or result that `save` wrote to `path`, or the sketch in a `SketchStore`.

    Every file is checked against its checksum. Nothing is unpickled, so a file cannot run code.

    Parameters
    ----------
    path : str or path
        A local path or an fsspec URL.
    storage_options : mapping, optional
        Options for the fsspec file system, such as credentials.

    Returns
    -------
    map, sketch or result
        Of the class that was saved. A factor above 256 MB that came from Dask input stays lazy, unless
        the file is netCDF.

    Raises
    ------
    ValueError
        If a file is missing, cut short or changed, is of a newer format, or is not daskrp's.
    FileNotFoundError
        If there is nothing at `path`.

    Examples
    --------
    >>> import daskrp as rp
    >>> rp.KhatriRaoMap(784, 50, seed=7).save("memory://examples/map.zarr")
    >>> rp.load("memory://examples/map.zarr").seed
    7
    """
    place = FsPath.of(path, storage_options)
    if is_store(place):
        return SketchStore(path, storage_options=storage_options).read()
    return saveable.read(place)
