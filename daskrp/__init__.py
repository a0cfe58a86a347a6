"""Random projections and low-rank decompositions of Dask and xarray arrays larger than memory."""

import sys as _sys
from importlib import import_module as _import_module
from importlib.metadata import version as _version
from types import ModuleType as _ModuleType

from daskrp._core.warn import AccuracyWarning
from daskrp.cluster.check import check
from daskrp.maps import DenseMap, KhatriRaoMap, SparseSignMap, StructuredMap, TensorTrain, TensorTrainMap
from daskrp.methods.averaged_range import averaged_range
from daskrp.methods.balance import balance
from daskrp.methods.embed import embed
from daskrp.methods.hamming import hamming
from daskrp.methods.load import load
from daskrp.methods.lstsq import lstsq
from daskrp.methods.matmul import matmul
from daskrp.methods.open import open as open  # not in __all__, where it would hide Python's own
from daskrp.methods.pca import pca
from daskrp.methods.plan import plan
from daskrp.methods.project import project
from daskrp.methods.recommend_k import recommend_k
from daskrp.methods.spectral_density import spectral_density
from daskrp.methods.svd import svd
from daskrp.methods.tucker import tucker
from daskrp.sketches.matrix_sketch import MatrixSketch
from daskrp.sketches.store.store import SketchStore
from daskrp.sketches.tucker_sketch import TuckerSketch

__version__ = _version("daskrp")

__all__ = [
    "AccuracyWarning",
    "DenseMap",
    "KhatriRaoMap",
    "MatrixSketch",
    "SketchStore",
    "SparseSignMap",
    "StructuredMap",
    "TensorTrain",
    "TensorTrainMap",
    "TuckerSketch",
    "averaged_range",
    "balance",
    "check",
    "embed",
    "hamming",
    "load",
    "lstsq",
    "matmul",
    "pca",
    "plan",
    "plot",
    "project",
    "recommend_k",
    "spectral_density",
    "svd",
    "tucker",
]

# Released pickles, and the released API reference, name these modules.
_MOVED = {
    "data": "labels",
    "data.features": "labels.features",
    "data.labels": "labels.labels",
    "service": "cluster.check",
}
_sys.modules.update({f"daskrp.{old}": _sys.modules[f"daskrp.{new}"] for old, new in _MOVED.items()})


def __getattr__(name: str) -> _ModuleType:
    # The first two sit above this module and need extras, and workers have no use for them.
    if name in ("plot", "sklearn", "service"):
        return _import_module(f"daskrp.{name}")
    raise AttributeError(f"module 'daskrp' has no attribute {name!r}")
