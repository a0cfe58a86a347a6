"""The transformers that are a random map."""

import dask.array as da
import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics.pairwise import cosine_similarity, rbf_kernel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_html_repr

import daskrp as rp
from daskrp.sklearn import KernelFeatures, RandomProjection
from tests.support import Counted, gaussian

X = gaussian((9, 48)) / 7


@pytest.mark.parametrize(
    ("parameters", "omega"),
    [
        ({"modes": (6, 8), "replicates": 2}, rp.KhatriRaoMap(48, 6, seed=3, modes=(6, 8), replicates=2)),
        ({"map": "khatri-rao", "entries": "sparse"}, rp.KhatriRaoMap(48, 6, seed=3, entries="sparse")),
        ({"map": "dense", "rank": 2, "modes": (6, 8)}, rp.DenseMap(48, 6, seed=3)),
        ({"modes": [6, 8], "rank": 2}, rp.TensorTrainMap(48, 6, seed=3, modes=(6, 8), rank=2)),
        (
            {"map": "tensor-train", "n_components": (2, 3), "modes": (12, 4)},
            rp.TensorTrainMap(48, (2, 3), seed=3, modes=(12, 4)),
        ),
        ({"kind": "hankel", "rank": 2}, rp.StructuredMap(48, 6, seed=3, kind="hankel")),
        (
            {"map": "structured", "kind": "low-displacement", "rank": 2},
            rp.StructuredMap(48, 6, seed=3, kind="low-displacement", rank=2),
        ),
        ({"map": "sparse-sign", "modes": (6, 8)}, rp.SparseSignMap(48, 6, seed=3)),
        ({"nonzeros": 2}, rp.SparseSignMap(48, 6, seed=3, nonzeros=2)),
        ({"map": rp.DenseMap(48, 4, seed=8)}, rp.DenseMap(48, 4, seed=8)),
    ],
)
def test_parameters_choose_the_map(parameters, omega):
    projection = RandomProjection(6, random_state=3).set_params(**parameters).fit(X)
    assert (projection.map_, projection.n_components_) == (omega, omega.k)
    y = projection.transform(X)
    np.testing.assert_allclose(y, X @ projection.components_.T, atol=1e-12)
    shortest = np.linalg.lstsq(omega.matrix().T, y.T)[0].T
    np.testing.assert_allclose(projection.inverse_transform(y), shortest, atol=1e-12)


@pytest.mark.parametrize("n", [48, 300])
def test_the_defaults_are_those_of_the_functions(n):
    x = gaussian((4, n))
    np.testing.assert_array_equal(
        RandomProjection(6, random_state=3).fit_transform(x), rp.project(x, 6, seed=3)
    )
    np.testing.assert_array_equal(
        KernelFeatures(6, random_state=3).fit_transform(x), rp.embed(x, 3, kernel="gaussian", seed=3)
    )


def test_one_grid_ranges_over_all_maps():
    x, y = (each[:300] for each in load_digits(return_X_y=True))
    pipeline = make_pipeline(RandomProjection(36, modes=(8, 8), random_state=0), RidgeClassifier())
    maps = ["khatri-rao", "dense", "tensor-train", "structured", "sparse-sign"]
    grid = {"randomprojection__map": maps, "randomprojection__rank": [1, 2]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(x, y)
    assert search.cv_results_["mean_test_score"].min() > 0.7


@pytest.mark.parametrize("parameters", [{}, {"map": "dense"}, {"kind": "toeplitz"}])
def test_features_estimate_their_kernel(parameters):
    angles = np.arccos(cosine_similarity(X).clip(max=1))
    for kernel, expected in {"gaussian": rbf_kernel(X, gamma=0.4), "angular": 1 - 2 * angles / np.pi}.items():
        z = KernelFeatures(20_000, kernel=kernel, gamma=0.4, random_state=0, **parameters).fit_transform(X)
        assert z.shape == (9, 20_000)
        np.testing.assert_allclose(z @ z.T, expected, atol=0.04)


def test_an_odd_number_of_gaussian_features_has_no_bias():
    """A map and its negative are equally likely, and their mean product is that of the even number."""
    x = np.vstack([X, -X])
    odd, even = (KernelFeatures(n, random_state=0).fit_transform(x) for n in (5, 6))
    products = odd @ odd.T
    assert odd.shape == (18, 5)
    np.testing.assert_allclose((products[:9, :9] + products[9:, 9:]) / 2, even[:9] @ even[:9].T, atol=1e-12)


def test_a_huge_map_is_not_formed_for_display():
    projection = RandomProjection(1000).fit(da.ones((2, 10**10), chunks=-1))
    assert "RandomProjection" in estimator_html_repr(projection)


def test_gamma_from_the_scale_of_the_data():
    x = Counted(X + np.arange(48) / 50, (4, 20))
    gamma = KernelFeatures(gamma="scale").fit(x.lazy).gamma_
    assert (gamma, x.most) == (pytest.approx(1 / (48 * x.values.var())), 1)
    assert gamma == pytest.approx(RBFSampler(gamma="scale").fit(x.values)._gamma)
    assert KernelFeatures(gamma="scale").fit(np.ones((3, 2))).gamma_ == 1


def test_a_map_that_biases_the_kernel_warns():
    with pytest.warns(rp.AccuracyWarning, match="biases"):
        KernelFeatures(modes=(6, 8)).fit_transform(X)


@pytest.mark.parametrize(
    ("estimator", "text"),
    [
        (RandomProjection(modes=(28, 28)), r"modes \(28, 28\) .* shape \(48,\)"),
        (RandomProjection(map="sparse"), "map must be one of"),
        (RandomProjection(map=rp.DenseMap((6, 8), 2)), r"shape \(6, 8\), but X has rows of 48"),
        (RandomProjection((2, 3), map="dense"), "n_components must be an integer"),
        (RandomProjection(kind="hankel", replicates=2), "no map takes all of replicates, kind"),
        (KernelFeatures(kernel="poly"), "kernel.* must be one of"),
        (KernelFeatures(gamma=0), "gamma must be positive"),
        (KernelFeatures(gamma="auto"), '"scale"'),
    ],
)
def test_fit_refuses_bad_parameters(estimator, text):
    with pytest.raises((ValueError, TypeError), match=text):
        estimator.fit(X)
