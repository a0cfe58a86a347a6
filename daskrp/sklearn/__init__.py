"""Estimators in scikit-learn's form, for NumPy, sparse, pandas and Dask input."""

from daskrp._core.extras import require as _require

_require("sklearn", "sklearn")

# ruff: noqa: E402
from daskrp.sklearn.kernels import KernelFeatures
from daskrp.sklearn.pca import PCA
from daskrp.sklearn.projection import RandomProjection
from daskrp.sklearn.regression import ProjectedLinearRegression, ProjectedLogisticRegression
from daskrp.sklearn.svd import TruncatedSVD

__all__ = [
    "PCA",
    "KernelFeatures",
    "ProjectedLinearRegression",
    "ProjectedLogisticRegression",
    "RandomProjection",
    "TruncatedSVD",
]
