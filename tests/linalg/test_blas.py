import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from daskrp.linalg import tall
from daskrp.linalg.blas import in_parallel
from tests.support import blas_threads, gaussian


def test_threads_take_the_place_of_those_of_blas():
    both = threading.Barrier(2, timeout=30)

    def meet(item):
        both.wait()
        return item, blas_threads()

    with threadpool_limits(2):
        assert in_parallel(meet, range(4)) == [(item, {1}) for item in range(4)]
        assert blas_threads() == {2}


def test_a_limit_of_one_thread_is_kept():
    with threadpool_limits(1):
        assert set(in_parallel(lambda _: threading.get_ident(), range(4))) == {threading.get_ident()}


def test_the_error_state_and_errors_carry_over():
    with threadpool_limits(2):
        with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
            in_parallel(lambda x: 1 / x, np.arange(4.0))
        assert blas_threads() == {2}


def test_rounding_does_not_depend_on_the_threads():
    x, found = gaussian((100_000, 12)), []
    for threads in (1, 2):
        with threadpool_limits(threads):
            found.append(tall.inner([], x))
    np.testing.assert_array_equal(*found)
    np.testing.assert_allclose(found[0], x.T @ x, atol=1e-8)
