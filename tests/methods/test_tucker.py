"""The routes of `tucker` that sketch."""

import math

import dask.array as da
import numpy as np
import pytest
import tensorly
from hypothesis import given
from hypothesis import strategies as st
from tensorly.decomposition import tucker as tensorly_tucker

import daskrp as rp
from tests.support import (
    Counted,
    assert_orthonormal,
    assert_peaks_positive,
    chunked_arrays,
    exact,
    expand,
    gaussian,
    low_rank_tensor,
    relative_error,
    rounding,
)

pytestmark = pytest.mark.usefixtures("sketched_tucker")

LIMITS = {1: 1.3, 2: 1.1, None: 1.01}  # on our error over HOOI's, by passes


def true_error(x, result):
    return relative_error(x, expand(*result))


def hooi_error(x, ranks):
    return true_error(x, tensorly_tucker(exact(x), list(ranks), n_iter_max=30, tol=1e-9))


def hosvd_error_bound(x, ranks):
    """The classical bound on the best error: the root of the sum of each mode's discarded energy."""
    tails = [np.linalg.svd(tensorly.unfold(exact(x), n), compute_uv=False)[r:] for n, r in enumerate(ranks)]
    return np.linalg.norm(np.concatenate(tails)) / (np.linalg.norm(exact(x)) or 1)


@pytest.fixture(scope="module")
def tensors(air):
    return {
        "synthetic": low_rank_tensor((200, 200, 200), (10, 10, 10), 0.1, "f4"),
        "air": air.values,
        "anomalies": (air - air.mean("time")).values,
        # A hyperspectral image from the AVIRIS sensor, which TensorLy ships.
        "pines": tensorly.datasets.load_indian_pines().tensor.astype("u2"),
        "order 5": low_rank_tensor((14, 15, 16, 13, 12), (3, 4, 2, 3, 3), 0.1),
    }


@pytest.mark.parametrize(
    ("name", "ranks"),
    [
        ("synthetic", (10, 10, 10)),
        ("air", (10, 8, 8)),
        ("air", (3, 3, 3)),
        ("anomalies", (5, 5, 5)),
        ("pines", (10, 10, 5)),
        ("order 5", (3, 4, 2, 3, 3)),
    ],
)
def test_error_beside_hooi(tensors, name, ranks):
    x = tensors[name]
    lazy, best = da.from_array(x, chunks=[n // 2 + 1 for n in x.shape], name=False), hooi_error(x, ranks)
    for passes, limit in LIMITS.items():
        for seed in range(2):
            result = rp.tucker(lazy, ranks, passes=passes, seed=seed)
            true = true_error(x, result)
            assert true <= limit * best
            assert result.error_is_estimate == (passes == 1)
            assert result.error == pytest.approx(true, rel=0.3 if passes == 1 else 0.01)
            assert result.passes <= (passes or 3)


@pytest.mark.parametrize(
    ("shape", "ranks"), [((1000, 40), (6, 3)), ((2000, 100), (3, 3)), ((1000, 40, 2), (6, 3, 1))]
)
@pytest.mark.filterwarnings("ignore:Trying to compute SVD")
def test_does_not_stop_early_on_noise(shape, ranks):
    x = gaussian(shape)
    assert rp.tucker(x, ranks).error <= 1.005 * hooi_error(x, ranks)


def test_a_long_mode_is_sketched_by_khatri_rao():
    x = low_rank_tensor((8000, 24, 24), (4, 4, 4), 0.1, "f4")
    for passes, limit in LIMITS.items():
        result = rp.tucker(da.from_array(x, chunks=(1000, 24, 12)), 4, passes=passes, memory="100MB")
        assert "Khatri-Rao" in str(result.plan)
        assert true_error(x, result) <= limit * 0.1 / math.sqrt(1.01)


@given(chunked_arrays(min_dims=1), st.sampled_from([1, 2, None]), st.data())
def test_any_order_chunks_and_dtype(arrays, passes, data):
    x, lazy = arrays
    ranks, eps = tuple(data.draw(st.integers(1, n)) for n in x.shape), rounding(x.dtype)
    result = rp.tucker(lazy, ranks, passes=passes)
    assert result.ranks == result.core.shape == ranks
    for factor, length, rank in zip(result.factors, x.shape, ranks, strict=True):
        assert isinstance(factor, np.ndarray)
        assert factor.shape == (length, rank)
        assert_orthonormal(factor, eps)
        assert_peaks_positive(factor)
    true = true_error(x, result)
    np.testing.assert_allclose(result.reconstruct(), expand(*result), atol=eps * np.linalg.norm(exact(x)))
    if not result.error_is_estimate:
        assert result.error == pytest.approx(true, rel=0.01, abs=1e-14)
    if passes is None:
        assert true <= 1.01 * hosvd_error_bound(x, ranks) + eps


@pytest.mark.parametrize("passes", [1, 2, None])
@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize("scale", [0, 1])
def test_ranks_beyond_the_data(passes, dtype, scale):
    x = scale * low_rank_tensor((60, 50, 70), (3, 2, 3), dtype=dtype)
    result = rp.tucker(da.from_array(x, chunks=32), 5, passes=passes)
    assert true_error(x, result) < rounding(dtype)
    assert result.error < rounding(dtype)
    assert result.core.dtype == dtype
    for factor in result.factors:
        assert_orthonormal(factor, rounding(dtype))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("noise", [1e-2, 1e-3, 1e-5, 1e-9])
def test_small_errors_are_true(dtype, noise):
    x = low_rank_tensor((50, 60, 70), (4, 4, 4), noise, dtype)
    result = rp.tucker(x, 4)
    assert result.error == pytest.approx(true_error(x, result), rel=0.01)
    assert not result.error_is_estimate


@pytest.mark.usefixtures("uncached")
@pytest.mark.parametrize("passes", [1, 2, 3, 4, None])
@pytest.mark.parametrize("options", [{"ranks": 3}, {"tol": 0.3}])
@pytest.mark.parametrize("noise", [0, 0.2])
def test_passes_count_reads(passes, options, noise):
    x = Counted(low_rank_tensor((40, 50, 60), (3, 3, 3), noise, "f4"), (15, 20, 25))
    result = rp.tucker(x.lazy, passes=passes, **options)
    result.reconstruct().compute()
    assert set(x.reads.values()) == {result.passes}
    assert result.passes <= (passes or 24)


@pytest.mark.parametrize("passes", [1, 2, None])
@pytest.mark.parametrize(("noise", "tol"), [(0.1, 0.11), (0, 1e-9)])
def test_tol_finds_the_true_ranks(passes, noise, tol):
    x = low_rank_tensor((90, 100, 110), (6, 8, 5), noise)
    result = rp.tucker(x, tol=tol, passes=passes)
    assert result.ranks == (6, 8, 5)
    assert true_error(x, result) <= tol


def test_tol_widens_the_bases_as_far_as_it_needs():
    x = low_rank_tensor((100, 90, 80), (60, 4, 40), 0.001)
    assert rp.tucker(x, tol=0.002).ranks == (60, 4, 40)


@pytest.mark.parametrize(("name", "tol"), [("air", 2e-3), ("air", 1e-3), ("anomalies", 0.2)])
def test_with_tol_no_rank_can_be_lowered(tensors, name, tol):
    x = tensors[name]
    result = rp.tucker(x, tol=tol)
    assert true_error(x, result) <= tol
    assert result.error <= tol
    for lower in np.array(result.ranks) - np.eye(3, dtype=int):
        assert hooi_error(x, lower.tolist()) > 0.998 * tol


@pytest.mark.parametrize("options", [{"ranks": 4}, {"passes": 1}, {"passes": 2}, {"memory": "4MB"}])
def test_a_missed_tol_warns(options):
    x = gaussian((70, 70, 70))
    with pytest.warns(rp.AccuracyWarning, match="tol=0.1 was not met"):
        result = rp.tucker(x, tol=0.1, **options)
    assert result.error == pytest.approx(true_error(x, result), rel=0.1 if result.error_is_estimate else 0.01)


def test_compression_counts_core_and_factors():
    assert rp.tucker(gaussian((10, 20, 30)), (2, 3, 4)).compression == 6000 / (24 + 20 + 60 + 120)


def test_in_two_passes_the_whole_axis_gets_its_best_factor(tensors):
    x = tensors["anomalies"]
    result = rp.tucker(x, 5, passes=2)
    assert "but for axis 2" in str(result.plan)
    first, second, _ = map(exact, result.factors)
    s = np.linalg.svd(np.einsum("ijk,ia,jb->kab", exact(x), first, second, optimize=True).reshape(-1, 25))[1]
    assert np.linalg.norm(result.core) == pytest.approx(np.linalg.norm(s[:5]), rel=1e-6)


@pytest.mark.parametrize("passes", [2, 3])
@pytest.mark.parametrize("options", [{"ranks": 4}, {"tol": 0.1}])
@pytest.mark.parametrize(("dtype", "noise"), [("f4", 0.02), ("f4", 0.01), ("f4", 1e-4), ("f8", 1e-9)])
def test_small_errors_are_found_within_the_passes(passes, options, dtype, noise):
    x = low_rank_tensor((50, 60, 70), (4, 4, 4), noise, dtype)
    result = rp.tucker(x, passes=passes, **options)
    assert result.error == pytest.approx(true_error(x, result), rel=0.1 if result.error_is_estimate else 0.01)
