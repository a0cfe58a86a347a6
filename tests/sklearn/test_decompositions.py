"""`PCA` and `TruncatedSVD` beside scikit-learn's own."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from sklearn import decomposition
from sklearn.model_selection import GridSearchCV

from daskrp.sklearn import PCA, TruncatedSVD
from tests.support import Counted, assert_orthonormal, exact, gaussian, orthonormal

both = pytest.mark.parametrize("kind", [PCA, TruncatedSVD])
FITTED = ("components_", "singular_values_", "explained_variance_", "explained_variance_ratio_")


def data(m, spread, mean=1.0):
    n = len(spread)
    return (gaussian((m, n)) * spread) @ orthonormal(n, n, seed=1) + mean * gaussian(n, seed=2)


def peer(kind, rank, **options):
    if kind is PCA:
        return decomposition.PCA(rank, svd_solver="full", **options)
    return decomposition.TruncatedSVD(rank, algorithm="arpack", random_state=0)


def assert_same_fit(ours, theirs, tol=1e-9):
    for name in FITTED + ("mean_", "noise_variance_", "n_components_", "n_samples_") * isinstance(ours, PCA):
        atol = tol if name in ("components_", "mean_") else 1e-20
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), tol, atol, err_msg=name)


def streamed(estimator, x, size):
    for start in range(0, x.shape[0], size):
        estimator.partial_fit(x[start : start + size])
    return estimator


X = data(200, 0.8 ** np.arange(20))


@pytest.mark.parametrize(
    ("kind", "rank", "options"),
    [(TruncatedSVD, 4, {}), (PCA, 4, {}), (PCA, None, {}), (PCA, 0.9, {}), (PCA, 4, {"whiten": True})],
)
@pytest.mark.parametrize("form", [np.asarray, lambda x: da.from_array(x, (70, 8))], ids=["numpy", "dask"])
def test_fit_agrees_with_scikit_learn(kind, rank, options, form):
    ours, theirs = kind(rank, **options).fit(form(X)), peer(kind, rank, **options).fit(X)
    assert_same_fit(ours, theirs)
    y = ours.transform(form(X + 1))
    np.testing.assert_allclose(y, theirs.transform(X + 1), atol=1e-8)
    np.testing.assert_allclose(ours.inverse_transform(y), theirs.inverse_transform(np.asarray(y)), atol=1e-8)


@pytest.mark.parametrize(("kind", "passes"), [(PCA, 1), (TruncatedSVD, 2)])
@pytest.mark.usefixtures("uncached")
def test_fit_converges_or_keeps_to_its_passes(kind, passes):
    x = Counted(data(1200, 1 / np.arange(1, 601), mean=0.02), (300, 600))
    ours, theirs = kind(3, memory="16MB", random_state=0).fit(x.lazy), peer(kind, 3).fit(x.values)
    np.testing.assert_allclose(ours.explained_variance_ratio_, theirs.explained_variance_ratio_, rtol=2e-3)
    assert x.most > passes
    x.reads.clear()
    rough = kind(3, memory="16MB", passes=passes).fit(x.lazy)
    assert x.most == passes
    if kind is TruncatedSVD:  # whose last pass measures the components, however rough they are
        np.testing.assert_allclose(rough.explained_variance_, rough.transform(x.values).var(axis=0))


@pytest.mark.parametrize("rank", [3, 20])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, lambda x: da.from_array(x, (70, 8))])
def test_the_likelihood(rank, form):
    x = np.where(abs(X) > 0.3, X, 0)
    ours, theirs = PCA(rank).fit(form(x)), peer(PCA, rank).fit(x)
    np.testing.assert_allclose(ours.score_samples(form(2 * x)), theirs.score_samples(2 * x))
    assert ours.score(form(x)) == pytest.approx(theirs.score(x))
    np.testing.assert_allclose(ours.get_covariance(), theirs.get_covariance(), atol=1e-10)
    np.testing.assert_allclose(ours.get_precision(), theirs.get_precision(), atol=1e-7)


@pytest.mark.parametrize("methods", [["fit"], ["partial_fit"], ["fit", "partial_fit"]])
def test_noise_below_the_rounding_of_float32_variances(methods):
    x = data(100, np.r_[3, 2, 1, np.full(17, 1e-4)]).astype("f4")
    ours, theirs = PCA(3), peer(PCA, 3).fit(np.tile(exact(x), (len(methods), 1)))
    for method in methods:
        getattr(ours, method)(x)
    assert ours.noise_variance_ == pytest.approx(theirs.noise_variance_, rel=1e-3)
    assert ours.score(x) == pytest.approx(theirs.score(exact(x)), abs=0.02)


def test_noise_below_the_rounding_of_a_likelihood_is_refused():
    x = data(100, np.r_[3, 2, 1, np.full(17, 1e-8)])
    with pytest.raises(ValueError, match="singular"):
        PCA(3).fit(x).score(x)


def test_the_likelihood_finds_the_rank():
    x = da.from_array(data(300, np.r_[5, 4, 3, np.ones(17)]), 100)
    assert GridSearchCV(PCA(), {"n_components": [1, 3, 10]}, cv=2).fit(x).best_params_ == {"n_components": 3}


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_whitening_does_not_blow_up_rounding(method, dtype):
    x = data(50, np.r_[3.0, 1.0, np.zeros(6)]).astype(dtype)
    pca = getattr(PCA(4, whiten=True), method)(x)
    np.testing.assert_allclose(pca.transform(x).std(axis=0, ddof=1), [1, 1, 0, 0], atol=1e-5)
    np.testing.assert_allclose(pca.inverse_transform(pca.transform(x)), x, atol=1e-5)
    with pytest.raises(ValueError, match="singular"):
        pca.score(x)


@both
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_constant_data(kind, method):
    estimator = getattr(kind(2), method)(np.full((6, 4), 0.1))
    np.testing.assert_allclose(
        [estimator.explained_variance_, estimator.explained_variance_ratio_], 0, atol=1e-20
    )
    assert_orthonormal(estimator.components_.T, 1e-12)


@both
@pytest.mark.parametrize("scale", [1e-25, 1e25])
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_extreme_float32(kind, scale, method):
    x = (X * scale).astype("f4")
    assert_same_fit(getattr(kind(3), method)(x), peer(kind, 3).fit(exact(x)), tol=1e-4)


@both
@pytest.mark.parametrize("size", [1, 3, 85])
def test_batches_of_any_size_are_exact_at_low_rank(kind, size):
    x = gaussian((90, 20)) * 0.8 ** np.arange(20) @ gaussian((20, 100), seed=1) + np.arange(90)[:, None] / 20
    estimator = kind(5).partial_fit(x[:size])
    assert estimator.transform(x).shape == (90, 5)
    assert_orthonormal(estimator.components_.T, 1e-12)
    assert_same_fit(streamed(estimator, x[size:], size), peer(kind, 5).fit(x), tol=1e-8)
    assert estimator.n_samples_seen_ == 90


@pytest.mark.parametrize("drift", [0, 0.5])
@pytest.mark.parametrize("size", [25, 250])
def test_partial_fit_beside_incremental_pca(drift, size):
    """The spectrum decays slowly, so both must discard much."""
    x = data(750, np.arange(1, 201) ** -0.5) + drift * np.linspace(0, 1, 750)[:, None] ** np.arange(200)
    true = peer(PCA, 5).fit(x)
    ours, theirs = (
        streamed(each, x, size) for each in (PCA(5, random_state=0), decomposition.IncrementalPCA(5))
    )
    short, their_short = (1 - each.explained_variance_ / true.explained_variance_ for each in (ours, theirs))
    assert 0 <= short.min() <= short.max() < min(0.02, their_short.max())
    assert ours.transform(x).var(axis=0).sum() > theirs.transform(x).var(axis=0).sum()
    np.testing.assert_allclose(ours.mean_, true.mean_)
    total = ours.explained_variance_ / ours.explained_variance_ratio_
    np.testing.assert_allclose(total, x.var(axis=0, ddof=1).sum())


@both
@pytest.mark.parametrize(("size", "form"), [(0, np.asarray), (3, np.asarray), (30, da.from_array)])
def test_float32_with_a_large_mean(kind, size, form):
    x = (288 + data(60, 0.01 * 0.7 ** np.arange(12), mean=0)).astype("f4")
    ours, theirs = streamed(kind(4), form(x), size) if size else kind(4).fit(x), peer(kind, 4).fit(exact(x))
    assert {getattr(ours, name).dtype for name in FITTED} == {np.dtype("f4")}
    assert_same_fit(ours, theirs, tol=1e-3)
    if kind is PCA:
        np.testing.assert_allclose(ours.transform(x), theirs.transform(exact(x)), atol=1e-7)


@both
def test_partial_fit_goes_on_from_fit_and_fit_starts_anew(kind):
    x = gaussian((60, 4)) @ gaussian((4, 30), seed=1)
    x[30:] += 3 * x[0]
    estimator = pickle.loads(pickle.dumps(kind(4).fit(x[:20]))).partial_fit(x[20:])
    np.testing.assert_allclose(estimator.components_, peer(kind, 4).fit(x).components_, atol=1e-9)
    np.testing.assert_allclose(estimator.explained_variance_, peer(kind, 4).fit(x).explained_variance_)
    assert_same_fit(estimator.fit(X), peer(kind, 4).fit(X))


@both
def test_a_stream_is_read_once_and_not_kept(kind):
    estimator, batch = kind(2).partial_fit(X), Counted(np.tile(X, (20, 1)), (1500, 8))
    size = len(pickle.dumps(estimator))
    assert len(pickle.dumps(estimator.partial_fit(batch.lazy))) < size + 20
    assert batch.most == 1


def test_features_of_very_different_scales():
    x = gaussian((100, 4)) * [1e8, 1, 1e-1, 1e-2]
    assert_same_fit(streamed(PCA(), x, 30), peer(PCA, 4).fit(x), tol=1e-4)


def test_without_a_rank_all_components_so_far_are_kept():
    pca = PCA()
    assert [pca.partial_fit(batch).n_components_ for batch in np.split(X[:27], 3)] == [9, 18, 20]


def test_scores_in_sparse_chunks_are_rebuilt():
    pca, y = PCA(2).fit(X), np.eye(5, 2)
    for sparse in (scipy.sparse.csr_array(y), da.from_array(y, (3, 1)).map_blocks(scipy.sparse.csr_array)):
        np.testing.assert_allclose(pca.inverse_transform(sparse), y @ pca.components_ + pca.mean_)


def test_rebuilt_samples_come_in_chunks_of_bounded_size():
    pca = PCA(2).fit(gaussian((3, 5000)))
    assert pca.inverse_transform(da.ones((10**6, 2), chunks=10**5)).blocks[0, 0].nbytes < 2**27


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: PCA(21).fit(X), "at most n_features=20"),
        (lambda: PCA(21).partial_fit(X), "at most n_features=20"),
        (lambda: TruncatedSVD(4).fit(X[:3]), "at most n_samples=3"),
        (lambda: PCA(0.9).partial_fit(X), "give partial_fit an integer"),
        (lambda: PCA("mle").fit(X), "must be an integer"),
        (lambda: PCA(whiten="no").fit(X), "True or False"),
        (lambda: TruncatedSVD(passes=1).fit(X), "passes must be at least 2"),
        (lambda: PCA(2).fit(X).inverse_transform(X), "20 columns, but PCA has 2 components"),
        (lambda: PCA(2).fit(X).set_params(n_components=3).partial_fit(X), "from 2 to 3"),
    ],
)
def test_bad_arguments(call, text):
    with pytest.raises((ValueError, TypeError), match=text):
        call()
