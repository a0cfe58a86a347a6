"""Random projections and low-rank decompositions of Dask and xarray arrays larger than memory."""

from importlib import import_module as _import_module
from importlib.metadata import version as _version
from types import ModuleType as _ModuleType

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


def __getattr__(name: str) -> _ModuleType:
    # The plots sit above this module, and workers have no use for them.
    if name == "plot":
        return _import_module("daskrp.plot")
    raise AttributeError(f"module 'daskrp' has no attribute {name!r}")
