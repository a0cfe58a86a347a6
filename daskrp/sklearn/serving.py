"""Transforming samples in memory by one product, where tiles and tasks would take longer than that.

Each function returns None if it does not apply, or if its result shows a trace of bad values. The estimator
then calls the library's own function, which names them.
"""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array, issparse

from daskrp._core import checks
from daskrp._core.arrays import STRIP, Array, floating
from daskrp.linalg.formats import to_sparse
from daskrp.linalg.products import times
from daskrp.maps import DenseMap, KhatriRaoMap, RandomMap
from daskrp.operators.projection import is_tame

_LARGEST_KEPT = 2**22  # entries of a matrix
_FEW = 16  # samples, for which no map's structure beats a product with its matrix

# A matrix lives as long as the estimator's map, but is no part of it, and so is never pickled or cloned.
_kept: WeakKeyDictionary[RandomMap, dict[np.dtype[Any], Array]] = WeakKeyDictionary()


@np.errstate(invalid="ignore", over="ignore")
def projected(X: Any, omega: RandomMap) -> Array | None:
    """Return X Ω, for a small batch or a small map."""
    if not ((dense := isinstance(X, np.ndarray)) or issparse(X)):
        return None
    samples, dtype = X.shape[0], floating(X.dtype)
    small = X.size + samples * omega.k <= STRIP or samples == 1
    by_matrix = samples <= _FEW or (isinstance(omega, DenseMap | KhatriRaoMap) and (dense or small))
    if samples * omega.k > STRIP:
        checks.fits_machine("the result", samples * omega.k * dtype.itemsize, "lower k, or pass a Dask array")
    if by_matrix and X.shape[1] * omega.k <= _LARGEST_KEPT:
        return _tame(times(X, _matrix(omega, dtype), dtype) if dense else X @ _matrix(omega, float), dtype)
    if not small:
        return None
    omega._check_size(dtype)
    return _tame(omega._apply(X if dense else to_sparse(X), (0,)), dtype)


@np.errstate(invalid="ignore", over="ignore")
def scores(X: Any, components: Array, mean: Array | None = None, scale: Array | float = 1) -> Array | None:
    """Return (X - mean) componentsᵀ / scale, for a small batch."""
    if isinstance(X, np.ndarray) and (X.size <= STRIP or len(X) == 1):
        working = np.result_type(floating(X.dtype), components)
        product = (X if mean is None else X - mean).astype(working, copy=False) @ components.T
    elif issparse(X) and (X.nnz + X.shape[0]) * len(components) <= STRIP:
        stored = csr_array((X.data.astype(float), np.arange(X.nnz), X.indptr), (X.shape[0], X.nnz))
        product = stored @ components.T[X.indices] - (0 if mean is None else components @ mean)
    else:
        return None
    return (product / scale).astype(floating(X.dtype), copy=False) if is_tame(product) else None


def _matrix(omega: RandomMap, dtype: Any) -> Array:
    """Threads that meet here at first each make the same matrix, and none sees one that is half made."""
    matrices = _kept.setdefault(omega, {})
    if (dtype := np.dtype(dtype)) not in matrices:
        matrices[dtype] = omega.matrix().astype(dtype, order="C", copy=False)
    return matrices[dtype]


def _tame(product: Array, dtype: np.dtype[Any]) -> Array | None:
    return product.astype(dtype, order="C", copy=False) if is_tame(product) else None
