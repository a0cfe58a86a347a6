"""Checking the input of an estimator, without reading lazy arrays."""

import math
from typing import Any

import numpy as np
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from daskrp._core.warn import warn
from daskrp.engine.read.zarr_arrays import checked
from daskrp.engine.source import Source
from daskrp.labels import Labels, View, tables
from daskrp.labels.times import TRANSPOSE, warn_of_time
from daskrp.labels.view import warn_of_list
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
        if (hasattr(type(X), "encoding") or hasattr(type(X), "ncattrs")) and X.dtype.kind in "iuf":
            X = checked(View.of(X).array)[...]  # xarray's or netCDF4's, which may mark missing values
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
    X = _by_name(estimator, X, reset)
    if named := hasattr(X, "columns"):  # a wrong name explains more than the NaN that it leads to
        table = X._meta if hasattr(type(X), "to_dask_array") else X  # the same columns, in pandas
        validate_data(estimator, table, reset=reset, skip_check_array=True)
    samples = as_samples(estimator, X)
    if not named:
        validate_data(estimator, samples, reset=reset, skip_check_array=True)
    return samples


def is_plain(estimator: Any, X: Any) -> bool:
    """Tell whether X is an array of floats in which `validate` could find fault with the values alone."""
    return (
        type(X) is np.ndarray
        and X.dtype in (np.float32, np.float64)
        and X.shape[1:] == (estimator.n_features_in_,)
        and len(X) > 0
        and not hasattr(estimator, "feature_names_in_")
    )


def _by_name(estimator: Any, X: Any, reset: bool) -> Any:
    """Record or match the names that scikit-learn ignores: a DataArray's, and columns that are not text."""
    warn_of_list(X)
    labels = _labels(X)
    names = labels.index(1) if getattr(X, "ndim", None) == 2 else None
    text = names is not None and bool(labels.table) and all(isinstance(name, str) for name in names)
    if reset:
        vars(estimator).pop("_feature_names", None)
        if names is not None and not text:
            estimator._feature_names = np.asarray(tables.as_index(names))
        if labels.dims or labels.table:
            warn_of_time(labels, X.shape, (0,), TRANSPOSE)
        return X
    recorded = None if text else getattr(estimator, "feature_names_in_", None)
    known = getattr(estimator, "_feature_names", recorded)
    if names is None or known is None or (order := tables.order(names, known, "X")) is None:
        return X
    return X.iloc[:, order.tolist()] if labels.table else X[:, order]


def scores_by_name(estimator: Any, Y: Any) -> Any:
    """Put the columns of a table in order, if they are those of `get_feature_names_out`."""
    if tables.is_table(Y) and Y.ndim == 2:
        for names in (estimator.get_feature_names_out().tolist(), list(range(Y.shape[1]))):
            if set(Y.columns) == set(names):
                return Y[names]
    return Y


def warn_of_order(X: Any, y: Any) -> None:
    """Warn if X and y label the same samples in different orders. scikit-learn pairs them by position."""
    if hasattr(type(X), "to_dask_array"):  # whose index would have to be read
        return
    ours, theirs = (_labels(each).index(0) for each in (X, y))
    if ours is None or theirs is None or ours.equals(theirs):
        return
    if len(ours) == len(theirs) and ours.isin(theirs).all():
        warn(
            "X and y have the same index in different orders, and are paired by position, as everywhere in "
            "scikit-learn; give y.loc[X.index] to pair them by name, or y.to_numpy()"
        )


def _labels(x: Any) -> Labels:
    if tables.is_table(x):
        return Labels(table=tables.names_of(x))
    labelled = hasattr(x, "coords") and getattr(x, "dims", None) and hasattr(x, "ndim")
    return Labels.of(x) if labelled else Labels()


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
