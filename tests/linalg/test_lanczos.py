"""Block Lanczos and the Gram matrix's eigenvectors, on spectra that are known."""

import numpy as np
import pytest
import scipy.sparse

import daskrp as rp
from daskrp.linalg.eigen import Eigen
from daskrp.linalg.solvers.krylov import Limits
from daskrp.linalg.solvers.lanczos import Ritz, lanczos, lanczos_width, of_gram
from tests.support import assert_orthonormal, gaussian, singular_values


def drawn(seed, n=800):
    """Return a rank and singular values with plateaus, exact copies, gaps and zeros."""
    rng = np.random.default_rng(seed)
    rank, i = int(np.exp(rng.uniform(0, np.log(90)))), np.arange(1.0, n + 1)
    s = [i ** -rng.uniform(0.05, 2), 1 - (i / n) ** (2 / 3) * 0.9, rng.uniform(0.85, 0.999) ** i][seed % 3]
    for _ in range(rng.integers(4)):
        start, length = rng.integers(rank + 5), rng.integers(2, 80)
        s[start : start + length] = s[start] * (1 - rng.choice([0, 1e-6, 1e-4, 1e-2]) * rng.random(length))
    s[rng.integers(rank + 2) :] *= rng.choice([1, 1, 0.995, 0.9, 1e-2, 0])
    return rank, np.sort(s)[::-1] + (s[0] == 0)


@pytest.mark.parametrize("seed", [*range(24), 261, 463, 784])
def test_converged_values_are_within_the_promise(seed):
    (rank, s), limits = (
        drawn(seed),
        Limits(lanczos_width(drawn(seed)[0]), 2 * drawn(seed)[0] + 200, 500, True),
    )
    found = lanczos(lambda v: s[:, None] ** 2 * v, len(s), float, rank, limits)
    if not found.converged:  # which only a block's worth of copies may cause
        assert np.any(s[limits.width - 1 : rank] > 0.999 * s[: rank - limits.width + 1])
        found = rp.svd(scipy.sparse.diags_array(s), rank, route="krylov")
    else:
        assert_orthonormal(found.v, 1e-12)
    np.testing.assert_allclose(found.s[:rank] ** 2, s[:rank] ** 2, rtol=1e-3, atol=1e-12 * s[0] ** 2)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("n", "count"), [(1, 1), (2, 1), (60, 3), (60, 60), (1200, 12)])
def test_eigenvectors_of_a_gram_matrix(dtype, n, count):
    a = gaussian((n, n), dtype=dtype) * np.arange(1, n + 1) ** -0.5
    g = a.conj().T @ a
    found = of_gram(g, count, 1e-12, 0)
    assert isinstance(found, Ritz if n > 1000 else Eigen)
    v, squares = found.vectors(count), found.s[:count] ** 2
    np.testing.assert_allclose(squares, np.linalg.eigvalsh(g)[::-1][:count], atol=1e-13 * squares[0])
    np.testing.assert_allclose(g @ v, v * squares, atol=1e-12 * squares[0])
    assert_orthonormal(v, 1e-13)


@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize("wide", [False, True])
def test_a_sparse_matrix_in_memory(dtype, wide):
    x = scipy.sparse.random_array((900, 500), density=0.02, dtype=dtype, rng=0, format="csr")
    x = x.T.tocsr() if wide else x
    r, p = rp.svd(x, 12, route="krylov"), rp.pca(x, 12, route="krylov")
    assert "Lanczos" in str(r.plan)
    np.testing.assert_allclose(r.s, singular_values(x.toarray())[:12], rtol=2e-4)
    assert r.error == pytest.approx(np.linalg.norm(x - r.reconstruct()) / np.linalg.norm(x.data), rel=1e-5)
    np.testing.assert_allclose(p.singular_values, singular_values(x.toarray() - x.mean(0))[:12], rtol=2e-4)
    np.testing.assert_allclose(p.transform(x), p.scores, atol=1e-5)
    assert_orthonormal(r.u, 1e-5)


@pytest.mark.parametrize(
    "s", [np.repeat([3.0, 2.0, 1.0], [30, 30, 940]), 0.5 ** np.arange(1000), np.zeros(1000)]
)
def test_copies_and_tiny_values_of_a_sparse_matrix(s):
    r = rp.svd(scipy.sparse.diags_array(s), 40, route="krylov")
    np.testing.assert_allclose(r.s, s[:40], rtol=1e-3, atol=1e-14)
    assert r.converged
