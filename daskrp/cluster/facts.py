"""What one process of a cluster says about itself.

This file travels as text, so that it runs where daskrp is missing or different. A pickled function would not
do: its byte code can crash another version of Python. The names that it imports are those of every release.
"""

import json
import platform
from importlib.metadata import version
from typing import Any


def facts() -> str:
    """Return this process's versions, BLAS threads and `fingerprints`, or the error in the way, as JSON."""
    found: dict[str, Any] = {"python": platform.python_version(), "dask": version("distributed")}
    try:
        import daskrp.maps.entries

        found["daskrp"], found["maps"] = daskrp.__version__, daskrp.maps.entries.VERSION
        found["fingerprints"] = fingerprints()
        found["blas_threads"] = blas_threads()
    except Exception as error:
        found["error"] = f"{type(error).__name__}: {error}"
    return json.dumps(found)


def blas_threads() -> int | None:
    from threadpoolctl import threadpool_info

    return max(
        (pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"), default=None
    )


def fingerprints() -> dict[str, list[float]]:
    """Return xᵀΩ for each kind of map Ω. No entry of x is zero, so every entry of Ω counts."""
    import numpy as np

    import daskrp.maps
    from daskrp.maps import DenseMap, KhatriRaoMap, RandomMap, TensorTrainMap, default_map, derive_seed
    from daskrp.maps.factors import KINDS
    from daskrp.maps.structured import StructuredMap

    shape, k, seed = (6, 7, 8), 8, derive_seed(0, "check")
    maps: dict[str, RandomMap] = {
        **{f"{kind} KhatriRaoMap": KhatriRaoMap(shape, k, seed=seed, entries=kind) for kind in KINDS},
        "default map": default_map(shape, k, seed),
        "DenseMap": DenseMap(shape, k, seed=seed),
        "TensorTrainMap": TensorTrainMap(shape, k, seed=seed, rank=2),
        "StructuredMap": StructuredMap(shape, k, seed=seed),
    }
    if hasattr(daskrp.maps, "SparseSignMap"):  # where it is missing, the client finds that the maps differ
        maps["SparseSignMap"] = daskrp.maps.SparseSignMap(shape, k, seed, nonzeros=3)
    x = np.sqrt(np.linspace(1, 2, np.prod(shape)))
    return {name: (x @ each.matrix()).tolist() for name, each in maps.items()}
