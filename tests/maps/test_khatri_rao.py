import math

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import random_array

import daskrp as rp
from daskrp.linalg.formats import to_sparse
from daskrp.maps import default_map
from tests.support import chunkings, gaussian


@given(st.integers(64, 10**15))
def test_any_length_folds_into_few_large_modes(length):
    modes = rp.KhatriRaoMap(length, 1).modes
    assert length <= math.prod(modes) < length + math.prod(modes[1:])
    assert 2 <= len(modes) <= 4
    assert max(modes) - min(modes) <= len(modes)
    assert max(modes) <= 2**14


@given(
    st.data(), st.lists(st.integers(1, 7), min_size=1, max_size=3), st.lists(st.integers(1, 6), max_size=3)
)
def test_modes_need_not_line_up_with_axes_or_chunks(data, shape, inner):
    modes = (math.ceil(math.prod(shape) / math.prod(inner)), *inner)
    omega, x = rp.KhatriRaoMap(shape, 3, modes=modes, replicates=2), gaussian((2, *shape))
    lazy = da.from_array(x, chunks=data.draw(chunkings(x.shape)))
    expected = x.reshape(2, -1) @ omega.matrix()
    np.testing.assert_allclose(rp.project(lazy, omega).compute(scheduler="sync"), expected, atol=1e-12)


@pytest.mark.parametrize(("samples", "replicates"), [(40, 4), (700, 1)])
@pytest.mark.parametrize("shape", [(50_021,), (150, 300), (20_000, 2), (2, 20_000)])
def test_blocks_larger_than_a_strip(shape, samples, replicates):
    omega, n = rp.KhatriRaoMap(shape, 40, replicates=replicates), math.prod(shape)
    x = sliding_window_view(gaussian((n + samples - 1,), dtype="f4"), n).copy()  # unequal, and quick to draw
    expected = x @ omega.matrix().astype("f4")
    for count in (1, samples):
        y = rp.project(x[:count].reshape(count, *shape), omega)
        np.testing.assert_allclose(y, expected[:count], atol=2e-3)


def test_storage_is_a_sum_over_the_modes():
    assert rp.KhatriRaoMap(784, 50, modes=(28, 28), replicates=5).stored == 50 * 5 * 56
    assert rp.DenseMap((28, 28), 50).stored == 50 * 784


@pytest.mark.parametrize("modes", [(28, 27), (30, 30)])
def test_modes_that_do_not_fit(modes):
    with pytest.raises(ValueError, match=r"\(784,\).*\(28, 28\)"):
        rp.KhatriRaoMap(784, 5, modes=modes)


@pytest.mark.parametrize(
    ("entries", "replicates", "fourth_moment"),
    [("gaussian", 1, 3), ("gaussian", 4, 3), ("rademacher", 1, 3 - 2 / 6), ("spherical", 1, 18 / 8)],
)
def test_variance_on_a_constant_field(entries, replicates, fourth_moment):
    # The standard error is about 2%. The formula printed in the paper would give 2 in every case.
    k = 400_000
    y = rp.project(np.full((6, 6), 1 / 6), rp.KhatriRaoMap((6, 6), k, entries=entries, replicates=replicates))
    assert np.var(k * y**2) == pytest.approx(2 + (fourth_moment**2 - 3) / replicates, rel=0.08)


@pytest.mark.parametrize("shape", [(20, 20), (6, 6, 6, 6), (401,)])
def test_the_map_for_an_integer_keeps_norms_on_smooth_data(shape):
    k = 50_000
    assert default_map(shape, k, 0).replicates > 1
    y = rp.project(np.ones((1, *shape)) / math.sqrt(math.prod(shape)), k)
    assert np.var(k * y**2) < 3.7  # where a plain Khatri-Rao map has 6 or more


@pytest.mark.parametrize("dtype", ["f8", "c16"])
@pytest.mark.parametrize(
    ("samples", "density"),
    [(3, 1e-5), (40, 0.01), (20, 0.25)],
    ids=["by rows", "by columns", "by several columns"],
)
def test_sparse_samples_of_any_density(samples, density, dtype):
    omega = rp.KhatriRaoMap(140_001, 17, replicates=2)  # with two strips, and a surplus in its modes
    x = random_array((samples, 140_001), density=density, dtype=dtype, format="csr", rng=0)
    expected = x @ omega.matrix()
    np.testing.assert_allclose(rp.project(x, omega), expected, atol=1e-9)
    halves = [omega._apply(to_sparse(x[:, a:b]), (a,)) for a, b in ((0, 70_003), (70_003, None))]
    np.testing.assert_allclose(sum(halves), expected, atol=1e-9)
