"""Random projections and low-rank decompositions of Dask and xarray arrays larger than memory."""

from importlib import import_module as _import_module
from importlib.metadata import version as _version
from types import ModuleType as _ModuleType

from daskrp.advice import recommend_k
from daskrp.asymmetric import balance, matmul
from daskrp.checks import AccuracyWarning
from daskrp.decompositions.pca import pca
from daskrp.decompositions.planning import plan
from daskrp.decompositions.svd import svd
from daskrp.decompositions.svd.averaged import averaged_range
from daskrp.decompositions.tucker import tucker
from daskrp.embeddings import embed, hamming
from daskrp.maps import DenseMap, KhatriRaoMap, StructuredMap, TensorTrain, TensorTrainMap
from daskrp.projection import project
from daskrp.service import check
from daskrp.sketches.matrix_sketch import MatrixSketch
from daskrp.sketches.tucker_sketch import TuckerSketch
from daskrp.spectral import spectral_density
from daskrp.storage import SketchStore, load

__version__ = _version("daskrp")

__all__ = [
    "AccuracyWarning",
    "DenseMap",
    "KhatriRaoMap",
    "MatrixSketch",
    "SketchStore",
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


def __getattr__(name: str) -> _ModuleType:
    # These sit above this module and need extras, and workers have no use for them.
    if name in ("plot", "sklearn"):
        return _import_module(f"daskrp.{name}")
    raise AttributeError(f"module 'daskrp' has no attribute {name!r}")
