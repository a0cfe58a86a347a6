"""What every transformer owes to scikit-learn, and to lazy input."""

import pickle
import subprocess
import sys
import tracemalloc

import dask
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
import xarray as xr
from sklearn import clone, config_context
from sklearn.datasets import load_digits
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.utils import estimator_checks

from daskrp.sklearn import PCA, KernelFeatures, RandomProjection, TruncatedSVD
from tests.support import Counted, gaussian

KINDS = [RandomProjection, KernelFeatures, TruncatedSVD, PCA]
each_kind = pytest.mark.parametrize("kind", KINDS)

X = (gaussian((40, 12)) * 0.8 ** np.arange(12)).clip(min=0)
CHUNKS = ((15, 0, 1, 24), (5, 7))
FORMS = {
    "dask": lambda x: da.from_array(x, CHUNKS),
    "unknown rows": lambda x: (lazy := da.from_array(x, (15, 5)))[lazy[:, 0] > -1],
    "unknown columns": lambda x: (lazy := da.from_array(x, (15, 5)))[:, lazy[0] > -1],
    "sparse chunks": lambda x: da.from_array(x, (15, 5)).map_blocks(scipy.sparse.csr_array),
    "pydata chunks": lambda x: da.from_array(x, (15, 5)).map_blocks(sparse.COO),
    "lazy xarray": lambda x: xr.DataArray(da.from_array(x, CHUNKS)),
    "xarray": xr.DataArray,
    "coo": scipy.sparse.coo_matrix,
    "pydata": sparse.COO,
    "pandas": pd.DataFrame,
    "nullable": lambda x: pd.DataFrame(x).convert_dtypes(),
    "big-endian": lambda x: x.astype(x.dtype.newbyteorder()),
}
LAZY = list(FORMS)[:6]


class Counting:
    """A scheduler that counts how often it is called."""

    calls = 0

    def __call__(self, graph, keys, **options):
        self.calls += 1
        return dask.get(graph, keys, **options)


@pytest.mark.parametrize(
    "estimator",
    [
        *(kind() for kind in KINDS),
        RandomProjection(map="tensor-train", rank=2),
        RandomProjection(3, map="sparse-sign"),
        KernelFeatures(map="structured", gamma="scale"),
    ],
    ids=repr,
)
def test_check_estimator(estimator):
    results = estimator_checks.check_estimator(estimator, on_skip=None)
    assert {each["check_name"] for each in results if each["status"] != "passed"} <= {"check_array_api_input"}


@each_kind
@pytest.mark.filterwarnings("ignore:X (does not have valid|has) feature names")
def test_the_checks_of_names_and_tables_that_check_estimator_leaves_out(kind):
    for name in (
        "dataframe_column_names_consistency",
        "get_feature_names_out_error",
        "transformer_get_feature_names_out",
        "transformer_get_feature_names_out_pandas",
        "set_output_transform",
        "set_output_transform_pandas",
        "global_output_transform_pandas",
    ):
        getattr(estimator_checks, f"check_{name}")(kind.__name__, kind(2))


@each_kind
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_input_gives_the_same(kind, form):
    x, expected = FORMS[form](X), kind(5, random_state=0).fit_transform(X)
    y = kind(5, random_state=0).fit_transform(x)
    assert isinstance(y, da.Array if form in LAZY else np.ndarray)
    np.testing.assert_allclose(y, expected, atol=1e-9)
    if kind is PCA:
        streamed, whole = kind(5).partial_fit(x).partial_fit(FORMS[form](X**2)), kind(5).fit(np.r_[X, X**2])
        np.testing.assert_allclose(streamed.components_, whole.components_, atol=1e-9)


@each_kind
def test_an_array_in_a_file(kind, tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        x = file.create_dataset("x", data=X, chunks=(7, 5))
        y = kind(5, random_state=0).fit_transform(x)
        np.testing.assert_allclose(y, kind(5, random_state=0).fit_transform(X), atol=1e-9)
        if hasattr(kind, "partial_fit"):
            np.testing.assert_allclose(kind(5).partial_fit(x).transform(x), y, atol=1e-9)


@each_kind
@pytest.mark.parametrize("form", ["dask", "coo"])
def test_float32_stays_float32(kind, form):
    x = FORMS[form](X.astype("f4"))
    for method in {"fit", "partial_fit"} & set(dir(kind)):
        estimator = getattr(kind(5), method)(x)
        y = estimator.transform(x)
        assert y.dtype == np.asarray(y).dtype == np.float32
        if hasattr(kind, "inverse_transform"):
            assert np.asarray(estimator.inverse_transform(y)).dtype == np.float32


@each_kind
def test_only_a_decomposition_reads_in_fit_and_nothing_else_does(kind):
    x, scheduler = Counted(X, (15, 5)), Counting()
    with dask.config.set(scheduler=scheduler):
        estimator = kind(5).fit(x.lazy[x.lazy[:, 0] > -1])
        assert (scheduler.calls > 0) == (x.most > 0) == (kind in (TruncatedSVD, PCA))
        scheduler.calls, _ = 0, x.reads.clear()
        y = estimator.transform(x.lazy)
        if hasattr(kind, "inverse_transform"):
            y = estimator.inverse_transform(y)
        assert (scheduler.calls, x.most) == (0, 0)
        y.compute()
    assert (scheduler.calls, x.most) == (1, 1)


@each_kind
def test_a_table_is_computed_once(kind):
    estimator, scheduler = kind(3).fit(X), Counting()
    expected = pd.DataFrame(estimator.transform(X), columns=[f"{kind.__name__.lower()}{i}" for i in range(3)])
    with dask.config.set(scheduler=scheduler):
        with config_context(transform_output="pandas"):
            pd.testing.assert_frame_equal(estimator.transform(FORMS["dask"](X)), expected)
        estimator.set_output(transform="pandas")
        pd.testing.assert_frame_equal(estimator.transform(FORMS["dask"](X)), expected)
    assert scheduler.calls == 2


@each_kind
def test_sparse_input_is_not_made_dense(kind):
    x = scipy.sparse.random_array((12_000, 3_000), density=1e-4, rng=0) @ scipy.sparse.diags_array(
        np.r_[30.0, 20.0, np.ones(2_998)]
    )
    tracemalloc.start()
    try:
        kind(2, random_state=0).fit_transform(x)
        if hasattr(kind, "partial_fit"):
            kind(2, random_state=0).partial_fit(x)
        assert tracemalloc.get_traced_memory()[1] < 8 * np.prod(x.shape) / 3
    finally:
        tracemalloc.stop()


@each_kind
def test_a_pickle_holds_no_map_scores_or_graph(kind):
    x = da.from_array(gaussian((1000, 3)) @ gaussian((3, 400), seed=1), (300, 400))
    estimator = kind(3).fit(x)
    data = pickle.dumps(estimator)
    assert len(data) < 1500 + (4 * 400 * 8 if kind in (TruncatedSVD, PCA) else 0)  # components and mean
    assert b"dask." not in data
    np.testing.assert_array_equal(pickle.loads(data).transform(x[:5]), estimator.transform(x[:5]))


@pytest.mark.parametrize("kind", [RandomProjection, KernelFeatures])
def test_random_state(kind):
    def seed(random_state):
        return kind(random_state=random_state).fit(X).map_.seed

    state = np.random.RandomState(0)
    assert seed(7) == seed(np.int64(7)) == 7
    assert seed(None) != seed(None)
    assert seed(np.random.RandomState(0)) == seed(state) != seed(state)
    with pytest.raises(ValueError, match="random_state must be at least 0"):
        seed(-1)


@each_kind
def test_a_grid_search_on_dask_input_agrees_with_one_in_memory(kind):
    x, y = (each[:300] for each in load_digits(return_X_y=True))
    pipeline = Pipeline([("reduce", kind(random_state=0)), ("classify", RidgeClassifier())])
    search = GridSearchCV(pipeline, {"reduce__n_components": [2, 50]}, cv=2, error_score="raise")
    lazy = clone(search).fit(da.from_array(x / 100, (100, 32)), da.from_array(y, 100))
    scores = search.fit(x / 100, y).cv_results_["mean_test_score"]
    np.testing.assert_allclose(lazy.cv_results_["mean_test_score"], scores)
    assert scores[0] < 0.7 < scores[1]


@each_kind
@pytest.mark.parametrize(
    ("where", "value", "text"),
    [((3, 4), np.nan, "NaN"), (3, np.nan, "NaN"), (np.s_[:, 4], np.nan, "NaN"), ((3, 4), np.inf, "infinite")],
)
def test_bad_values_in_a_lazy_array_are_refused_when_read(kind, where, value, text):
    bad = X.copy()
    bad[where] = value
    bad, fitted = da.from_array(bad, CHUNKS), kind(2).fit(X)
    if hasattr(kind, "partial_fit"):
        text = f"^(?!.*missing=).*{text}"  # which is no argument of an estimator
    with pytest.raises(ValueError, match=text):
        fitted.transform(bad).compute()
    if hasattr(kind, "partial_fit"):
        before = pickle.dumps(fitted)
        for method in (kind(2).fit, kind(2).partial_fit, fitted.partial_fit):
            with pytest.raises(ValueError, match=text):
                method(bad)
        assert pickle.dumps(fitted) == before


@each_kind
@pytest.mark.parametrize(
    ("x", "error", "text"),
    [
        (da.ones(5), ValueError, "2D array"),
        (da.ones((5, 4, 3)), ValueError, "2D array"),
        (da.ones((0, 3)), ValueError, "empty"),
        (da.ones((5, 3), dtype=complex), ValueError, "Complex"),
        (da.from_array(np.full((5, 3), "a")), TypeError, "numbers"),
        (np.ma.masked_equal(np.eye(3), 1), ValueError, "masked"),
    ],
)
def test_bad_arrays(kind, x, error, text):
    with pytest.raises(error, match=text):
        kind(2).fit(x)


@each_kind
def test_a_failed_fit_leaves_no_half_fitted_estimator(kind):
    for estimator in (kind(0), kind(2).fit(X).set_params(n_components=0)):
        with pytest.raises(ValueError, match="n_components must be at least 1"):
            estimator.fit(X[:, :5])
        with pytest.raises(NotFittedError):
            estimator.transform(X[:, :5])


def test_the_kernel_is_the_one_that_was_fitted():
    fitted = KernelFeatures(10).fit(X)
    before = fitted.transform(X)
    np.testing.assert_array_equal(fitted.set_params(kernel="angular").transform(X), before)


def test_scikit_learn_is_an_extra():
    script = (
        "import sys, daskrp; assert 'sklearn' not in sys.modules; "
        "sys.modules['sklearn'] = None; import daskrp.sklearn"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'pip install ".[sklearn]"' in done.stderr
