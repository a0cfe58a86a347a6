import math
import tracemalloc

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import daskrp as rp
from tests.support import chunkings, gaussian, relative_error


@settings(max_examples=25)
@given(
    st.data(), st.lists(st.integers(1, 7), min_size=1, max_size=3), st.lists(st.integers(1, 6), max_size=3)
)
def test_modes_need_not_line_up_with_axes_or_chunks(data, shape, inner):
    modes = (math.ceil(math.prod(shape) / math.prod(inner)), *inner)
    k, rank = data.draw(st.integers(1, 13)), data.draw(st.integers(1, 3))
    omega, x = rp.TensorTrainMap(shape, k, modes=modes, rank=rank), gaussian((2, *shape))
    lazy = da.from_array(x, chunks=data.draw(chunkings(x.shape)))
    expected = x.reshape(2, -1) @ omega.matrix()
    np.testing.assert_allclose(rp.project(lazy, omega).compute(scheduler="sync"), expected, atol=1e-12)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("shape", "modes", "part"),
    [
        ((10_007,), None, np.s_[33:9000,]),
        ((32, 300), None, np.s_[:, :]),
        ((30, 20, 3), None, np.s_[1:, 2:, 1:]),
        ((9, 1100), (100, 99), np.s_[:, 5:700]),
        ((300, 101), (174, 175), np.s_[:, 5:9]),
    ],
)
def test_blocks_larger_than_a_strip(shape, modes, part, order, monkeypatch):
    monkeypatch.setattr("daskrp.maps.tensor_train.STRIP", 2**10)
    omega = rp.TensorTrainMap(shape, 13, modes=modes, rank=2)
    block = np.asarray(gaussian((5, *shape), dtype="f4")[:, *part], order=order)
    expected = np.tensordot(block, omega.matrix().reshape(*shape, 13)[part], len(shape))
    assert relative_error(expected, omega._apply(block, tuple(span.start or 0 for span in part))) < 1e-5


@pytest.mark.parametrize(
    ("shape", "dtype", "megabytes"),
    [((8, 1024, 1024), "f4", 2), ((8, 1024, 1024), "u1", 16), ((256, 2**14, 2), "f4", 16)],
)
def test_temporaries_are_small_beside_the_block(shape, dtype, megabytes):
    omega, block = rp.TensorTrainMap(shape[1:], (8, 8)), np.ones(shape, dtype)
    tracemalloc.start()
    try:
        omega._apply(block, (0, 0))
        assert tracemalloc.get_traced_memory()[1] < megabytes * 2**20
    finally:
        tracemalloc.stop()


def test_rank_one_is_a_kronecker_product():
    matrix = rp.TensorTrainMap((5, 7), (3, 2), entries="gaussian").matrix()
    assert np.linalg.matrix_rank(matrix.reshape(5, 7, 3, 2).swapaxes(1, 2).reshape(15, 14)) == 1


@pytest.mark.parametrize(
    ("modes", "k", "rank", "stored"),
    [
        ((100, 100), (6, 4), 1, 1000),
        ((25, 20, 20), (4, 3, 2), 1, 200),
        ((10, 10, 10, 10), (3, 2, 2, 2), 1, 90),
        ((25, 20, 20), (4, 3, 2), 3, 300 + 540 + 120),
    ],
)
def test_storage(modes, k, rank, stored):
    omega = rp.TensorTrainMap(10**4, k, modes=modes, rank=rank)
    assert (omega.k, omega.stored) == (24, stored)


@given(st.integers(1, 10**7), st.integers(1, 4))
def test_any_k_is_spread_evenly(k, count):
    omega = rp.TensorTrainMap((10**4,) * count, k)
    assert omega.k == k <= math.prod(omega.grid) < 2 * k
    assert max(omega.grid) <= 4 * min(omega.grid)


def test_an_uneven_grid_is_saved(tmp_path):
    omega = rp.TensorTrainMap((9, 8), (1, 6), rank=2)
    omega.save(tmp_path / "map.nc")
    assert rp.load(tmp_path / "map.nc") == omega != rp.TensorTrainMap((9, 8), 6, rank=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": (2, 3, 4)}, r"\(2, 3, 4\) do not match the modes \(28, 28\)"),
        ({"k": (2, 0)}, "at least 1"),
        ({"k": (2, 3), "grid": (2, 3)}, "leave grid out"),
        ({"k": 7, "grid": (2, 3)}, "fewer than k=7"),
        ({"k": 2**62}, "too many"),
        ({"k": 4, "modes": (28, 27)}, r"\(784,\).*\(28, 28\)"),
        ({"k": 4, "rank": 0}, "rank must be at least 1"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        rp.TensorTrainMap(784, **arguments)
