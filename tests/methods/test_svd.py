import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import daskrp as rp
from tests.support import (
    Counted,
    assert_orthonormal,
    assert_peaks_positive,
    chunked_arrays,
    exact,
    gaussian,
    relative_error,
    rounding,
    singular_values,
    svd_error,
    with_spectrum,
)

CONVERGING = ["direct", "gram", "krylov", "alternating"]
every_route = pytest.mark.parametrize("route", [*CONVERGING, "sketch"])
converging_routes = pytest.mark.parametrize("route", CONVERGING)
SLOW = 1 / np.sqrt(np.arange(1, 401))


def assert_accurate(x, result, s):
    np.testing.assert_allclose(result.s, s[: result.rank], rtol=1e-3)
    assert result.error == pytest.approx(svd_error(x, result), rel=0.01)
    assert result.converged
    assert not result.error_is_estimate


@pytest.fixture(scope="module")
def large():
    return with_spectrum(5000, 6000, SLOW, "f4")


@pytest.mark.parametrize("chunks", [None, (500, -1), (-1, 700), (1100, 1300)])
def test_slow_decay_in_three_passes(large, chunks):
    result = rp.svd(large if chunks is None else da.from_array(large, chunks=chunks, name=False), 20)
    assert_accurate(large, result, SLOW)
    assert (result.plan.route, result.passes) == ("krylov", 3)


def test_slow_decay_where_no_row_block_fits(large):
    result = rp.svd(da.from_array(large, chunks=1000, name=False), 20, memory="100MB")
    assert_accurate(large, result, SLOW)
    assert result.plan.route == "alternating"


@converging_routes
def test_fast_decay_in_single_precision(route):
    x = with_spectrum(700, 600, 0.7 ** np.arange(60), "f4")
    result = rp.svd(da.from_array(x, chunks=(150, 250)), 20, route=route)
    assert_accurate(x, result, singular_values(x))
    assert {result.u.dtype, result.s.dtype, result.vt.dtype} == {np.dtype("f4")}


@converging_routes
def test_values_far_below_the_root_of_machine_precision(route):
    s = 0.1 ** np.arange(16)
    x = with_spectrum(300, 200, s)
    assert_accurate(x, rp.svd(x, 12, route=route), s)


@pytest.mark.parametrize("route", ["auto", *CONVERGING])
def test_air_temperature_with_its_large_mean(air, route):
    result = rp.svd(air.chunk(time=70, latitude=20, longitude=30), 10, route=route)
    assert_accurate(air, result, singular_values(air))
    np.testing.assert_allclose(result.s[:3], [189099.17, 499.56, 215.21], rtol=3e-5)


@converging_routes
@pytest.mark.parametrize("background", ["constant", "pattern"])
def test_a_faint_signal_on_a_large_background(route, background):
    base = 288 if background == "constant" else 288 * np.sign(gaussian(300))
    x = (base + with_spectrum(400, 300, SLOW[:100] ** 2)).astype("f4")
    assert_accurate(x, rp.svd(da.from_array(x, chunks=(100, -1)), 8, route=route), singular_values(x))


INDEX = np.arange(1, 601)
HARD_SPECTRA = {
    "noise": singular_values(gaussian((600, 700))),
    "cluster wider than the block": np.where(INDEX <= 80, 1 - INDEX / 1000, 0.02),
    "step above a plateau": np.where(INDEX <= 10, 1.02, 1 - INDEX / 2e4),
    "all equal": np.ones(600),
    "geometric": 0.98**INDEX,
}


@pytest.mark.parametrize("s", HARD_SPECTRA.values(), ids=HARD_SPECTRA)
@pytest.mark.parametrize("rank", [1, 20])
def test_does_not_stop_early_on_hard_spectra(s, rank):
    x = with_spectrum(600, 700, s, "f4")
    assert_accurate(x, rp.svd(x, rank, route="krylov"), s)


@pytest.mark.parametrize("seed", range(2))
def test_finds_a_lone_value_just_above_a_wide_plateau(seed):
    x = np.eye(6000, dtype="f4")
    x[0, 0] = 1.002
    assert rp.svd(x, 1, seed=seed).s[0] == pytest.approx(1.002, rel=1e-4)


def test_restarts_when_the_bases_outgrow_memory():
    s = 0.99 ** np.arange(500)
    x = with_spectrum(500, 6000, s)
    assert_accurate(x, rp.svd(x, 10, route="krylov", memory="24MB"), s)


def test_warns_when_it_gives_up():
    x = np.diag(np.linspace(1, 0, 3000, dtype="f4"))
    with pytest.warns(rp.AccuracyWarning, match="not converged"):
        result = rp.svd(x, 10, route="alternating")
    assert not result.converged
    assert result.error == pytest.approx(svd_error(x, result), rel=1e-4)


def test_leading_vector_of_tall_noise_is_exact():
    x = gaussian((100_000, 20))
    result = rp.svd(da.from_array(x, chunks=(9000, 7)), 1)
    assert abs(exact(result.vt)[0] @ np.linalg.svd(x, full_matrices=False).Vh[0]) == pytest.approx(
        1, abs=1e-10
    )


@settings(max_examples=150)
@given(chunked_arrays(), st.sampled_from(["auto", *CONVERGING]), st.data())
def test_equals_numpy(arrays, route, data):
    x, lazy = arrays
    order = data.draw(st.permutations(range(x.ndim)))
    rows = order[: data.draw(st.integers(1, x.ndim - 1))]
    moved = x.transpose([*rows, *sorted(order[len(rows) :])])
    s, eps = singular_values(moved, len(rows)), rounding(x.dtype)
    rank = data.draw(st.integers(1, len(s)))

    result = rp.svd(lazy, rank, sample_dims=rows, route=route)
    assert result.u.shape == (*moved.shape[: len(rows)], rank)
    assert result.vt.shape == (rank, *moved.shape[len(rows) :])
    np.testing.assert_allclose(result.s, s[:rank], rtol=1e-3, atol=eps * s[0])
    assert_orthonormal(result.u, eps)
    assert_orthonormal(np.moveaxis(exact(result.vt), 0, -1), eps)
    assert_peaks_positive(np.moveaxis(np.asarray(result.vt), 0, -1))
    assert result.error == pytest.approx(svd_error(moved, result), rel=0.01, abs=1e-14)
    assert result.error == pytest.approx(relative_error(x, result.reconstruct()), rel=0.01, abs=eps)


@every_route
def test_complex_low_rank_is_rebuilt(route):
    x = with_spectrum(100, 20, np.arange(5, 0, -1), complex)
    assert relative_error(x, rp.svd(da.from_array(x, chunks=(30, 7)), 5, route=route).reconstruct()) < 1e-10


@every_route
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("s", [[], [3, 2, 1]])
def test_rank_beyond_the_data(route, dtype, s):
    x = with_spectrum(90, 70, s, dtype)
    result = rp.svd(da.from_array(x, chunks=40), 10, route=route)
    np.testing.assert_allclose(result.s, np.pad(s, (0, 10 - len(s))), atol=rounding(dtype))
    assert_orthonormal(result.u, rounding(dtype))
    assert_orthonormal(result.vt.T, rounding(dtype))
    assert result.error < rounding(dtype)


@every_route
@pytest.mark.parametrize("shape", [(1, 50), (50, 1), (1, 1)])
def test_a_single_row_or_column(route, shape):
    x = gaussian(shape)
    np.testing.assert_allclose(rp.svd(x, 1, route=route).reconstruct(), x, atol=1e-12)


@every_route
def test_signs_of_antisymmetric_modes_do_not_depend_on_the_chunks(route):
    modes = np.sin(np.outer([2, 4, 6], np.linspace(0, np.pi, 49)))
    x = gaussian((60, 3)) * [9, 3, 1] @ modes
    for chunks in (7, 13, (60, 5), (11, 49)):
        vt = rp.svd(da.from_array(x, chunks=chunks), 3, route=route).vt
        np.testing.assert_allclose(vt, rp.svd(x, 3).vt, atol=1e-10)


@pytest.mark.usefixtures("uncached")
@pytest.mark.parametrize("passes", [1, 2, 3, 5, None])
@pytest.mark.parametrize("route", ["auto", "gram", "krylov", "alternating"])
@pytest.mark.parametrize("s", [SLOW[:120], SLOW[:5], 0.3 ** np.arange(30)], ids=["slow", "exact", "fast"])
def test_passes_count_reads_and_computes(passes, route, s):
    if passes == 1 and route in ("gram", "alternating"):
        route = "sketch"
    x, computes = Counted(with_spectrum(120, 600, s, "f4").reshape(120, 20, 30), (50, 8, 11)), []

    def counting(graph, keys, **options):
        computes.append(keys)
        return dask.get(graph, keys)

    with dask.config.set(scheduler=counting):
        result = rp.svd(x.lazy, 8, passes=passes, route=route)
    dask.compute(result.u, result.vt, result.reconstruct())
    assert set(x.reads.values()) == {result.passes} == {len(computes)}
    assert result.passes <= (passes or 24)
    true = svd_error(x.values, result)
    # An estimate has the rounding error of single precision as its floor.
    assert result.error == pytest.approx(true, rel=0.01) or (
        result.error_is_estimate and result.error == pytest.approx(true, rel=0.4, abs=5e-7)
    )


@pytest.mark.parametrize(("route", "worst"), [("krylov", 1.1), ("sketch", 1.35)])
def test_one_pass_is_near_the_best(route, worst):
    x = with_spectrum(800, 900, SLOW**2, "f4")
    result = rp.svd(da.from_array(x, chunks=(300, 400)), 10, passes=1, route=route)
    true = svd_error(x, result)
    assert true < worst * np.linalg.norm(SLOW[10:] ** 2) / np.linalg.norm(SLOW**2)
    assert result.error_is_estimate == (route == "sketch")
    assert result.error == pytest.approx(true, rel=0.15 if result.error_is_estimate else 0.01)


@converging_routes
@pytest.mark.parametrize(
    ("s", "tol", "dtype"),
    [(SLOW, 0.7, "f4"), (SLOW, 0.3, "f4"), (SLOW**4, 1e-3, "f4"), (0.5 ** np.arange(60), 1e-10, "f8")],
)
def test_tol_gives_the_lowest_rank(route, s, tol, dtype):
    x = with_spectrum(500, 450, s, dtype)
    result = rp.svd(x, tol=tol, route=route)
    assert result.rank == np.sum(np.sqrt(np.cumsum(s[::-1] ** 2)) > tol * np.linalg.norm(s))
    assert svd_error(x, result) <= tol
    assert result.error == pytest.approx(svd_error(x, result), rel=0.01)


@pytest.mark.parametrize("route", ["krylov", "alternating"])
def test_tol_finds_a_value_that_repeats_more_often_than_the_block_is_wide(route):
    x = with_spectrum(500, 450, np.repeat([2.0, 1.0], 200))
    result = rp.svd(x, tol=0.87, route=route)
    np.testing.assert_allclose(result.s, [2] * 61, rtol=1e-3)


def test_tol_reaches_as_high_a_rank_as_memory_allows():
    s = np.r_[np.linspace(2, 1, 450), np.full(750, 1e-3)]
    x = np.diag(s.astype("f4"))
    np.testing.assert_allclose(rp.svd(x, tol=0.01, route="krylov").s, s[:450], rtol=1e-3)
    with pytest.warns(rp.AccuracyWarning, match="more memory"):
        rp.svd(x, tol=0.01, route="krylov", memory="24MB")


@pytest.mark.parametrize("function", [rp.svd, rp.tucker])
def test_a_tol_below_the_rounding_of_the_dtype_says_so(function):
    with pytest.warns(rp.AccuracyWarning, match="rounding error of float32"):
        function(gaussian((30, 20), dtype="f4"), tol=1e-9)


@pytest.mark.parametrize("route", ["krylov", "sketch"])
def test_tol_in_one_pass(route):
    x = with_spectrum(500, 450, 0.8 ** np.arange(100))
    result = rp.svd(x, tol=0.01, passes=1, route=route)
    assert svd_error(x, result) <= 0.01
    assert 21 <= result.rank <= 23


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({"rank": 5}, "higher rank"), ({"passes": 1, "route": "krylov", "memory": "16MB"}, "more passes")],
)
def test_a_missed_tol_warns(options, remedy):
    x = gaussian((400, 400))
    with pytest.warns(rp.AccuracyWarning, match=f"tol=0.01 was not met.*{remedy}") as caught:
        result = rp.svd(x, tol=0.01, **options)
    assert caught[0].filename == __file__
    assert result.error == pytest.approx(svd_error(x, result), rel=0.01)


@pytest.mark.parametrize("options", [{"passes": 1, "route": "sketch"}, {"passes": 2, "route": "krylov"}])
def test_a_seed_fixes_the_result(options):
    x = gaussian((200, 200))
    first = rp.svd(x, 3, seed=None, **options)
    np.testing.assert_array_equal(first.s, rp.svd(x, 3, seed=first.seed, **options).s)
    assert not np.allclose(first.s, rp.svd(x, 3, **options).s, rtol=1e-6)


@pytest.mark.parametrize(
    ("shape", "chunks", "route", "dtype"),
    [
        ((300, 200, 40), (50, 100, 40), "gram", "f4"),
        ((300, 200, 80), (20, 100, 80), "krylov", "f4"),
        ((300, 200, 80), (20, 100, 30), "alternating", "c16"),
        ((300, 200, 80), (20, 100, 30), "sketch", "f8"),
    ],
)
@pytest.mark.parametrize("sample_dims", [(0, 1), (2,)])
@pytest.mark.usefixtures("uncached")
def test_a_long_side_stays_in_blocks(shape, chunks, route, dtype, sample_dims):
    s = np.array([5, 4, 3, 2, 1.0])
    x = Counted(with_spectrum(60_000, shape[2], s, dtype).reshape(shape), chunks)
    result = rp.svd(x.lazy, 8, sample_dims=sample_dims, route=route, memory="50MB")
    assert "kept on workers" in str(result.plan)
    np.testing.assert_allclose(result.s, np.pad(s, (0, 3)), atol=1e-5)
    assert relative_error(x.values, result.reconstruct()) < 1e-5
    assert_orthonormal(result.u, 1e-5)
    assert_peaks_positive(np.moveaxis(np.asarray(result.vt), 0, -1))
    assert x.most == result.passes


def test_fixing_the_sign_of_a_plane_wave_keeps_every_phase():
    for seed in range(100):  # all its entries tie for the largest, to within the noise
        x = (
            np.outer(gaussian(50, seed), np.exp(1j * np.arange(60))) + 1e-5 * gaussian((50, 60), seed)
        ).astype("c8")
        assert svd_error(x, rp.svd(x, 1)) < 1e-4


@pytest.mark.parametrize("route", ["gram", "krylov", "alternating", "sketch"])
def test_tiny_values_beside_a_column_of_zeros(route):
    x = gaussian((500, 20), dtype="f4") * np.float32(1e-18)
    x[:, 0] = 0
    np.testing.assert_allclose(rp.svd(x, 20, route=route).s, singular_values(x), atol=1e-22)


@pytest.mark.parametrize(
    ("s", "rank", "passes"),
    [(SLOW, 20, 2), (0.6 ** np.arange(60), 20, 2), (np.r_[np.ones(150), 0.6 ** np.arange(60)], 170, 3)],
    ids=["slow", "steep", "steep beyond a tile's sample"],
)
@pytest.mark.parametrize("dtype", ["f4", "c8"])
def test_a_gram_matrix_in_single_precision_is_taken_again_if_that_is_too_coarse(s, rank, passes, dtype):
    x = with_spectrum(3000, 400, s, dtype)
    result = rp.svd(x, rank, route="gram")
    assert result.passes == passes
    assert_accurate(x, result, singular_values(x))
    assert_orthonormal(result.u, 1e-5)
    assert_orthonormal(result.vt.T, 1e-5)


@pytest.mark.parametrize(
    ("s", "rank"), [(np.arange(1, 801) ** -0.95, 300), (np.r_[1, 0.0045 - INDEX / 1e6], 20)]
)
def test_values_that_single_precision_blurs_are_sorted_out(s, rank):
    x = with_spectrum(5000, 800, s, "f4")
    np.testing.assert_allclose(rp.svd(x, rank, route="gram").s, s[:rank], rtol=2e-4)


@pytest.mark.parametrize("kind", ["memory", "read", "sparse"])
@pytest.mark.parametrize(("rank", "most"), [(6, 6), (500, 4)])
def test_tol_goes_over_to_the_gram_matrix_if_the_rank_is_high(kind, rank, most):
    s = np.arange(1, 1501) ** -0.6
    x = scipy.sparse.diags_array(s).tocsr() if kind == "sparse" else np.diag(s)[gaussian(1500).argsort()]
    with dask.config.set({"daskrp.cache": kind != "read"}):
        tol = np.sqrt((np.sum(s[rank:] ** 2) + s[rank - 1] ** 2 / 2) / np.sum(s**2))
        result = rp.svd(da.from_array(x, (250, -1)) if kind == "read" else x, tol=tol)
    assert "or the Gram matrix" in str(result.plan)
    np.testing.assert_allclose(result.s, s[:rank], rtol=1e-3)
    assert result.passes <= most


def test_values_beyond_single_precision_are_refused():
    with pytest.raises(ValueError, match="too large for float32"):
        rp.svd(np.full((50, 40), 3e38, "f4"), 2)
