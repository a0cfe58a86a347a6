"""`svd` of a SciPy `LinearOperator`."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import daskrp as rp
from tests.support import (
    assert_orthonormal,
    assert_peaks_positive,
    gaussian,
    rounding,
    svd_error,
    with_spectrum,
)

INDEX = np.arange(1.0, 301)
SPECTRA = {
    "steep": 0.3**INDEX,
    "slow": INDEX**-0.5,
    "flat": np.linspace(1, 0.7, 300),
    "low rank": np.where(INDEX < 4, 1 / INDEX, 0),
    "zero": 0 * INDEX,
}


class Counting(LinearOperator):
    def __init__(self, x):
        super().__init__(x.dtype, x.shape)
        self.x, self.products = x, 0

    def _matmat(self, v):
        self.products += 1
        return self.x @ v.astype(self.dtype)

    def _rmatmat(self, q):
        self.products += 1
        return self.x.conj().T @ q.astype(self.dtype)


@pytest.mark.parametrize("s", SPECTRA.values(), ids=SPECTRA)
@pytest.mark.parametrize(("shape", "dtype"), [((400, 300), "f8"), ((300, 400), "f4"), ((300, 300), "c16")])
def test_equals_the_known_spectrum(s, shape, dtype):
    x = with_spectrum(*shape, s, dtype)
    u, found, vt = result = rp.svd(operator := Counting(x), 6)
    np.testing.assert_allclose(found, s[:6], rtol=1e-3, atol=rounding(dtype))
    assert_orthonormal(u, rounding(dtype))
    assert_orthonormal(vt.T, rounding(dtype))
    assert_peaks_positive(vt.T)
    assert (u.dtype, result.passes, result.converged) == (x.dtype, operator.products, True)
    assert result.error_is_estimate
    assert result.error == pytest.approx(svd_error(x, result), rel=0.05, abs=rounding(dtype))


def test_a_matrix_that_is_never_formed():
    """The running sum of n values has the singular values 1 / (2 sin((2i - 1) π / (4n + 2)))."""
    n = 50_000
    running = LinearOperator((n, n), np.cumsum, lambda q: np.cumsum(q[::-1])[::-1], dtype=float)
    s, result = 0.5 / np.sin((2 * np.arange(1, 5) - 1) * np.pi / (4 * n + 2)), rp.svd(running, 4)
    np.testing.assert_allclose(result.s, s, rtol=1e-3)
    assert result.error == pytest.approx(np.sqrt(1 - np.sum(s**2) / (n * (n + 1) / 2)), rel=0.02)


@pytest.mark.parametrize("shape", [(1, 9), (9, 1), (5, 4)])
def test_all_of_a_small_one(shape):
    x = gaussian(shape)
    np.testing.assert_allclose(rp.svd(aslinearoperator(x), min(shape)).reconstruct(), x, atol=1e-12)


@pytest.mark.parametrize(("s", "tol"), [(0.5**INDEX, 1e-3), (0.9**INDEX, 1e-3), (INDEX**-1, 0.1)])
def test_tol_gives_nearly_the_lowest_rank(s, tol):
    x = with_spectrum(400, 300, s)
    result = rp.svd(aslinearoperator(x), tol=tol)
    lowest = np.sum(np.sqrt(np.cumsum(s[::-1] ** 2)) > tol * np.linalg.norm(s))
    assert lowest <= result.rank <= 1.1 * lowest
    assert svd_error(x, result) <= tol


@pytest.mark.filterwarnings("ignore::daskrp.AccuracyWarning")
@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_more_passes_toward_a_tol_are_never_worse(dtype):
    x = with_spectrum(400, 300, INDEX**-0.5, dtype)
    errors = [
        svd_error(x, rp.svd(aslinearoperator(x), 22, tol=0.1, passes=passes)) for passes in range(2, 16)
    ]
    assert np.all(np.diff(errors) < 1e-12)


def test_passes_limit_the_products_and_a_plan_takes_none(tmp_path):
    operator = Counting(gaussian((300, 300)))
    assert "LinearOperator" in str(rp.plan(rp.svd, operator, 5))
    assert operator.products == 0
    result = rp.svd(operator, 5, passes=3)
    assert (operator.products, result.passes, result.converged) == (3, 3, False)
    result.save(tmp_path / "svd.zarr")
    np.testing.assert_array_equal(rp.load(tmp_path / "svd.zarr").u, result.u)
    with pytest.warns(rp.AccuracyWarning, match="tol=0.1 was not met.*more passes"):
        rp.svd(operator, tol=0.1, passes=4)


X = gaussian((30, 30), dtype=complex)


@pytest.mark.parametrize(
    ("operator", "options", "message"),
    [
        (LinearOperator(X.shape, X.dot, X.T.dot), {}, "not the adjoint"),
        (LinearOperator(X.shape, X.dot), {}, "needs rmatvec"),
        (LinearOperator(X.shape, X.dot, X.conj().T.dot, dtype=float), {}, "set its dtype"),
        (aslinearoperator(X * np.nan), {}, "NaN or infinite"),
        (aslinearoperator(X * 1e-200), {}, "too small"),
        (aslinearoperator(X * 1e200), {}, "too large"),
        (aslinearoperator(X[:0]), {}, "empty"),
        (aslinearoperator(X), {"passes": 1}, "passes=2 or more"),
        (aslinearoperator(X), {"route": "gram"}, "route of a LinearOperator"),
        (aslinearoperator(X), {"missing": "mask"}, "neither sample_dims nor missing"),
        (aslinearoperator(X[:2]), {}, "between 1 and 2"),
    ],
)
def test_refusals(operator, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rp.svd(operator, 3, **options)


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_extreme_scales(scale):
    x = with_spectrum(40, 30, [3.0, 2.0, 1.0])
    np.testing.assert_allclose(rp.svd(aslinearoperator(scale * x), 5).s / scale, [3, 2, 1, 0, 0], atol=1e-12)


@pytest.mark.parametrize("method", [rp.pca, rp.tucker, rp.project])
def test_other_methods_say_that_they_take_none(method):
    with pytest.raises(TypeError, match="only svd takes a LinearOperator"):
        method(aslinearoperator(X), 2)
