"""`pca(missing="fit")` and `fill`, against an iterated SVD in NumPy and against the values hidden."""

import json
import pickle
import tracemalloc
from importlib.resources import files

import dask
import dask.array as da
import iris_sample_data
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from scipy.ndimage import gaussian_filter

import daskrp as rp
from tests.support import Counted, assert_orthonormal, assert_peaks_positive, exact, gaussian

pytestmark = pytest.mark.usefixtures("small_tiles")


def clouds(shape, seed=0, size=2.0, lasting=0.0, uneven=0.0, share=0.3):
    """Patches that last some steps. If `uneven`, some samples and cells are almost wholly hidden."""
    rng = np.random.default_rng(seed)
    depth = gaussian_filter(rng.standard_normal(shape), (lasting, size, size), mode="wrap")
    cells = gaussian_filter(rng.standard_normal(shape[1:]), 3, mode="wrap")
    depth = depth / depth.std() + uneven * (rng.standard_normal((shape[0], 1, 1)) + cells / cells.std())
    return depth > np.quantile(depth, 1 - share)


def iterated_svd(x, rank):
    a = exact(x).reshape(len(x), -1)
    box = np.ix_(~np.isnan(a).all(axis=1), ~np.isnan(a).all(axis=0))
    gaps = np.isnan(a[box])
    f = np.where(gaps, np.nanmean(a[box], axis=0), a[box])
    for _ in range(300):
        centred = f - f.mean(axis=0)
        u = np.linalg.eigh(centred @ centred.T).eigenvectors[:, -rank:]
        f = f + (change := gaps * (u @ (u.T @ centred) - centred))
        if np.linalg.norm(change) < 1e-4 * np.linalg.norm(centred):
            break
    a[box] = f
    return a.reshape(x.shape)


def rms(fill, truth, x):
    return np.sqrt(np.nanmean(np.abs(exact(fill) - exact(truth))[np.isnan(np.asarray(x))] ** 2))


def field(dtype=float, noise=0.01, cycle=0.0, steps=120, shape=(12, 15)):
    """Three modes of about 1 K in all, with land and a missing sample; and the same under clouds."""
    time, cells = xr.date_range("1990", periods=steps, freq="MS"), np.prod(shape)
    kind, t = np.result_type(dtype, float), np.arange(steps)
    x = (gaussian((steps, 3), 1, kind) * [0.8, 0.5, 0.3]) @ gaussian((3, cells), 2, kind)
    x += (
        cycle
        * np.column_stack([np.cos(t * np.pi / 6), np.sin(t * np.pi / 6), t / steps])
        @ gaussian((3, cells))
    )
    x = (288 + x + noise * gaussian(x.shape, 3)).reshape(steps, *shape).astype(dtype)
    x[:, :2, 3:9] = x[7] = np.nan
    coords = {"time": time, "lat": np.linspace(-80, 80, shape[0]), "lon": np.arange(shape[1]) * 3.0}
    truth = xr.DataArray(x, coords, list(coords), "sst", {"units": "K", "long_name": "temperature"})
    return truth, truth.where(~clouds(x.shape, size=1.0))


@pytest.fixture(scope="module")
def real(air):
    def read(path, name):
        with xr.open_dataset(path, decode_times=False) as dataset:
            return dataset[name].squeeze().values.astype("f4")

    return {
        "sea": read(f"{iris_sample_data.path}/ostia_monthly.nc", "surface_temperature")[:, ::2, ::3],
        "air": air.values[::3, ::2, ::2],
        "height": read(files("eofs.examples") / "example_data/hgt_djf.nc", "z"),
    }


@pytest.mark.parametrize("name", ["sea", "air", "height"])
@pytest.mark.parametrize(
    ("rank", "gaps"),
    [(2, {"size": 1}), (5, {"size": 4}), (12, {"size": 1}), (4, {"lasting": 4}), (6, {"uneven": 1.2})],
)
def test_real_fields_are_filled_as_by_an_iterated_svd(real, uncached, name, rank, gaps):
    truth = real[name]
    x = np.where(clouds(truth.shape, rank, **gaps), np.nan, truth)
    counted = Counted(x, (20, -1, -1))
    p = rp.pca(counted.lazy, rank, missing="fit", seed=rank)
    assert counted.most == p.passes <= 12
    error = rms(p.fill(x), truth, x)
    assert error < 1.1 * rms(iterated_svd(x, rank), truth, x)
    assert p.held_out_rms == pytest.approx(error, rel=0.35)
    assert p.held_out_error == pytest.approx(error / rms(0 * truth + truth.mean(0), truth, x), rel=0.35)
    complete = rp.pca(truth, rank)
    assert p.total_variance == pytest.approx(complete.total_variance, rel=0.1)
    assert p.error == pytest.approx(complete.error, rel=0.15)
    assert rms(complete.fill(x), truth, x) < 1.02 * error


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_it_is_a_pca(dtype):
    truth, x = field(dtype)
    p = rp.pca(x, 3, missing="fit", weights="coslat")
    scores, patterns = exact(p.scores.dropna("time")), np.nan_to_num(p.components.values).reshape(3, -1).T
    assert_orthonormal(patterns, 1e-6)
    assert_peaks_positive(patterns)
    np.testing.assert_allclose(np.cov(scores.T), np.diag(p.explained_variance), rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=1e-5)
    np.testing.assert_allclose(p.transform(x), p.scores, atol=1e-4 if dtype == "f4" else 1e-10)
    assert float(p.explained_variance_ratio.sum()) == pytest.approx(1 - p.error**2)
    assert (p.scores.dtype, p.components.dtype, p.n_samples) == (dtype, dtype, 119)

    complete = rp.pca(truth, 3, weights="coslat")
    np.testing.assert_allclose(p.explained_variance, complete.explained_variance, rtol=2e-3)
    np.testing.assert_allclose(p.mean, complete.mean, atol=5e-3)
    assert rms(p.fill(x), truth, x) < 0.012


def test_the_ridge_survives_the_last_turn_of_the_scores():
    _, x = field("c16", noise=1)
    p = rp.pca(x, 4, missing="fit", passes=6)
    np.testing.assert_allclose(p.transform(x), p.scores, atol=1e-10)


def test_fill_is_lazy_and_changes_only_the_gaps():
    truth, x = field("f4")
    p, counted = rp.pca(x, 3, missing="fit"), Counted(x.values, ((50, 0, 70), (5, 0, 7), 15))
    lazy = p.fill(x.copy(data=counted.lazy))
    assert (counted.most, lazy.chunks, lazy.dtype, lazy.attrs) == (0, counted.lazy.chunks, "f4", x.attrs)
    filled = lazy.compute()
    assert counted.reads.total() == lazy.data.npartitions
    xr.testing.assert_identical(filled.where(x.notnull()), x)
    xr.testing.assert_equal(filled.isnull(), truth.isnull())
    np.testing.assert_allclose(filled, x.fillna(p.reconstruct()), atol=1e-4)
    turned = p.fill(x.transpose("lon", "time", "lat"))
    np.testing.assert_allclose(turned.transpose(*x.dims), filled, atol=1e-4)
    np.testing.assert_allclose(p.fill(x[3]), filled[3], atol=1e-4)
    np.testing.assert_allclose(p.fill(np.ma.masked_invalid(x.values)), filled, atol=1e-4)


def test_fill_reads_twice_rather_than_hold_a_large_row_block(monkeypatch):
    monkeypatch.setattr("daskrp.results.gaps.ROW_BLOCK_BYTES", 1000)
    _, x = field()
    p, counted = rp.pca(x, 3, missing="fit"), Counted(x.values, (-1, 4, 5))
    np.testing.assert_allclose(p.fill(counted.lazy), p.fill(x))
    assert set(counted.reads.values()) == {2}


@pytest.mark.parametrize("chunks", [(7, -1, -1), (-1, 3, 4), (50, 5, 7)])
@pytest.mark.parametrize("options", [{}, {"seasonal": "month", "detrend": True, "standardize": True}])
def test_chunks_do_not_change_the_answer(chunks, options):
    _, x = field(noise=0.3)
    p, q = (
        rp.pca(each, 3, missing="fit", **options)
        for each in (x, x.chunk(dict(zip(x.dims, chunks, strict=True))))
    )
    np.testing.assert_allclose(q.scores, p.scores, atol=1e-8)
    assert q.held_out_error == pytest.approx(p.held_out_error)


def test_two_passes_a_step_where_no_block_of_whole_samples_fits(uncached):
    x = field(noise=0.3, steps=200, shape=(30, 40))[1].values
    counted, options = Counted(x, (-1, 15, 20)), {"missing": "fit", "memory": "22MB"}
    plan = rp.plan(rp.pca, counted.lazy, 3, **options, passes=13)
    assert (counted.most, plan.passes, plan.max_passes) == (0, 12, 12)
    p = rp.pca(counted.lazy, 3, **options, passes=13)
    assert counted.most == p.passes == 12
    np.testing.assert_allclose(p.scores, rp.pca(x, 3, missing="fit", passes=7).scores, atol=1e-8)
    with pytest.raises(ValueError, match=r"at least 10 passes, as no block .* chunk by samples"):
        rp.pca(counted.lazy, 3, **options, passes=9)


@pytest.mark.parametrize("chunks", [(100, -1), (-1, 200)])
def test_the_plan_bounds_the_memory(uncached, monkeypatch, chunks):
    monkeypatch.undo()
    values = gaussian((1500, 3000), dtype="f4")
    x = da.from_array(
        np.where(values > 0.5, np.nan, values + gaussian((1500, 1), 1, "f4")), chunks, name=False
    )
    with dask.config.set(scheduler="synchronous"):
        tracemalloc.start()
        plan = rp.pca(x, 1, missing="fit", passes=10 if chunks[0] < 0 else 6, memory="50MB").plan
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < plan.memory_per_worker + plan.client_memory < 6 * peak


@pytest.mark.parametrize(
    "options",
    [
        {"seasonal": "month", "detrend": True},
        {"seasonal": 1, "detrend": True, "standardize": True, "weights": "coslat"},
        {"seasonal": "month", "covariates": np.arange(120.0)[:, None]},
    ],
)
def test_the_fit_is_found_together_with_the_modes(options):
    """A fit to each cell's own samples alone would leave errors of 0.3, from the anomalies in its gaps."""
    truth, x = field("f4", cycle=3, noise=0.05)
    p, complete = rp.pca(x.chunk(time=50), 3, missing="fit", **options), rp.pca(truth, 3, **options)
    assert rms(p.fill(x), truth, x) < 0.08
    assert p.held_out_rms < 0.1
    np.testing.assert_allclose(p.explained_variance_ratio, complete.explained_variance_ratio, rtol=0.05)
    np.testing.assert_allclose(p.mean, complete.mean, atol=0.05)
    np.testing.assert_allclose(p.transform(x), p.scores, atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"detrend": 2, "seasonal": 2}])
def test_nearly_empty_cells_and_samples_stay_in_range(options):
    truth, x = field("f4", noise=0.3)
    for lon in range(15):  # with 1 to 5 values, next to each other
        x[:, 5, lon] = truth[:, 5, lon].where((np.arange(120) >= 30) & (np.arange(120) <= 30 + lon // 3))
    x[60:65] = truth[60:65].where(np.arange(180).reshape(12, 15) == 100)
    filled = rp.pca(x, 3, missing="fit", **options).fill(x)
    xr.testing.assert_equal(filled.isnull(), truth.isnull())
    for part in (np.s_[:, 5], np.s_[60:65]):
        assert rms(filled[part], truth[part], x[part]) < 1.7 * float(truth[part].std())


def test_a_dataset_with_members():
    truth, x = field(noise=0.05)

    def variables(sst):
        sst = xr.DataArray(sst.values.reshape(4, 30, 12, 15), dims=("member", "time", "lat", "lon"))
        wind = (100 * (sst - 288))[:, :, 6].transpose("time", "lon", "member").rename(lon="station")
        return xr.Dataset({"sst": sst.assign_attrs(units="K"), "wind": wind, "depth": sst[0, 0] * 0})

    truth, x = variables(truth), variables(x)
    x["wind"] = truth.wind.where(gaussian(truth.wind.shape, 9) < 0.5)
    x["wind"][7, :, 0] = np.nan
    lazy = x.chunk(member=3, time=10, lat=5)
    p = rp.pca(lazy, 3, missing="fit", standardize=True, sample_dims=("member", "time"))
    filled = p.fill(lazy)
    assert filled.wind.dims == x.wind.dims
    xr.testing.assert_identical(filled.depth, x.depth)
    for name, noise in (("sst", 0.05), ("wind", 5)):
        assert rms(filled[name], truth[name], x[name]) == pytest.approx(noise, rel=0.2)
        assert p.held_out_rms[name] == pytest.approx(noise, rel=0.3)
    assert f"{p.held_out_rms['sst']:.3g} K in sst" in p._repr_html_()


def test_a_pca_of_complete_data_fits_gaps_on_request():
    truth, x = field()
    p = rp.pca(truth, 3, weights="coslat")
    assert p.held_out_error is p.held_out_rms is None
    with pytest.raises(ValueError, match='missing="fit"'):
        p.transform(x)
    with pytest.raises(ValueError, match='missing="fit"'):
        rp.pca(x, 3)
    np.testing.assert_allclose(p.transform(x.chunk(lat=5), missing="fit"), p.scores, atol=0.05)
    np.testing.assert_allclose(p.transform(truth, missing="fit"), p.scores, atol=1e-10)
    np.testing.assert_allclose(
        p.transform(x, missing="mean"), p.transform(x.fillna(p.mean)).where(p.scores.notnull()), atol=1e-10
    )


def test_without_gaps_it_is_the_plain_pca():
    truth, _ = field(noise=0.3)
    p, plain = rp.pca(truth, 3, missing="fit"), rp.pca(truth, 3)
    np.testing.assert_allclose(p.explained_variance, plain.explained_variance, rtol=1e-6)
    assert p.error == pytest.approx(plain.error)
    assert (p.held_out_error, p.error_is_estimate, p.converged) == (None, False, True)
    assert p.passes < 12


@pytest.mark.parametrize("rank", [1, 4, 6])
@pytest.mark.parametrize("size", [0, 1e-18, 1e18])
@pytest.mark.filterwarnings("ignore:the modes fill gaps no better")
def test_a_rank_above_that_of_the_data(rank, size):
    truth = (size * np.outer(gaussian(40), np.arange(1, 7))).astype("f4")
    x = np.where(gaussian(truth.shape, 1) > 1.2, np.nan, truth)
    p = rp.pca(x, rank, missing="fit")
    assert_orthonormal(p.components.T, 1e-6)
    assert rms(p.fill(x), truth, x) <= size * (0.05 if rank == 1 else 3.5)


def test_noise_gets_a_warning():
    x = np.where(clouds((60, 10, 10)), np.nan, gaussian((60, 10, 10)))
    with pytest.warns(rp.AccuracyWarning, match="no better than the mean"):
        rp.pca(x, 10, missing="fit")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance": 0.9}, "takes a rank, not a variance"),
        ({"passes": 5}, "at least 6 passes, but passes=5"),
        ({"route": "gram"}, "leave route out"),
        ({"memory": 1000}, "raise memory"),
    ],
)
def test_refusals_come_before_any_read(options, message):
    counted = Counted(field()[1].values, (30, -1, -1))
    with pytest.raises(ValueError, match=message):
        rp.pca(counted.lazy, 3, missing="fit", **options)
    assert counted.most == 0


def test_bad_data():
    x = field()[1].values
    with pytest.raises(ValueError, match="more than the 119 samples that are not missing"):
        rp.pca(x, 120, missing="fit")
    with pytest.raises(ValueError, match="a sparse array has no gaps"):
        rp.pca(scipy.sparse.eye_array(9), 2, missing="fit")
    p, x[3, 5, 5] = rp.pca(x, 3, missing="fit"), np.inf
    for call in (lambda: rp.pca(x, 3, missing="fit"), lambda: p.fill(x)):
        with pytest.raises(ValueError, match="infinite"):
            call()


@pytest.mark.parametrize("name", ["p.nc", "p.zarr"])
def test_save_and_load(tmp_path, name):
    _, x = field("f4", noise=0.3)
    p = rp.pca(x, 3, missing="fit")
    p.save(tmp_path / name)
    for q in (rp.load(tmp_path / name), pickle.loads(pickle.dumps(p))):
        xr.testing.assert_identical(q.fill(x), p.fill(x))
        assert (repr(q), q.held_out_rms) == (repr(p), p.held_out_rms)
    assert f"held_out_error={p.held_out_error:.3g}" in repr(p)
    with xr.open_dataset(tmp_path / name) as saved:
        assert json.loads(str(saved.attrs["daskrp_format"])) == 2


def test_on_a_cluster(client, monkeypatch):
    monkeypatch.setattr("daskrp.results.gaps.ROW_BLOCK_BYTES", 1000)
    _, x = field("f4", noise=0.3)
    lazy, options = x.chunk(time=40, lat=6).persist(), {"missing": "fit", "detrend": True, "passes": 6}
    p, here = rp.pca(lazy, 3, **options), rp.pca(x, 3, **options)
    np.testing.assert_allclose(p.fill(lazy), here.fill(x), atol=1e-4)
