"""`pca` against NumPy in double precision."""

import tracemalloc
import warnings
from functools import partial

import dask
import dask.array as da
import iris_sample_data
import numpy as np
import pytest
import scipy.sparse
import sparse
import xarray as xr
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
    reference_pca,
    relative_error,
    rounding,
    with_spectrum,
)

pytestmark = pytest.mark.usefixtures("small_tiles")

ROUTES = ["direct", "gram", "krylov", "alternating"]
CHUNKS = {"samples": (17, -1, -1), "cells": (-1, 3, 7), "both": (40, 5, 4)}
NEED_STATISTICS = [{"standardize": True}, {"missing": "mean"}, {"missing": "drop"}]


def field(dtype=float, mean=288.0, size=1.0):
    """120 samples of 10 x 12 cells, with a trend, so that blocks of samples have different means."""
    x = with_spectrum(120, 120, 100 * 0.7 ** np.arange(40), dtype=np.result_type(dtype, float))
    x += np.outer(np.linspace(-1, 1, 120), gaussian(120, 5))
    return (mean + size * x).reshape(120, 10, 12).astype(dtype)


def with_land(x):
    x = x.copy()
    x[:, :3, 2:9] = x[:, 7, 7] = x[[0, 50, 51]] = np.nan
    return x


def assert_matches(p, x, tolerance, **options):
    variances, components, scores, mean, total = reference_pca(x, p.rank, **options)
    np.testing.assert_allclose(p.explained_variance, variances, rtol=tolerance)
    np.testing.assert_allclose(p.explained_variance_ratio, variances / total, rtol=tolerance)
    np.testing.assert_allclose(p.mean, mean, rtol=1e-6, atol=1e-6 * np.nanmax(abs(mean)))
    vectors = min(0.03, 30 * tolerance)
    np.testing.assert_allclose(p.components, components, atol=vectors * np.nanmax(abs(components)))
    np.testing.assert_allclose(p.scores, scores, atol=vectors * np.nanmax(abs(scores)))
    if not p.error_is_estimate:
        assert p.error**2 == pytest.approx(1 - variances.sum() / total, rel=10 * tolerance, abs=1e-6)


@pytest.fixture(scope="module")
def sea():
    with xr.open_dataset(f"{iris_sample_data.path}/ostia_monthly.nc") as dataset:
        return dataset["surface_temperature"].load()


@pytest.mark.parametrize("name", ["air", "sea"])
@pytest.mark.parametrize(
    "chunks", [None, {"time": 20}, {"longitude": 25}, {"time": 30, "latitude": 10}], ids=str
)
@pytest.mark.parametrize(("weights", "standardize"), [(None, False), ("coslat", False), ("coslat", True)])
def test_the_sample_files(name, chunks, weights, standardize, request, monkeypatch):
    monkeypatch.setattr("daskrp.engine.source._TILE_BYTES", 2**18)
    x = request.getfixturevalue(name)
    p = rp.pca(x.chunk(chunks) if chunks else x, 4, weights=weights, standardize=standardize)
    area = np.sqrt(np.cos(np.radians(exact(x.latitude))))[:, None] if weights else None
    assert_matches(p, x, 1e-4, weights=area, standardize=standardize)
    assert (p.components.dims, p.scores.dims) == (("mode", *x.dims[1:]), ("time", "mode"))
    assert (p.components.dtype, p.scores.chunks is None, p.mean.units) == ("f4", chunks is None, "K")
    xr.testing.assert_identical(p.scores.time.variable, x.time.variable)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("chunks", CHUNKS.values(), ids=CHUNKS)
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8"])
@pytest.mark.parametrize("standardize", [False, True])
def test_every_route_with_land_missing_samples_and_weights(route, chunks, dtype, standardize):
    x, weights = with_land(field(dtype)), 1 + np.arange(12) / 5
    p = rp.pca(da.from_array(x, chunks), 3, weights=weights, standardize=standardize, route=route)
    assert_matches(p, x, 1e-3, weights=weights, standardize=standardize)
    assert (p.n_samples, p.scores.dtype) == (117, dtype)
    np.testing.assert_allclose(p.transform(x), p.scores, atol=2e-5 * np.nanmax(abs(exact(p.scores))))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("chunks", CHUNKS.values(), ids=CHUNKS)
@pytest.mark.parametrize(("missing", "standardize"), [("drop", False), ("mean", False), ("mean", True)])
def test_gaps_that_move(route, chunks, missing, standardize):
    x = with_land(field())
    x[3, 5, 5] = x[60:110, 9, :2] = x[70, 3:6, :7] = np.nan  # the last is a whole chunk of one sample
    lazy = da.from_array(x, chunks)
    p = rp.pca(lazy, 3, missing=missing, standardize=standardize, route=route)
    assert_matches(p, x, 1e-3, missing=missing, standardize=standardize)
    np.testing.assert_allclose(p.transform(lazy), p.scores, atol=1e-6)
    with pytest.raises(ValueError, match=r'122 gaps .* index \(3, 5, 5\).*missing="drop".*missing="mean"'):
        rp.pca(lazy, 3, route=route)


@settings(max_examples=40)
@given(arrays=chunked_arrays(), data=st.data())
def test_any_dtype_chunks_and_sample_axes(arrays, data):
    x, lazy = arrays
    rows = data.draw(st.permutations(range(x.ndim)))[: data.draw(st.integers(1, x.ndim - 1))]
    flat = exact(np.moveaxis(x, rows, range(len(rows)))).reshape(np.prod([x.shape[n] for n in rows]), -1)
    if len(flat) < 2:
        with pytest.raises(ValueError, match="at least 2 samples"):
            rp.pca(lazy, 1, sample_dims=rows)
        return
    route = data.draw(st.sampled_from([*ROUTES, "sketch"]))
    p = rp.pca(lazy, min(flat.shape), sample_dims=rows, route=route)
    s = np.linalg.svd(flat - flat.mean(axis=0), compute_uv=False)
    np.testing.assert_allclose(p.singular_values, s, atol=30 * rounding(x.dtype) * (s[0] + 1))
    assert relative_error(x, p.reconstruct()) < 30 * rounding(x.dtype)
    assert p.reconstruct().chunks == tuple(tuple(filter(None, lengths)) for lengths in lazy.chunks)
    assert_peaks_positive(np.moveaxis(p.components, 0, -1))


@pytest.mark.parametrize("chunks", CHUNKS.values(), ids=CHUNKS)
@pytest.mark.parametrize("passes", [1, 2, 3])
@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"missing": "drop"}], ids=str)
def test_passes_is_a_hard_limit_that_includes_the_statistics(chunks, passes, options, uncached):
    x = Counted(with_land(field()), chunks)
    route = "sketch" if passes == 1 and chunks == CHUNKS["both"] else "krylov"
    call = partial(rp.pca, x.lazy, 3, weights=2.0, passes=passes, route=route, **options)
    if route == "sketch" and options:  # "krylov" reads so small an array as one tile
        with pytest.raises(ValueError, match="at least 2 passes"):
            call()
        assert x.most == 0
    else:
        p = call()
        assert x.most == p.passes <= passes
        assert_matches(p, x.values, 1e-3, weights=2.0, **options)


@pytest.mark.parametrize(
    ("chunks", "options", "one_is_enough"),
    [
        *(((170, -1, -1), options, False) for options in NEED_STATISTICS),
        *(((4000, 50, 40), options, False) for options in NEED_STATISTICS),
        ((-1, 3, 7), {"standardize": True}, True),
        ((-1, 3, 7), {"missing": "mean"}, True),
        ((-1, 3, 7), {"missing": "drop"}, False),
    ],
    ids=str,
)
def test_which_options_allow_one_pass_over_many_tiles(chunks, options, one_is_enough):
    x = Counted(np.broadcast_to(0.0, (12000, 100, 120)), chunks)
    if one_is_enough:
        assert rp.plan(rp.pca, x.lazy, 3, passes=1, **options).passes == 1
    else:
        with pytest.raises(ValueError, match="at least 2 passes"):
            rp.pca(x.lazy, 3, passes=1, **options)
    assert x.most == 0


def test_centring_masks_and_weights_take_no_pass_of_their_own():
    x = da.from_array(with_land(field()), (17, -1, -1))
    for route in ("direct", "gram", "sketch"):
        assert (
            rp.pca(x, 3, weights=2.0, route=route).passes == rp.svd(da.nan_to_num(x), 3, route=route).passes
        )
    large = da.zeros((10**5, 1000, 100), chunks=(100, -1, -1), dtype="f4")
    assert rp.plan(rp.pca, large, 5, standardize=True).passes == rp.plan(rp.pca, large, 5).passes + 1
    with pytest.raises(ValueError, match=r"standardize=True needs .* at least 2 passes"):
        rp.plan(rp.pca, large, 5, standardize=True, passes=1)


@pytest.mark.parametrize("chunks", [(100, -1), (-1, 100), (200, 300)], ids=str)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_scores_are_the_projected_data_even_for_a_slow_spectrum(chunks, dtype):
    x = 5 + with_spectrum(500, 700, np.arange(1, 300) ** -0.5, dtype)
    p = rp.pca(da.from_array(x, chunks), 5, route="krylov" if -1 in chunks else "alternating")
    assert relative_error(p.scores, p.transform(x)) < 1e-5
    np.testing.assert_allclose(p.explained_variance, reference_pca(x, 5)[0], rtol=1e-3)


@pytest.mark.parametrize("route", [*ROUTES, "sketch"])
@pytest.mark.parametrize(
    ("dtype", "mean", "size"), [("f4", 288, 0.01), ("f8", 1e9, 1), ("f4", 1e18, 1e17), ("f4", 1e-18, 1e-19)]
)
def test_large_means_and_extreme_scales(route, dtype, mean, size):
    x = field(dtype, mean, size)
    assert_matches(rp.pca(da.from_array(x, CHUNKS["samples"]), 3, route=route), x, 1e-3)


@pytest.mark.parametrize("route", ROUTES)
def test_two_nearly_equal_samples(route):
    p = rp.pca(da.from_array(np.array([[10001, 10000], [10000, 10001]], "f4"), 1), 1, route=route)
    np.testing.assert_allclose(p.components, [[0.5**0.5, -(0.5**0.5)]], rtol=1e-6)
    np.testing.assert_allclose(p.explained_variance, 1, rtol=1e-6)


@pytest.mark.parametrize("route", [*ROUTES, "sketch"])
@pytest.mark.parametrize("rank_of_data", [0, 2])
def test_a_rank_above_that_of_the_data_gives_orthonormal_components_at_sea(route, rank_of_data):
    x = with_land(
        0.1 + (gaussian((120, rank_of_data)) @ gaussian((rank_of_data, 120), 1)).reshape(120, 10, 12)
    )
    p = rp.pca(da.from_array(x, CHUNKS["samples"]), 6, route=route)
    np.testing.assert_allclose(p.explained_variance[rank_of_data:], 0, atol=1e-12)
    assert np.isfinite(p.explained_variance_ratio).all()
    assert np.array_equal(np.isnan(exact(p.components)), np.isnan(x[1:7]))
    assert_orthonormal(np.moveaxis(np.nan_to_num(np.asarray(p.components)), 0, -1), 1e-10)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_constant_cells_count_for_nothing_when_standardised(route, dtype):
    x = field(dtype)
    x[:, 0, 0], x[:, 0, 1], x[:, 0, 2] = 0.0, 0.1, 0.1
    x[::2, 0, 2] = np.nextafter(x[0, 0, 2], 1)
    x[:, 1] *= 1e-25
    p = rp.pca(da.from_array(x, CHUNKS["both"]), 3, standardize=True, route=route)
    np.testing.assert_allclose(p.components[:, 0, :3], 0, atol=1e-7)
    assert p.total_variance == pytest.approx(117)
    np.testing.assert_allclose(p.reconstruct()[:, 0, :3], x[:, 0, :3], rtol=1e-6)


@pytest.mark.parametrize("route", [*ROUTES, "sketch"])
@pytest.mark.parametrize("value", [1e6, 1e9, 1e12, 1e20])
def test_a_constant_cell_with_a_huge_value(route, value):
    x = gaussian((120, 8)) @ gaussian((8, 90), 1)
    variances, x[:, -1] = reference_pca(x[:, :-1], 3)[0], value
    lazy = da.from_array(x, (17, -1))
    if route == "sketch" and value > 1e10:
        with pytest.warns(rp.AccuracyWarning) as caught:
            rp.pca(lazy, 3, route=route)
        assert "one more pass" in str(caught[0].message)
    else:
        np.testing.assert_allclose(rp.pca(lazy, 3, route=route).explained_variance, variances, rtol=1e-4)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("value", "standardize"), [(1.7e9, False), (0.1, True), (288.15, True)])
def test_a_constant_column_of_a_sparse_matrix(route, value, standardize):
    x = scipy.sparse.random_array((2000, 20), density=0.05, rng=0)
    variances, *_, total = reference_pca(x.toarray(), 3, standardize=standardize)
    p = rp.pca(scipy.sparse.hstack([x, np.full((2000, 1), value)]), 3, standardize=standardize, route=route)
    np.testing.assert_allclose([*p.explained_variance, p.total_variance], [*variances, total], rtol=1e-3)


def test_labels_that_would_mislead():
    x = on_a_globe(nav_lat=(("y", "x"), 5 * gaussian((10, 12))))
    p = rp.pca(x, 2)
    with pytest.raises(ValueError, match=r"another grid.*'nav_lat'"):
        rp.pca(x, 2, weights=abs(x.nav_lat)[::-1])
    with pytest.warns(UserWarning, match="'degC'.*'K'"):
        p.transform(x.assign_attrs(units="degC"))
    assert np.isnan(p.inverse_transform(np.ma.array(np.ones((2, 2)), mask=[[1, 1], [0, 0]]))[0]).all()
    scores = da.from_array(p.scores.values, 50)
    np.testing.assert_allclose(
        p.inverse_transform(scores[scores[:, 0] > 0]), p.reconstruct()[p.scores[:, 0] > 0]
    )
    volume = xr.DataArray(gaussian((3, 10, 12)), dims=("z", "y", "x"))
    assert list(rp.pca(xr.Dataset({"volume": volume, "t": x}), 2).components) == ["t"]


def test_the_plan_counts_the_statistics():
    x = da.random.default_rng(0).standard_normal((10, 200_000), chunks=(10, 20_000))
    with dask.config.set({"scheduler": "sync", "daskrp.cache": False}):
        tracemalloc.start()
        plan = rp.pca(x, 1, passes=2, route="gram").plan
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert 0.5 < peak / (plan.client_memory + plan.memory_per_task) < 1


def test_a_masked_array_of_integers():
    x = np.ma.masked_invalid(with_land(field(size=5)).round())
    whole = np.ma.array(x.filled(-9999).astype("i2"), mask=x.mask)
    for kind in (whole, da.from_array(whole, CHUNKS["both"], asarray=False)):
        assert_matches(rp.pca(kind, 3), x.filled(np.nan), 1e-3)


def test_variance_chooses_the_fewest_components(sea):
    ratios = np.cumsum(reference_pca(sea, 53)[0]) / reference_pca(sea, 1)[-1]
    for share, route in [(0.5, "auto"), (0.9, "gram"), (0.99, "krylov"), (1, "auto")]:
        p = rp.pca(sea, variance=share, route=route)
        assert p.rank == np.searchsorted(ratios, share - 1e-9) + 1
    with pytest.warns(
        rp.AccuracyWarning, match=rf"variance=0.99 was not met: rank 2 explains {ratios[1]:.3f}"[:-1]
    ):
        rp.pca(sea, 2, variance=0.99)


def test_ratios_are_shares_of_the_total_variance():
    assert rp.pca(gaussian((200, 20)), 2).explained_variance_ratio.sum() == pytest.approx(0.155, abs=0.015)


def test_norths_errors_are_the_spread_over_repeated_samples():
    results = [rp.pca(gaussian((100, 3), seed) * [10, 3, 1], 2) for seed in range(300)]
    spread = np.std([p.explained_variance for p in results], axis=0)
    np.testing.assert_allclose(np.mean([p.north_errors() for p in results], axis=0), spread, rtol=0.13)
    np.testing.assert_allclose(results[0].north_errors(25), 2 * results[0].north_errors())


def on_a_globe(**latitude):
    x = xr.DataArray(field("f4"), {"time": np.arange(120)}, ("time", "y", "x"), attrs={"units": "K"})
    return x.assign_coords(latitude)


LATITUDES = np.linspace(90, -90, 10, dtype="f4")


@pytest.mark.parametrize(
    "coordinate",
    [
        {"lat": ("y", LATITUDES)},
        {"y": ("y", LATITUDES, {"units": "degrees_north"})},
        {"phi": ("y", np.radians(LATITUDES), {"standard_name": "latitude", "units": "radians"})},
        {"nav_lat": (("x", "y"), da.from_array(np.tile(LATITUDES, (12, 1))))},
        {
            "rlat": ("y", LATITUDES, {"standard_name": "grid_latitude"}),
            "lat": (("y", "x"), np.ones((10, 12))),
        },
    ],
    ids=lambda coordinate: next(iter(coordinate)),
)
def test_coslat_finds_the_latitude(coordinate):
    x, area = on_a_globe(**coordinate), np.sqrt(np.cos(np.radians(exact(LATITUDES))))[:, None]
    assert_matches(rp.pca(x, 3, weights="coslat"), x, 1e-5, weights=area)


def test_weights_may_be_lazy_reordered_or_nan():
    x = on_a_globe(y=LATITUDES).copy(data=with_land(field("f4")))
    weights = (1 + abs(x[1] - 288)).drop_vars("time")  # NaN over land
    weights[9, 0] = np.nan
    x[5, 9, 0] = np.inf  # a cell that is left out may hold anything
    p = rp.pca(x, 3, weights=weights.sortby("y").T.chunk(4), route="krylov")
    assert_matches(p, x.where(weights.notnull()), 1e-3, weights=weights.values)


@pytest.mark.parametrize("route", ["direct", "gram", "krylov"])
@pytest.mark.parametrize("lazy", [False, True])
def test_with_all_modes_the_inverse_is_the_input(route, lazy):
    x = on_a_globe(lat=("y", LATITUDES)).copy(data=with_land(field("f4")))[:30].transpose("x", "time", "y")
    x = x.chunk(time=7) if lazy else x
    p = rp.pca(x, 29, weights="coslat", standardize=True, sample_dims="time", route=route)
    back = p.inverse_transform(p.scores)
    assert (back.chunks, back.dtype, "units" in p.scores.attrs) == (x.chunks, "f4", False)
    xr.testing.assert_allclose(back, x, rtol=1e-5)
    xr.testing.assert_identical(back.copy(data=x.data), x)


def test_transform_labels_new_dates_in_any_order(air):
    p = rp.pca(air[:200], 3, weights="coslat")
    later = air[200:].transpose("longitude", "time", "latitude").chunk(time=15, latitude=20)
    scores, area = p.transform(later), np.sqrt(np.cos(np.radians(air.latitude.astype(float))))
    expected = xr.dot((later - air[:200].astype(float).mean("time")) * area, p.components).T
    xr.testing.assert_allclose(scores.compute(), expected.transpose("time", "mode"), atol=1e-4)
    assert (scores.chunks[0], scores.dtype, scores.units) == ((15, 15, 10), "f4", "K")
    np.testing.assert_allclose(p.transform(air[-1]), scores[-1], atol=1e-4)
    np.testing.assert_allclose(p.transform(air[200:].values), scores, atol=1e-4)
    xr.testing.assert_identical(p.inverse_transform(scores).time.variable, later.time.variable)
    second = p.inverse_transform(scores.sel(mode=1)) - p.mean
    xr.testing.assert_allclose(second, (scores * p.components / area).sel(mode=1, drop=True), atol=1e-4)
    np.testing.assert_allclose(p.inverse_transform(np.zeros(2)), p.mean)


def test_transform_refuses_other_grids_and_new_gaps(air):
    p, gap = rp.pca(air, 2), air.copy()
    gap[130, 3, 4] = np.nan
    for new, message in [
        (air[:, :30], r"\(30, 49\).*\(37, 49\)"),
        (air.values[:, :30], r"\(30, 49\).*\(37, 49\)"),
        (air.assign_coords(latitude=air.latitude + 1), "another grid.*'latitude'"),
        (air.rename(latitude="lat"), r"'lat'.*needs \('latitude', 'longitude'\)"),
        (gap, r"1 in sample \{'time': 130\}"),
        (gap.chunk(time=50, latitude=10), r"1 in sample \{'time': 130\}"),
        (gap.fillna(np.inf), "infinite"),
        (gap.fillna(9.96921e36), "fill value"),
    ]:
        with pytest.raises(ValueError, match=message):
            np.asarray(p.transform(new))
    with pytest.raises(ValueError, match="0 to 1"):
        p.inverse_transform(np.ones((5, 3)))


def test_members_and_times_as_samples():
    x = with_land(field())
    members = xr.DataArray(x.reshape(4, 30, 10, 12), dims=("member", "time", "y", "x"))
    members = members.transpose("y", "time", "x", "member").chunk(member=1, time=20)
    p = rp.pca(members, 3, sample_dims=("member", "time"), route="krylov")
    assert p.scores.dims == p.transform(members).dims == ("member", "time", "mode")
    np.testing.assert_allclose(p.scores.values.reshape(120, 3), reference_pca(x, 3)[2], atol=1e-3)
    assert p.reconstruct().dims == members.dims


def joint():
    x = with_land(field())
    return xr.Dataset(
        {
            "orography": (("lat", "lon"), gaussian((10, 12))),
            "time_bnds": (("time", "bnds"), 1e6 * gaussian((120, 2))),
            "edges": (("time", "bnds"), 1e6 * gaussian((120, 2))),
            "note": ("time", ["text"] * 120),
            "tas": (("time", "lat", "lon"), x, {"units": "K"}),
            "rain": (("y", "time"), 1e-5 * (x[:, 5, :7] ** 2).T.astype("f4"), {"units": "m"}),
            "index": ("time", x[:, 9, 0] + gaussian(120)),
        },
        {
            "time": ("time", np.arange(120), {"bounds": "edges"}),
            "lat": np.linspace(-60, 60, 10),
            "y": ("y", np.linspace(0, 80, 7), {"units": "degrees_north"}),
        },
    )


@pytest.mark.parametrize("route", ["direct", "krylov"])
@pytest.mark.parametrize("chunks", ["none", "all", "mixed"])
def test_a_dataset_gives_a_dataset(route, chunks, tmp_path):
    plain = joint()
    x = plain.chunk(time=25, lat=4, lon=5, y=3) if chunks == "all" else plain.copy()
    if chunks == "mixed":
        x["tas"], x["index"] = x.tas.chunk(time=25, lon=5), x["index"].chunk(time=40)
    p = rp.pca(x, 3, standardize=True, weights="coslat", route=route)
    flat = np.hstack([plain.tas.values.reshape(120, -1), plain.rain.T, plain["index"].values[:, None]])
    area = np.sqrt(np.cos(np.radians([*np.repeat(plain.lat.values, 12), *plain.y.values, 0])))
    variances, components, scores, *_ = reference_pca(flat, 3, weights=area, standardize=True)
    p.save(tmp_path / "p.nc")
    for each in (p, rp.load(tmp_path / "p.nc")):
        assert list(each.components) == list(each.mean) == ["tas", "rain", "index"]
        found = np.hstack([each.components[name].values.reshape(3, -1) for name in each.components])
        np.testing.assert_allclose(each.explained_variance, variances, rtol=1e-4)
        np.testing.assert_allclose(found, components, atol=1e-3)
        np.testing.assert_allclose(each.scores, scores, atol=1e-3)
        np.testing.assert_allclose(each.transform(x), each.scores, atol=1e-5)
    everything = rp.pca(x, variance=1, standardize=True).reconstruct()
    xr.testing.assert_allclose(everything, plain[["tas", "rain", "index"]], rtol=1e-5)
    assert everything.rain.units == "m"


def test_a_gap_in_a_dataset_is_found_in_its_variable():
    x = joint()
    x["rain"][4, 9] = np.nan
    with pytest.raises(ValueError, match=r"1 gap .*\{'y': 4, 'time': 9\} of 'rain'"):
        rp.pca(x.chunk(time=25, y=3), 2)
    with pytest.raises(ValueError, match=r"needs a Dataset with .*'rain'"):
        rp.pca(joint(), 2).transform(x[["tas"]])


@pytest.mark.parametrize("route", [*ROUTES, "sketch"])
@pytest.mark.parametrize("kind", ["csr", "columns", "chunks", "three axes", "chunks of three axes"])
def test_sparse_input_is_centred_implicitly(route, kind):
    x = with_spectrum(90, 36, 0.5 ** np.arange(20))
    x = np.where(x > 0.003, x, 0)
    given, rows = scipy.sparse.csr_array(x.T if kind == "columns" else x), int(kind == "columns")
    if "three" in kind:
        given = sparse.COO(x := x.reshape(90, 4, 9))
    if "chunks" in kind:
        given = da.from_array(given, 7 if x.ndim == 3 else 20, asarray=False)
    p = rp.pca(given, 2, weights=3.0, standardize=route == "gram", sample_dims=rows, route=route)
    assert_matches(p, x, 1e-3, weights=3.0, standardize=route == "gram")
    np.testing.assert_allclose(p.transform(given), p.scores, atol=1e-6)


def test_a_sparse_matrix_is_never_made_dense(monkeypatch):
    monkeypatch.undo()
    x = scipy.sparse.random_array((100_000, 50_000), density=2e-5, format="csr", rng=0)
    x = x @ scipy.sparse.diags_array(1 + 100 * 0.5 ** np.arange(50_000).clip(max=50))
    variances = (np.ravel(x.power(2).sum(axis=0)) - np.ravel(x.sum(axis=0)) ** 2 / 1e5) / (1e5 - 1)
    p = rp.pca(x, 1)  # the columns hardly share a row, so their variances are the eigenvalues
    assert p.explained_variance[0] == pytest.approx(variances.max(), rel=2e-3)
    assert p.total_variance == pytest.approx(variances.sum())


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"rank": None}, ValueError, "give a rank"),
        ({"rank": 121}, ValueError, "between 1 and 120"),
        ({"variance": 90}, ValueError, "share"),
        ({"missing": "skip"}, ValueError, "'mask', 'drop', 'mean'"),
        ({"standardize": "no"}, TypeError, "True or False"),
        ({"weights": "area"}, ValueError, "'coslat'"),
        ({"weights": "coslat"}, ValueError, r"no latitude among .*'time', 'y'"),
        ({"weights": np.ones(10)}, ValueError, r"\(10,\).*\(10, 12\)"),
        ({"weights": -np.ones(12)}, ValueError, "not negative"),
        ({"weights": xr.DataArray(np.arange(120), dims="time")}, ValueError, "only along the feature"),
        ({"weights": xr.DataArray(np.ones(10), {"y": np.arange(10)})}, ValueError, "another grid"),
        ({"sample_dims": "date"}, ValueError, r"'date'.*\('time', 'y', 'x'\)"),
    ],
)
def test_bad_arguments_are_refused_before_any_read(arguments, error, message):
    x = Counted(field("f4"), 50)
    with pytest.raises(error, match=message):
        rp.pca(on_a_globe(y=LATITUDES).copy(data=x.lazy), **{"rank": 2, **arguments})
    assert not x.reads


@pytest.mark.parametrize("route", ["direct", "krylov", "alternating"])
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(
    ("where", "value", "message"),
    [
        (np.s_[70, 5, 5], np.inf, r"infinite .* chunk \(1, 1, 1\)"),
        (np.s_[:, 5, 5], 9.96921e36, "fill value"),
        (np.s_[:], np.nan, "all values are missing"),
        (np.s_[2:], np.nan, "rank 2 is more than the 1 samples"),
    ],
)
def test_bad_values(route, standardize, where, value, message):
    x = with_land(field("f4"))
    x[where] = value
    with warnings.catch_warnings(action="error"), pytest.raises(ValueError, match=message):
        rp.pca(da.from_array(x, CHUNKS["both"]), 2, standardize=standardize, route=route)
