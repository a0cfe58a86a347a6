"""Random projections and low-rank decompositions of Dask and xarray arrays larger than memory."""

from importlib.metadata import version as _version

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
    "project",
    "svd",
    "tucker",
]
