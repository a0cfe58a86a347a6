"""Small batches take a shorter way than large ones, to the same values and the same errors."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array, csr_matrix
from sklearn.base import clone

from daskrp.maps.choice import MAPS
from daskrp.sklearn import PCA, RandomProjection, TruncatedSVD, serving
from tests.support import gaussian, relative_error, rounding

X = np.round(20 + 5 * gaussian((60, 90)))
ESTIMATORS = [
    *(RandomProjection(12, map=name, random_state=0) for name in ("auto", *MAPS)),
    PCA(5, random_state=0),
    PCA(5, whiten=True, random_state=0),
    TruncatedSVD(5, random_state=0),
]
every_estimator = pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)


def expected(fitted, x):
    scale = np.sqrt(fitted.explained_variance_) if getattr(fitted, "whiten", False) else 1
    return (x.astype(float) - getattr(fitted, "mean_", 0)) @ fitted.components_.T / scale


@every_estimator
@pytest.mark.parametrize("kind", [np.asarray, np.asfortranarray, csr_array, csr_matrix, pd.DataFrame])
def test_any_batch_gives_the_product_with_the_components(estimator, kind):
    fitted = clone(estimator).fit(X)
    for rows, dtype, result in ((1, "f4", "f4"), (1, "f8", "f8"), (40, "f4", "f4"), (3, "u1", "f8")):
        y = fitted.transform(kind(X[:rows].astype(dtype)))
        assert (type(y), y.dtype) == (np.ndarray, result)
        assert relative_error(expected(fitted, X[:rows]), y) < rounding(result)


@pytest.mark.parametrize("name", ["auto", "sparse-sign"])
@pytest.mark.parametrize("kind", [np.asarray, csr_array])
def test_a_large_map_keeps_no_matrix(name, kind):
    x = np.zeros((1, 10**6))
    x[0, [5, 77_777, 999_999]] = 1, -2, 3
    fitted = RandomProjection(64, map=name, random_state=0).fit(x)
    np.testing.assert_allclose(fitted.transform(kind(x)), [[1, -2, 3] @ fitted.map_._rows(np.flatnonzero(x))])
    assert fitted.map_ not in serving._kept


@every_estimator
def test_bad_rows_are_refused(estimator):
    fitted = clone(estimator).fit(X)
    for value, message in ((np.nan, "NaN"), (np.inf, "infinity"), (9.969209968386869e36, "fill value")):
        with pytest.raises(ValueError, match=message):
            fitted.transform(np.where(np.arange(90) == 7, value, X[:1]))
    for bad, message in ((X[:1, 1:], "89 features"), (X[0], "Reshape your data"), (X[:0], "0 sample")):
        with pytest.raises(ValueError, match=message):
            fitted.transform(bad)
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        fitted.fit(pd.DataFrame(X).add_prefix("x")).transform(X[:1])


def test_a_large_mean_and_huge_values_keep_their_digits():
    kelvins, huge = (288 + 0.002 * X).astype("f4"), (1e30 * X).astype("f4")
    for fitted, x in ((PCA(5).fit(kelvins), kelvins[:1]), (RandomProjection(5).fit(huge), huge[:1])):
        np.testing.assert_allclose(fitted.transform(x), expected(fitted, x), rtol=1e-4)


@every_estimator
def test_threads_share_an_estimator_and_leave_its_pickle_as_it_was(estimator):
    fitted = clone(estimator).set_params(random_state=5).fit(X)
    before = pickle.dumps(fitted)
    with ThreadPoolExecutor(8) as pool:
        rows = list(pool.map(fitted.transform, X[:, None]))
    np.testing.assert_allclose(np.vstack(rows), expected(fitted, X), atol=1e-9)
    assert pickle.dumps(fitted) == before
    assert len(before) < 700 or not isinstance(fitted, RandomProjection)


def test_a_kept_matrix_goes_with_its_fit():
    fitted = RandomProjection(7, random_state=123).fit(X)
    fitted.transform(X[:1])
    (kept,) = map(weakref.ref, serving._kept[fitted.map_].values())
    y = fitted.set_params(random_state=124).fit_transform(X[:1])
    np.testing.assert_allclose(y, expected(fitted, X[:1]))
    gc.collect()
    assert kept() is None
