import numpy as np
import pytest

from daskrp.linalg.basis import Basis
from tests.support import assert_orthonormal, gaussian, with_spectrum


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("condition", [1, 1e4, 1e9, 1e13])
def test_orthonormal_and_backward_stable_at_any_condition(dtype, condition):
    basis, first = Basis(), with_spectrum(3000, 12, np.geomspace(1, 1 / condition, 12), dtype)
    second = first @ gaussian((12, 7)) + gaussian((3000, 7), 5) / condition  # nearly within the first
    for x in (first, second):
        coefficients = basis.extend(x)
        assert np.linalg.norm(basis.combine(coefficients) - x) < 1e-13 * np.linalg.norm(x)
    assert basis.width == 19
    assert_orthonormal(np.hstack(basis.blocks), 1e-13)


def test_dependent_columns_are_dropped():
    basis, x = Basis(), gaussian((50, 3)) @ gaussian((3, 8), 1)
    for block, width in ((x, 3), (2 * x, 3), (np.zeros((50, 2)), 3), (gaussian((50, 60), 2), 50)):
        basis.extend(block)
        assert basis.width == width
    assert_orthonormal(np.hstack(basis.blocks), 1e-13)
