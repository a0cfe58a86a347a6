"""Checking the input of an estimator, without reading lazy arrays."""

import math
from typing import Any

import numpy as np
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from daskrp.data import View
from daskrp.engine.source import Source
from daskrp.linalg.formats import is_sparse, to_sparse

IMPUTE = "Fill them first, as with SimpleImputer, or use daskrp.pca, which can leave them out"


def as_samples(estimator: Any, X: Any) -> Any:
    """Return real samples x features as an ndarray, a CSR matrix, or a Dask, Zarr or h5py array.

    Only arrays in memory are searched for NaN here; the others refuse it when they are read. The
    number of rows of a Dask array may stay unknown, until `Source.of` finds it.
    """
    if hasattr(type(X), "to_dask_array"):
        X = X.to_dask_array()
    if getattr(X, "chunks", None) is None or hasattr(type(X), "columns"):
        refuse_masked("X", X)
        if is_sparse(X) and X.ndim == 2:
            X = to_sparse(X).matrix if X.dtype.kind != "c" else X
        return check_array(X, accept_sparse="csr", estimator=estimator, input_name="X")
    X = View.of(X).array
    if X.ndim != 2:
        raise ValueError(
            f"expected a 2D array of samples x features, not one of shape {X.shape}; "
            "reshape your data, or use daskrp's functions, which take any number of axes"
        )
    if X.dtype.kind == "c":
        raise ValueError("Complex data not supported by the estimators; daskrp's functions take it")
    return Source.of(X).array if math.isnan(X.shape[1]) or 0 in X.shape else X


def validate(estimator: Any, X: Any, *, reset: bool) -> Any:
    """Return `as_samples`, and record (if `reset`) or compare the number and names of the features."""
    if named := hasattr(X, "columns"):  # a wrong name explains more than the NaN that it leads to
        table = X._meta if hasattr(type(X), "to_dask_array") else X  # the same columns, in pandas
        validate_data(estimator, table, reset=reset, skip_check_array=True)
    samples = as_samples(estimator, X)
    if not named:
        validate_data(estimator, samples, reset=reset, skip_check_array=True)
    return samples


def source_of(X: Any, *, gaps: bool = False) -> Source:
    """Return checked samples as the engine takes them. Unknown chunk sizes are computed here."""
    return Source.of(View.of(X).array, gaps=gaps)


def refuse_gaps(found: bool) -> None:
    """Raise if NaN was `found` in a lazy array, by a method that would have left it out."""
    if found:
        raise ValueError(f"X has missing values (NaN). {IMPUTE}")


def refuse_masked(name: str, array: Any) -> None:
    """Raise for masked values, since `check_array` would use whatever lies under the mask."""
    if np.ma.is_masked(array):
        raise ValueError(
            f"{name} has masked values; fill them first (numpy.ma.filled), or drop those samples"
        )
