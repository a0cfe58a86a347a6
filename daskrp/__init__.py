"""Random projections and low-rank decompositions of Dask and xarray arrays larger than memory."""

from importlib import import_module as _import_module
from importlib.metadata import version as _version
from typing import Any as _Any

from daskrp.checks import AccuracyWarning
from daskrp.decompositions.pca import pca
from daskrp.decompositions.planning import plan
from daskrp.decompositions.svd import svd
from daskrp.decompositions.tucker import tucker
from daskrp.maps import DenseMap, KhatriRaoMap
from daskrp.projection import project
from daskrp.sketches.matrix_sketch import MatrixSketch
from daskrp.sketches.tucker_sketch import TuckerSketch
from daskrp.storage import SketchStore, load

__version__ = _version("daskrp")

__all__ = [
    "AccuracyWarning",
    "DenseMap",
    "KhatriRaoMap",
    "MatrixSketch",
    "SketchStore",
    "TuckerSketch",
    "load",
    "pca",
    "plan",
    "plot",
    "project",
    "svd",
    "tucker",
]


_ON_DEMAND = {
    "StructuredMap": "maps.structured",
    "TensorTrain": "maps.trains",
    "TensorTrainMap": "maps.tensor_train",
    "averaged_range": "decompositions.svd.averaged",
    "balance": "asymmetric",
    "check": "service",
    "embed": "embeddings",
    "hamming": "embeddings",
    "matmul": "asymmetric",
    "recommend_k": "advice",
    "spectral_density": "spectral",
}


def __getattr__(name: str) -> _Any:
    # The plots sit above this module, and workers have no use for them.
    if name in ("plot", "sklearn"):
        return _import_module(f"daskrp.{name}")
    if name in _ON_DEMAND:
        return getattr(_import_module(f"daskrp.{_ON_DEMAND[name]}"), name)
    raise AttributeError(f"module 'daskrp' has no attribute {name!r}")
