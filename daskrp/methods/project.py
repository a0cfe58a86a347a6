"""Random projection, y = Ωᵀx, which keeps distances as in the lemma of Johnson and Lindenstrauss.

Each chunk is multiplied by its own rows of Ω, made from the seed, and the products of a sample add up.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array
from daskrp.asymmetric.pair import BalancedMap, BalancedPair
from daskrp.engine.source import Source
from daskrp.labels.labels import Dims
from daskrp.labels.view import View
from daskrp.maps import RandomMap, TensorTrain
from daskrp.maps.choice import MapChoice
from daskrp.maps.trains import are_trains, is_train
from daskrp.operators import masked
from daskrp.operators.projection import contract


def project(
    x: Any,
    map_or_k: RandomMap | BalancedMap | int,
    *,
    sample_dims: Dims = None,
    seed: int | None = 0,
    missing: str = "raise",
) -> Any:
    """Project each sample of x to k components, keeping norms and distances on average.

    Parameters
    ----------
    x : NumPy, Dask, xarray, sparse, h5py or Zarr array; or a tensor train, or a list of trains
        The samples, chunked in any way. A `TensorTrain`, TensorLy's TTTensor or a list of cores is one
        sample, which a `TensorTrainMap` or `KhatriRaoMap` of the same modes projects core by core.
    map_or_k : map or int
        The map, or its number of components. An integer stands for a Khatri-Rao map under which the
        variance of a squared norm is at most 3.5/k of its square, however smooth the data. The `left` and
        `right` of a `balance` are maps too.
    sample_dims : name, number or a sequence of them, optional
        The axes that count samples; the others are projected. By default these are the axes before the
        map's shape or, for an integer, the first axis. A vector is one sample.
    seed : int or None
        The seed of the map chosen for an integer. A map brings its own. None draws one, which a
        labelled result records in its attributes.
    missing : {"raise", "mask"}
        With "mask", cells that are missing in every sample, such as land, count as zeros, and a sample that
        is missing everywhere gives NaN. Other gaps are always refused.

    Returns
    -------
    array of shape (*samples, k)
        ``x @ map.matrix()``, of the same kind as x, and lazy if x is. The last axis is "component".

    Examples
    --------
    >>> import dask.array as da, daskrp as rp
    >>> x = da.ones((1000, 256, 256), chunks=(100, 128, 256), dtype="float32")
    >>> rp.project(x, 64)
    dask.array<..., shape=(1000, 64), dtype=float32, chunksize=(100, 64), ...>
    """
    masks = checks.masks(missing)
    if isinstance(map_or_k, BalancedPair):
        raise TypeError(
            "a BalancedPair is two maps; give pair.left for samples like the x that it was fitted to, and "
            "pair.right for samples like w"
        )
    if isinstance(map_or_k, BalancedMap):
        return map_or_k._project(x, sample_dims, masks)
    if is_train(x, map_or_k, sample_dims):
        return _project_trains([x], map_or_k, sample_dims)[0]
    if are_trains(x, map_or_k, sample_dims):
        return _project_trains(x, map_or_k, sample_dims)

    view, choice = View.of(x), MapChoice(map_or_k, seed)
    rows, columns = view.split(sample_dims, default=choice.sample_axes(view.ndim))
    view.labels.reserve("component", rows)
    source = Source.of(view.array, view.labels.names, gaps=masks)
    omega = choice.map_for(source.shape, columns)
    projected = (masked.project if masks else contract)(source, rows, columns, omega)
    labels = view.labels
    return labels.attach(projected, (*rows, "component"), labels.name, seed=omega.seed, **labels.units)


def _project_trains(trains: Sequence[Any], omega: Any, sample_dims: Dims) -> Array:
    if sample_dims is not None:
        raise ValueError("a tensor train is one sample; leave sample_dims out, and give several as a list")
    return np.stack([TensorTrain(train).project(omega).reconstruct().ravel()[: omega.k] for train in trains])
