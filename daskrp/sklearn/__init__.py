"""Estimators in scikit-learn's form, for NumPy, sparse, pandas and Dask input."""

from daskrp.extras import require as _require

_require("sklearn", "sklearn")
