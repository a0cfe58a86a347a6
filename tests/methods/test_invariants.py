"""What must hold however long the iteration runs, on the spectra that make it run long."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import daskrp as rp
from daskrp.linalg.solvers.krylov_space import KrylovSpace
from tests.support import (
    assert_orthonormal,
    exact,
    gaussian,
    relative_error,
    rounding,
    singular_values,
    with_spectrum,
)

N = 400
INDEX = np.arange(N)


@st.composite
def spectra(draw):
    flat = np.linspace(1, draw(st.sampled_from([0, 0.7, 0.99])), N)
    levels = draw(st.integers(2, 40))
    return draw(
        st.sampled_from(
            [
                flat,
                np.where(draw(st.integers(3, 200)) > INDEX, 1 - INDEX / 1e4, flat / 3),  # a cluster
                np.sqrt(10 + np.floor((N - INDEX) * levels / N)),  # each value many times
                np.where(draw(st.integers(1, 4)) > INDEX, 30, flat),  # spikes over a floor
            ]
        )
    )


@settings(max_examples=25)
@given(
    spectra(),
    st.sampled_from(["sparse", "f4", "f8", "c8"]),
    st.sampled_from(["krylov", "alternating"]),
    st.booleans(),
    st.integers(1, 8),
    st.integers(0, 99),
)
def test_more_passes_keep_every_invariant(s, kind, route, centre, rank, seed):
    x = scipy.sparse.diags_array(s).tocsr() if kind == "sparse" else with_spectrum(N + 30, N, s, kind, seed)
    a = x.toarray() if kind == "sparse" else exact(x)
    a = a - centre * a.mean(axis=0)
    true, eps, before = singular_values(a)[:rank], rounding(x.dtype), 1.0
    for passes in (3, 7, 24, 80):
        result = (rp.pca if centre else rp.svd)(x, rank, passes=passes, route=route, seed=seed)
        if centre:
            u, found, vt = result.scores / result.singular_values, result.singular_values, result.components
        else:
            u, found, vt = result
        assert_orthonormal(u, 10 * eps)
        assert_orthonormal(vt.T, 10 * eps)
        assert np.all(found <= true + 100 * eps * true[0])
        assert result.error == pytest.approx(relative_error(a, exact(u) * found @ exact(vt)), abs=100 * eps)
        assert result.error <= before + eps
        before = result.error
    np.testing.assert_allclose(found, true, rtol=1e-3)


@pytest.mark.parametrize(("dtype", "eps"), [("f8", 1e-12), ("f4", 1e-6)])
def test_forty_restarts_add_no_error(dtype, eps):
    s = np.linspace(1, 0.7, 2000)
    a = s.astype(dtype)[:, None]
    y = a * gaussian((2000, 8), dtype=dtype)
    space = KrylovSpace.from_range(y, a * y, precise=dtype == "f8")
    best = space.history[-1]
    for step in range(120):
        if step % 3 == 2:
            space.restart(8)
        space.add_product(y := a * space.next_v().astype(dtype))
        space.add_adjoint_product(a * y, fused=True)
        before, best = best, space.history[-1]
        assert np.all(before.s[:5] - 10 * eps <= best.s[:5])
        assert np.all(best.s[:5] <= s[:5] + 100 * eps)
    np.testing.assert_allclose(best.s[:5], s[:5], rtol=1e-4)


def test_a_flat_sparse_spectrum():
    s = np.linspace(1, 0.7, 2000)
    np.testing.assert_allclose(rp.svd(scipy.sparse.diags_array(s).tocsr(), 5, passes=24).s, s[:5], rtol=1e-3)


@pytest.mark.parametrize("function", [rp.svd, rp.pca])
def test_one_hot_classes_of_nearly_equal_size(function):
    sizes = np.random.default_rng(0).integers(11, 22, 3000)
    classes = np.repeat(np.arange(3000), sizes)
    x = scipy.sparse.csr_array((np.ones(len(classes)), (np.arange(len(classes)), classes)))
    total = len(classes) - (function is rp.pca) * np.sum(sizes**2) / len(classes)
    assert 1 - function(x, 5).error ** 2 == pytest.approx(5 * 21 / total, rel=2e-3)
