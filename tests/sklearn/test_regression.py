import pickle
from functools import partial

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler
from sklearn.utils.estimator_checks import check_estimator

import daskrp as rp
from daskrp.asymmetric.exponent import ScaledProjection, objective
from daskrp.engine.source import Source
from daskrp.sklearn import ProjectedLinearRegression, ProjectedLogisticRegression
from tests.support import Counted, gaussian

Linear = partial(ProjectedLinearRegression, random_state=0)
Logistic = partial(ProjectedLogisticRegression, random_state=0)
SIZES = np.geomspace(3, 0.03, 40)
X = gaussian((150, 40)) * SIZES
SCORES = X[:, 5:15] / SIZES[5:15] @ gaussian((10, 3), 1) + 1 + 0.3 * gaussian((150, 3), 2)
PROBLEMS = {
    "one target": (partial(Linear, alpha=3), Ridge(3), SCORES[:, 0]),
    "three targets": (partial(Linear, fit_intercept=False), Ridge(fit_intercept=False), SCORES),
    "no penalty": (partial(Linear, alpha=0), LinearRegression(), SCORES[:, 0]),
    "two classes": (
        partial(Logistic, C=0.5, tol=1e-10),
        LogisticRegression(C=0.5, tol=1e-10),
        SCORES[:, 0] > 0,
    ),
    "three classes": (
        partial(Logistic, tol=1e-10),
        LogisticRegression(tol=1e-10, solver="newton-cholesky"),
        np.array(["b", "c", "a"])[SCORES.argmax(axis=1)],
    ),
}
every_problem = pytest.mark.parametrize(("make", "peer", "y"), PROBLEMS.values(), ids=PROBLEMS)


def explicit(x, omega, exponent):
    s = np.mean(X**2, axis=0) ** exponent
    return x * s * np.linalg.norm(X) / np.linalg.norm(X * s) @ omega.matrix()


@pytest.mark.parametrize("estimator", [Linear(20), Logistic(20)], ids=["linear", "logistic"])
def test_scikit_learn_s_checks(estimator):
    results = check_estimator(estimator, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


@every_problem
def test_it_is_scikit_learn_on_projected_features(make, peer, y):
    model, new = make(12, exponent=-0.4).fit(X, y), gaussian((20, 40), 3) * SIZES
    peer.fit(explicit(X, model.map_, -0.4), y)
    for method in ("predict", "decision_function", "predict_proba", "predict_log_proba"):
        if hasattr(peer, method):
            expected = getattr(peer, method)(explicit(new, model.map_, -0.4))
            lazy = getattr(model, method)(da.from_array(new, chunks=((7, 0, 13), 15)))
            assert (type(lazy), lazy.shape, lazy.dtype) == (da.Array, expected.shape, expected.dtype)
            for found in (getattr(model, method)(new), lazy.compute()):
                assert found == pytest.approx(expected, abs=1e-4)


@every_problem
def test_the_gradient_against_finite_differences(make, peer, y):
    features, solve = ScaledProjection(Source(X), rp.DenseMap(40, 12), 2), partial(make()._solve, y=y)
    below, above = (solve(z).objective for z in features.at([0.3 - 1e-4, 0.3 + 1e-4]))
    assert objective(features, solve, 0.3)[1] == pytest.approx((above - below) / 2e-4, rel=1e-4)


@every_problem
def test_learning_finds_the_least_objective_in_few_passes(make, peer, y):
    x = Counted(X, (90, 25))
    model = make(12, exponent="learn", exponents=[-1, -0.5, 0.5, 1]).fit(x.lazy, y)
    assert x.most <= 8
    tried = np.clip([*(model.exponent_ + np.array([0, -0.01, 0.01])), *np.linspace(-1, 1, 9)], -1, 1)
    assert np.argmin([model._solve(explicit(X, model.map_, each), y).objective for each in tried]) == 0
    np.testing.assert_allclose(model.coef_, make(12, exponent=model.exponent_).fit(X, y).coef_, atol=1e-7)


@every_problem
def test_a_search_is_cross_validation_in_two_passes(make, peer, y):
    x, grid = Counted(X, (90, 25)), [-1, 0, 1]
    model = make(12, exponent="search", exponents=grid, cv=3).fit(x.lazy, y)
    assert x.most == 2
    scoring = "neg_log_loss" if hasattr(model, "classes_") else "neg_mean_squared_error"
    losses = {
        each: -cross_val_score(peer, explicit(X, model.map_, each), y, cv=3, scoring=scoring).mean()
        for each in grid
    }
    assert model.cv_losses_ == pytest.approx(losses, rel=1e-4)
    assert model.exponent_ == min(losses, key=losses.get)


def test_every_kind_of_input_gives_the_same_model():
    x, y = np.round(10 * X * (X > 0.2)), SCORES[:, 0]
    expected, lazy = Linear(12).fit(x, y), da.from_array(x, chunks=(90, 25))
    assert not expected.coef_[-1]  # that feature is always zero
    for same in (
        x.astype("u1"),
        x.astype("f4"),
        sp.csc_array(x),
        lazy.map_blocks(sp.csr_array),
        lazy[lazy[:, 0] > -1],
    ):
        model = Linear(12).fit(same, da.from_array(y, chunks=70))
        np.testing.assert_allclose(model.coef_, expected.coef_)
        np.testing.assert_allclose(model.predict(same), expected.predict(x), atol=1e-5)


@pytest.mark.parametrize("name", ["khatri-rao", "dense", "tensor-train", "structured", "sparse-sign"])
def test_every_map(name):
    model = Linear(12, map=name, exponent=0.5).fit(X, SCORES)
    z = explicit(X, model.map_, 0.5)
    np.testing.assert_allclose(model.predict(X), Ridge().fit(z, SCORES).predict(z))


@pytest.mark.parametrize("exponent", [-1, 2, "learn"])
def test_extreme_scales(exponent):
    expected = Linear(12, exponent=exponent, alpha=0).fit(X, SCORES).predict(X)
    for scale in (1e-50, 1e50):
        found = Linear(12, exponent=exponent, alpha=0).fit(X * scale, SCORES).predict(X * scale)
        np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_penalty_below_rounding_with_more_components_than_features():
    found = Linear(60).fit(X * 1e8, SCORES).predict(X * 1e8)
    np.testing.assert_allclose(found, LinearRegression().fit(X, SCORES).predict(X), atol=1e-5)


@pytest.mark.parametrize(("scale", "mean"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_a_classifier_does_not_depend_on_units_or_origin(scale, mean):
    x, y = X * scale + mean, SCORES[:, 0] > 0
    expected = Logistic(12, exponent=0).fit(X, y).predict_proba(X)
    found = Logistic(12, exponent=0, C=scale**-2).fit(x, y).predict_proba(x)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_failed_fit_leaves_no_coefficients_of_another_width():
    model = Linear(4).fit(X, SCORES)
    with pytest.raises(ValueError, match="one target for each"):
        model.fit(X[:, :20], SCORES[1:])
    with pytest.raises(NotFittedError):
        model.predict(X[:, :20])


def test_pipelines_and_grid_searches():
    pipeline = make_pipeline(MaxAbsScaler(), Logistic(exponent="learn", exponents=[-1, 1]))
    grid = {"projectedlogisticregression__n_components": [1, 40]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(X, SCORES[:, 0] > 0)
    assert search.best_estimator_[-1].map_.k == 40
    search = GridSearchCV(Linear(12), {"exponent": [-2, 0]}, cv=2, error_score="raise")
    assert search.fit(da.from_array(X, chunks=50), SCORES[:, 0]).best_params_ == {"exponent": 0}


def test_the_pickle_is_one_number_for_each_feature():
    x = sp.random_array((50, 5000), density=0.01, rng=0)
    assert len(pickle.dumps(Linear(200).fit(x, SCORES[:50, 0]))) < 8 * 5000 + 2000


def test_bad_arguments_are_refused_before_any_read():
    x, y = Counted(X, 50), SCORES[:, 0] > 0
    for model, targets, text in [
        (Linear(exponent="best"), y, "'search', 'learn'"),
        (Linear(exponent=np.nan), y, "finite"),
        (Linear(exponent="search", exponents=[]), y, "exponents"),
        (Linear(exponent="search", cv=200), y, "200"),
        (Linear(alpha=-1), y, "alpha"),
        (Linear(10**12, map="dense"), y, "lower n_components"),
        (Linear(), y[1:], "150 samples and y has 149"),
        (Linear(), np.ma.masked_array(y, y), "y has masked"),
        (Linear(), da.ma.masked_array(y, y), "y has masked"),
        (Logistic(C=0), y, "C must"),
        (Logistic(), y | True, "one class"),
    ]:
        with pytest.raises(ValueError, match=text):
            model.fit(x.lazy, targets)
    assert x.most == 0
