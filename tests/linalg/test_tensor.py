import numpy as np
import pytest
import tensorly

from daskrp.linalg.eigen import Eigen
from daskrp.linalg.tucker.tensor import all_but_one, leading, nearly_leading
from tests.support import assert_orthonormal, gaussian, orthonormal, with_spectrum


@pytest.mark.parametrize("shape", [(7,), (9, 4), (5, 30, 3), (3, 12, 1, 20)])
def test_the_dimension_tree_equals_tensorly(shape):
    x, matrices = gaussian(shape, dtype=complex), [gaussian((n, 4), n) for n in shape]
    found = dict(all_but_one(x, matrices, [*range(len(shape)), None], np.dtype(complex)))
    assert len(found) == len(shape) + 1
    for skip, product in found.items():
        expected = tensorly.tenalg.multi_mode_dot(x, [m.T for m in matrices], skip=skip)
        np.testing.assert_allclose(product, expected, atol=1e-11)


@pytest.mark.parametrize("shape", [(40, 12), (12, 40)])
@pytest.mark.parametrize("smallest", [1e-2, 1e-12])
def test_leading_vectors_of_a_graded_matrix(shape, smallest):
    u, s = orthonormal(shape[0], 6, 0), np.geomspace(1, smallest, 6)
    found = leading(u * s @ orthonormal(shape[1], 6, 1).T, 6)
    np.testing.assert_allclose(np.abs(np.sum(found * u, axis=0)), 1, atol=1e-6)


def test_leading_vectors_are_completed():
    found = leading(gaussian((20, 2)), 9)
    assert found.shape == (20, 9)
    assert_orthonormal(found, 1e-13)


def test_a_tight_cluster_gives_all_the_vectors_asked_for():
    # For about one of these matrices in five, LAPACK's search by index finds too few.
    for seed in range(40):
        q = np.linalg.qr(gaussian((64, 64), seed)).Q
        for count in (1, 3):
            s, vectors = (found := Eigen(q @ q.T)).s[:count], found.vectors(count)
            np.testing.assert_allclose(s, np.ones(count), strict=True)
            np.testing.assert_allclose(vectors.T @ vectors, np.eye(count), atol=1e-12)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("s", [np.arange(1, 151) ** -0.5, 0.03 ** np.arange(9), np.ones(3), np.zeros(9)])
def test_power_steps_leave_out_hardly_more_than_the_svd(dtype, s):
    matrix = with_spectrum(150, 400, s, dtype)
    basis = nearly_leading(matrix, 7)
    assert_orthonormal(basis, 1e-13)
    left_out = np.linalg.norm(matrix - basis @ (basis.conj().T @ matrix))
    assert left_out <= 1.002 * np.linalg.norm(s[7:]) + 1e-14
