"""The routes of `tucker` that take Gram matrices, and the choice of a route."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import tensorly
from hypothesis import given
from hypothesis import strategies as st

import daskrp as rp
from tests.methods.test_tucker import hooi_error, hosvd_error_bound, true_error
from tests.support import (
    Counted,
    assert_orthonormal,
    assert_peaks_positive,
    chunked_arrays,
    exact,
    expand,
    gaussian,
    low_rank_tensor,
    only_tucker_routes,
    orthonormal,
    rounding,
    with_spectrum,
)


@pytest.fixture(params=["direct", "gram"])
def route(request, monkeypatch):
    only_tucker_routes(monkeypatch, request.param)
    return request.param


def graded(shape, decay, dtype=float):
    """Return a tensor whose singular values fall as decay(0), decay(1), ... along each axis."""
    factors = [orthonormal(n, n, seed, dtype) * decay(np.arange(n)) for seed, n in enumerate(shape)]
    return expand(gaussian(shape, 9, dtype), factors).astype(dtype)


def slow(i):
    return 1 / (1 + i)


def halves(x):
    return da.from_array(x, chunks=[n // 2 + 1 for n in x.shape], name=False)


def st_hosvd_numbers(x, tol):
    """Return how many numbers ST-HOSVD stores."""
    core, numbers = exact(x), 0
    for n in range(x.ndim):
        u, s, _ = np.linalg.svd(tensorly.unfold(core, n), full_matrices=False)
        u = u[:, : np.sum(np.cumsum(s[::-1] ** 2) > (tol * np.linalg.norm(exact(x))) ** 2 / x.ndim)]
        core, numbers = tensorly.tenalg.mode_dot(core, u.conj().T, n), numbers + u.size
    return numbers + core.size


@pytest.fixture(scope="module")
def tensors(air):
    # Forty channels hold only loud noise, and four others all that can be compressed.
    hidden = gaussian((44, 50, 50))
    hidden[40:] = 10 * low_rank_tensor((4, 50, 50), (4, 4, 4))
    return {
        "air": air.values,
        "pines": tensorly.datasets.load_indian_pines().tensor[:, :100, ::4].astype("u2"),
        "hidden": hidden,
        "matrix": graded((90, 70), slow),
        "complex": graded((30, 24, 28), slow, "c8"),
        "order 5": graded((12, 9, 14, 10, 11), slow, "f4"),
    }


@pytest.mark.parametrize(
    ("name", "ranks"),
    [
        ("air", (10, 8, 8)),
        ("air", (110, 30, 40)),
        ("pines", (4, 4, 12)),
        ("pines", (70, 60, 30)),
        ("hidden", (4, 4, 4)),
        ("matrix", (30, 30)),
        ("complex", (12, 3, 14)),
        ("order 5", (6, 2, 7, 5, 3)),
    ],
)
def test_error_beside_hooi(tensors, route, name, ranks):
    result = rp.tucker(halves(tensors[name]), ranks)
    true = true_error(tensors[name], result)
    assert (result.plan.route, result.converged, result.error_is_estimate) == (route, True, False)
    assert true <= 1.01 * hooi_error(tensors[name], ranks)
    assert result.error == pytest.approx(true, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "tol"),
    [("air", 2e-3), ("air", 3e-4), ("pines", 0.01), ("matrix", 0.05), ("complex", 0.2), ("order 5", 0.3)],
)
def test_a_tol_takes_no_more_numbers_than_st_hosvd(tensors, route, name, tol):
    x = tensors[name]
    result = rp.tucker(halves(x), tol=tol)
    assert result.plan.route == route
    assert result.error == pytest.approx(true_error(x, result), rel=1e-3)
    assert true_error(x, result) <= tol
    assert round(x.size / result.compression) <= st_hosvd_numbers(x, tol)


@given(chunked_arrays(min_dims=1), st.sampled_from(["direct", "gram"]), st.booleans(), st.data())
def test_any_order_chunks_and_dtype(arrays, route, by_tol, data):
    x, lazy = arrays
    ranks, eps = tuple(data.draw(st.integers(1, n)) for n in x.shape), rounding(x.dtype)
    with pytest.MonkeyPatch.context() as monkeypatch:
        only_tucker_routes(monkeypatch, route)
        result = rp.tucker(lazy, tol=0.5) if by_tol else rp.tucker(lazy, ranks)
    assert by_tol or result.ranks == ranks
    for factor in result.factors:
        assert_orthonormal(factor, eps)
        assert_peaks_positive(factor)
    true = true_error(x, result)
    assert result.error == pytest.approx(true, rel=0.01, abs=1e-14)
    assert true <= (0.5 if by_tol else 1.01 * hosvd_error_bound(x, ranks) + eps)


@pytest.mark.parametrize(
    ("dtype", "tol"), [("f4", 6e-3), ("f4", 1e-3), ("c8", 1e-5), ("f8", 3e-6), ("f8", 1e-9), ("c16", 1e-13)]
)
def test_a_squared_spectrum_loses_nothing(route, dtype, tol):
    x = graded((40, 36, 44), lambda i: 0.35**i, dtype)
    result = rp.tucker(halves(x), tol=tol)
    assert true_error(x, result) <= tol
    assert round(x.size / result.compression) <= st_hosvd_numbers(x, tol)
    at_ranks = rp.tucker(halves(x), result.ranks)
    assert true_error(x, at_ranks) <= 1.01 * hosvd_error_bound(x, result.ranks)
    for each in (result, at_ranks):
        assert each.error == pytest.approx(true_error(x, each), rel=0.01)


@pytest.mark.parametrize("options", [{"ranks": 12}, {"tol": 1e-4}])
def test_a_large_mean_in_single_precision(route, options):
    x = (280 + 100 * graded((40, 36, 44), slow)).astype("f4")
    result = rp.tucker(halves(x), **options)
    assert result.core.dtype == "f4"
    assert result.error == pytest.approx(true_error(x, result), rel=1e-3)
    assert result.error <= min(options.get("tol", 1), 1.01 * hooi_error(x, result.ranks))


@pytest.mark.parametrize("passes", [2, 3, None])
@pytest.mark.parametrize("options", [{"ranks": 4}, {"ranks": 6}, {"tol": 0.1}])
@pytest.mark.parametrize(("dtype", "noise"), [("f4", 0.01), ("f4", 1e-4), ("f8", 1e-9)])
def test_small_errors_are_true(route, passes, options, dtype, noise):
    x = low_rank_tensor((50, 60, 70), (4, 4, 4), noise, dtype)
    result = rp.tucker(x, passes=passes, **options)
    assert result.passes <= (passes or 24)
    assert true_error(x, result) <= 1.01 * noise
    assert result.error == pytest.approx(true_error(x, result), rel=0.1 if result.error_is_estimate else 0.01)


@pytest.mark.parametrize("options", [{"ranks": 5}, {"tol": 0.1}])
@pytest.mark.parametrize("scale", [0, 1])
def test_ranks_beyond_the_data(route, options, scale):
    x = scale * low_rank_tensor((60, 50, 70), (3, 2, 3))
    result = rp.tucker(x, **options)
    assert max(result.error, true_error(x, result)) < rounding(float)


@pytest.mark.parametrize(("ranks", "tol"), [((6, 8, 5), 0.11), ((6, 8, 5), 0.102), ((60, 4, 40), 0.11)])
def test_tol_finds_the_ranks_above_the_noise(route, ranks, tol):
    result = rp.tucker(low_rank_tensor((100, 90, 80), ranks, 0.1), tol=tol)
    assert result.ranks == ranks


@pytest.mark.parametrize(("rank", "dtype"), [(5, "f4"), (5, "c16"), (40, "f8")])
def test_a_large_matrix_gets_the_rank_of_its_svd(monkeypatch, rank, dtype):
    only_tucker_routes(monkeypatch, "direct")
    s = 1 / np.arange(1, 201)
    best = np.linalg.norm(s[rank:]) / np.linalg.norm(s)
    x = with_spectrum(500, 480, s, dtype)
    result = rp.tucker(x, tol=1.002 * best)
    assert result.ranks == (rank, rank)
    assert result.error == pytest.approx(true_error(x, result), rel=1e-3)


def test_ranks_cap_a_tol(route):
    x = graded((40, 36, 44), slow)
    assert rp.tucker(x, (40, 10, 44), tol=0.25).ranks[1] <= 10
    with pytest.warns(rp.AccuracyWarning, match="allow a higher rank"):
        assert rp.tucker(x, 5, tol=0.01).ranks == (5, 5, 5)


def test_sparse_chunks_that_were_not_declared(route):
    x = gaussian((60, 50)) * (gaussian((60, 50), 1) > 1)
    result = rp.tucker(halves(x).map_blocks(scipy.sparse.csr_array, meta=x[:0, :0]), 20)
    assert true_error(x, result) == pytest.approx(hooi_error(x, (20, 20)), rel=0.01)


def test_a_sparse_array_is_gathered_only_if_it_is_small():
    x = gaussian((60, 50)) * (gaussian((60, 50), 1) > 1)
    result = rp.tucker(scipy.sparse.csr_array(x), 20)
    assert result.plan.route == "direct"
    assert result.error == pytest.approx(hooi_error(x, (20, 20)))
    assert rp.plan(rp.tucker, scipy.sparse.eye_array(20_000).tocsr(), 500).route == "refine"


@pytest.mark.usefixtures("uncached")
@pytest.mark.parametrize("options", [{"ranks": 25}, {"tol": 0.02}])
@pytest.mark.parametrize(("chunks", "planned"), [((4, 100, 100), 2), ((100, 100, 4), 2), (25, None)])
def test_out_of_core_within_the_plan(options, chunks, planned):
    x = Counted(graded((160, 100, 100), lambda i: 0.85**i), chunks)
    with dask.config.set(scheduler="sync"):
        tracemalloc.start()
        try:
            result = rp.tucker(x.lazy, memory="14MB", **options)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    plan = result.plan
    assert plan.route == "gram"
    assert set(x.reads.values()) == {result.passes}
    assert result.passes <= plan.passes == (planned or plan.passes)
    assert peak <= plan.memory_per_worker + plan.client_memory
    assert result.error == pytest.approx(true_error(x.values, result), rel=1e-3)
    assert result.error <= options.get("tol", hosvd_error_bound(x.values, result.ranks))


def test_tiles_that_change_between_passes_are_not_cached_but_compared(monkeypatch):
    only_tucker_routes(monkeypatch, "gram")
    x = Counted(graded((120, 120, 120), lambda i: 0.7**i), 24)
    result = rp.tucker(x.lazy, 10, memory="8MB")
    assert (result.plan.route, result.plan.cached) == ("gram", False)
    assert result.plan.bytes_read == x.most * x.values.nbytes
    drifting = x.lazy.map_blocks(lambda block: block + (x.most > result.passes + 1), meta=x.values[:0])
    with pytest.raises(ValueError, match="changed"):
        rp.tucker(drifting, 10, memory="8MB")


def test_where_a_tol_does_not_shrink_enough_sketches_take_over(monkeypatch):
    only_tucker_routes(monkeypatch, "gram")
    x = low_rank_tensor((400, 40, 40), (3, 30, 30), 1e-3)
    result = rp.tucker(da.from_array(x, (40, 40, 40)), tol=0.01, memory="20MB")
    assert (result.plan.route, result.ranks) == ("gram", (3, 30, 30))
    with pytest.warns(rp.AccuracyWarning, match="tol=0.1 was not met"):
        result = rp.tucker(noise := gaussian(x.shape), tol=0.1, memory="20MB", passes=2)
    assert result.error == pytest.approx(true_error(noise, result), rel=0.01)


@pytest.mark.parametrize(
    ("shape", "chunks", "options", "expected"),
    [
        ((12, 19, 90, 180), -1, {"ranks": (11, 8, 51, 71)}, "direct"),
        ((300, 5, 64, 96), 50, {"tol": 0.01, "passes": 1}, "direct"),
        ((4000, 4000), 500, {"ranks": 5}, "refine"),
        ((512, 512, 512), (64, -1, -1), {"ranks": 10, "passes": 2}, "refine"),
        ((512, 512, 512), (64, -1, -1), {"ranks": 10, "passes": 1}, "sketch"),
        ((1000, 1000, 1000), (8, -1, -1), {"ranks": 120}, "gram"),
        ((1000, 1000, 1000), 100, {"ranks": 150}, "gram"),
        ((10**6, 256, 256), (128, -1, -1), {"ranks": 10}, "refine"),
    ],
)
def test_the_planner(shape, chunks, options, expected):
    assert rp.plan(rp.tucker, da.zeros(shape, chunks=chunks, dtype="f4"), **options).route == expected


@pytest.mark.parametrize("options", [{"ranks": (11, 8, 51, 71)}, {"tol": 0.03}, {"tol": 1e-6}])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_high_ranks_take_a_few_times_the_memory_of_the_data(options, dtype):
    x = gaussian((12, 19, 60, 90)).astype(dtype)
    tracemalloc.start()
    try:
        plan = rp.tucker(x, **options).plan
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= plan.client_memory <= 10 * 8 * x.size
