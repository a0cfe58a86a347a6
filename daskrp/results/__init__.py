"""What the decompositions return."""

from daskrp.results.base import Layout, Report
from daskrp.results.pca import PCAResult
from daskrp.results.svd import SVDResult
from daskrp.results.tucker import TuckerResult

__all__ = ["Layout", "PCAResult", "Report", "SVDResult", "TuckerResult"]
