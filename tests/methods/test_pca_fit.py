"""`pca` with a seasonal cycle, a trend and covariates, against NumPy's least squares and SVD."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

import daskrp as rp
from tests.support import Counted, gaussian, with_spectrum

pytestmark = pytest.mark.usefixtures("small_tiles")

CHUNKS = {"samples": {"time": 31}, "cells": {"lat": 3, "lon": 7}, "both": {"time": 90, "lat": 5, "lon": 4}}
FIT = {"seasonal": "month", "detrend": True}


def archive(dtype=float, steps=240, freq="10D", calendar="standard", cycle=10.0, shape=(10, 12), decay=0.7):
    """Anomalies of about 1 under a large mean, a cycle and a trend, with land and three missing samples."""
    time, cells = xr.date_range("1990", periods=steps, freq=freq, calendar=calendar), np.prod(shape)
    years = days(time) / 365.25
    waves = np.column_stack([np.cos(2 * np.pi * years), np.sin(2 * np.pi * years), years / years[-1]])
    spectrum = decay ** np.arange(40) if decay < 1 else np.arange(1, 201) ** -0.5
    x = with_spectrum(steps, cells, np.sqrt(steps * cells / 2) * spectrum, np.result_type(dtype, float))
    x = (288 + x + cycle * waves @ gaussian((3, cells), 1)).reshape(steps, *shape).astype(dtype)
    x[:, :3, 2:9] = x[[0, 50, 51]] = np.nan
    coords = {"time": time, "lat": np.linspace(-80, 80, shape[0]), "lon": np.arange(shape[1]) * 3.0}
    return xr.DataArray(x, coords, list(coords), "sst", {"units": "K"})


def days(time):
    return np.array([(each - time[0]) / pd.Timedelta(days=1).to_pytimedelta() for each in time])


def design(x, seasonal=None, detrend=0, covariates=None, year=365.2425):
    t = days(x.indexes["time"])
    columns = [(t / t.max()) ** k for k in range(detrend + 1)]
    if isinstance(seasonal, str):
        groups = getattr(x.time.dt, seasonal).values
        columns += [groups == each for each in np.unique(groups)]
    elif seasonal:
        columns += [f(2 * np.pi * k * t / year) for k in range(1, seasonal + 1) for f in (np.cos, np.sin)]
    return np.column_stack(columns + ([] if covariates is None else [covariates]))


def residuals(values, z):
    """Each cell's, over the samples that it has."""
    a = np.array(values).reshape(len(z), -1).astype(np.result_type(values.dtype, float))
    patterns, which = np.unique(~np.isnan(a), axis=1, return_inverse=True)
    for number, rows in enumerate(patterns.T):
        box = np.ix_(rows, which == number)
        a[box] -= z[rows] @ np.linalg.lstsq(z[rows], a[box])[0]
    return a


def variances(a, rank, weights=1.0, standardize=False):
    a = np.nan_to_num(a[~np.isnan(a).all(axis=1)])
    spread = np.linalg.norm(a, axis=0) / np.sqrt(len(a) - 1)
    a = a * weights / (np.where(spread > 0, spread, 1) if standardize else 1)
    squares = np.linalg.svd(a, compute_uv=False) ** 2 / (len(a) - 1)
    return squares[:rank], squares.sum()


def assert_matches(p, a, tolerance=1e-3, **options):
    true, total = variances(a, p.rank, **options)
    np.testing.assert_allclose(p.explained_variance, true, rtol=tolerance)
    np.testing.assert_allclose(p.total_variance, total, rtol=1e-5)
    assert p.error_is_estimate or p.error == pytest.approx(
        np.sqrt(1 - true.sum() / total), rel=30 * tolerance
    )


@pytest.mark.parametrize("route", ["direct", "gram", "krylov", "alternating"])
@pytest.mark.parametrize("chunks", CHUNKS)
@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_every_route_and_chunking(route, chunks, dtype):
    x = archive(dtype)
    p = rp.pca(x.chunk(CHUNKS[chunks]), 4, **FIT, weights="coslat", route=route)
    weights = np.sqrt(np.cos(np.radians(x.lat))).broadcast_like(x[0]).values.ravel()
    assert_matches(p, residuals(x, design(x, **FIT)), weights=weights)
    np.testing.assert_allclose(p.transform(x), p.scores, atol=1e-4 * float(abs(p.scores).max()))
    np.testing.assert_allclose(p.mean, x.astype(np.result_type(dtype, float)).mean("time"), rtol=1e-6)
    assert p.scores.dtype == dtype


@pytest.mark.parametrize(
    "options",
    [
        {"seasonal": "month"},
        {"seasonal": "dayofyear", "detrend": 1},
        {"seasonal": "hour", "detrend": 3},
        {"seasonal": 3, "detrend": 2, "covariates": gaussian((900, 2), 3) * [1e-9, 1e9]},
        {"detrend": 1},
        {"covariates": 5 + gaussian(900, 4)},
    ],
    ids=lambda options: "-".join(options),
)
@pytest.mark.parametrize("standardize", [False, True])
def test_each_kind_of_term_at_uneven_times(options, standardize):
    x = archive(steps=1000, freq="39h")[np.sort(np.random.default_rng(0).permutation(1000)[:900])]
    z = design(x, **options)
    a = residuals(x, z / np.linalg.norm(z, axis=0))
    p = rp.pca(x.chunk(time=100), 4, **options, standardize=standardize, route="krylov")
    assert_matches(p, a, standardize=standardize)
    assert p.passes <= 3
    np.testing.assert_allclose(p.anomalies(x.chunk(time=77, lon=5)), a.reshape(x.shape), atol=1e-8)


@pytest.mark.parametrize(
    ("calendar", "year"), [("360_day", 360), ("noleap", 365), ("all_leap", 366), ("julian", 365.25)]
)
@pytest.mark.parametrize("seasonal", ["month", 2])
def test_every_calendar(calendar, year, seasonal):
    x = archive(calendar=calendar)
    p = rp.pca(x, 4, seasonal=seasonal, detrend=1)
    assert_matches(p, residuals(x, design(x, seasonal, 1, year=year)), 1e-9)


@pytest.mark.usefixtures("uncached")
@pytest.mark.parametrize("seasonal", ["month", "dayofyear", 3])
def test_two_reads_are_within_the_promise_on_a_slow_spectrum(seasonal):
    x = archive("f4", steps=1500, freq="D", shape=(40, 50), decay=1)
    a, counted = residuals(x, design(x, seasonal, 1)), Counted(x.values, (100, -1, -1))
    for passes, reads, tolerance in ((None, 3, 1e-3), (2, 2, 1e-3), (1, 1, 2e-2)):
        counted.reads.clear()
        p = rp.pca(x.copy(data=counted.lazy), 10, seasonal=seasonal, detrend=1, passes=passes, route="krylov")
        assert_matches(p, a, tolerance)
        assert counted.most == p.passes <= reads


def test_one_linear_sketch():
    x = archive(decay=0.3)
    assert_matches(rp.pca(x.chunk(CHUNKS["both"]), 3, **FIT, route="sketch"), residuals(x, design(x, **FIT)))


@pytest.mark.parametrize("route", ["gram", "krylov"])
def test_a_share_of_the_variance_is_that_of_the_anomalies(route):
    x = archive()
    true, total = variances(residuals(x, design(x, **FIT)), 40)
    p = rp.pca(x.chunk(time=31), variance=0.99, **FIT, route=route)
    assert p.rank == 1 + np.argmax(np.cumsum(true) >= 0.99 * total)


@pytest.mark.parametrize("route", ["gram", "krylov", "alternating"])
@pytest.mark.parametrize(("dtype", "size"), [("f8", 1e3), ("f8", 1e6), ("f4", 1e3)])
def test_a_fit_far_larger_than_the_anomalies(route, dtype, size):
    x = archive(cycle=0)
    x = (x + size * (x.time.dt.month * xr.DataArray(gaussian((10, 12), 2), dims=["lat", "lon"]))).astype(
        dtype
    )
    p = rp.pca(x.chunk(time=31), 4, seasonal="month", route=route)
    np.testing.assert_allclose(p.explained_variance, variances(residuals(x, design(x, "month")), 4)[0], 1e-3)


def test_a_cell_with_nothing_but_its_cycle_counts_as_constant():
    x = archive()
    x[:, 5, 5] = x[:, 5, 5] * 0 + np.sin(x.time.dt.month)
    p = rp.pca(x.chunk(time=31), 3, **FIT, standardize=True)
    assert p.total_variance == pytest.approx(120 - 21 - 1)
    np.testing.assert_allclose(p.reconstruct()[:, 5, 5], x[:, 5, 5], atol=1e-12)


@pytest.mark.parametrize("chunks", CHUNKS)
@pytest.mark.parametrize("missing", ["mean", "drop"])
def test_each_cell_is_fitted_to_the_samples_that_it_has(chunks, missing):
    x = archive()
    x.values[:, 5:][np.random.default_rng(0).random((240, 5, 12)) < 0.3] = np.nan
    x[x.time.dt.month == 6, 6, 6] = np.nan
    p = rp.pca(x.chunk(CHUNKS[chunks]), 4, **FIT, missing=missing, route="krylov")
    assert_matches(p, residuals(x if missing == "mean" else x[:, :5], design(x, **FIT)))
    np.testing.assert_allclose(p.transform(x), p.scores, atol=1e-6)


def test_a_dataset_with_two_sample_axes():
    a, b = (xr.concat([archive(), 1 + 2 * archive(decay=decay)], "member") for decay in (0.6, 0.8))
    ds = xr.Dataset({"a": a, "b": b.isel(lat=5, drop=True).transpose("lon", "time", "member")})
    index = xr.DataArray(gaussian(240, 7), {"time": ds.time})
    p = rp.pca(
        ds.chunk(time=50), 4, **FIT, covariates=index, sample_dims=("member", "time"), standardize=True
    )
    z = np.tile(design(a, **FIT, covariates=index.values), (2, 1))
    parts = [residuals(each, z) for each in (a, b.isel(lat=5))]
    assert_matches(p, np.hstack(parts), standardize=True)
    np.testing.assert_allclose(p.transform(ds), p.scores, atol=1e-6)
    np.testing.assert_allclose(p.anomalies(ds).b.T, parts[1].reshape(2, 240, 12), atol=1e-9)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("route", ["gram", "krylov"])
def test_batches_leave_sparse_counts_sparse(lazy, route, monkeypatch):
    rng = np.random.default_rng(0)
    batch, lab, depth = rng.choice(list("abcd"), 600), rng.choice(list("xyz"), 600), rng.random(600)
    counts = rng.poisson(
        0.1 * rng.gamma(1, 1, (600, 4)) @ rng.gamma(0.5, 1, (4, 80)) * (1 + (batch == "a"))[:, None]
    )
    z = np.column_stack([pd.get_dummies(batch), pd.get_dummies(lab), depth]).astype(float)
    x = (
        da.from_array(counts, (100, -1)).map_blocks(scipy.sparse.csr_array)
        if lazy
        else scipy.sparse.csr_array(counts)
    )
    for module in ("linalg.statistics.anomalies", "operators.matrix_sketches"):
        monkeypatch.setattr(f"daskrp.{module}.dense", None)
    covariates = pd.DataFrame({"batch": pd.Categorical(batch), "lab": lab, "depth": depth})
    p = rp.pca(x, 3, covariates=covariates, route=route)
    assert_matches(p, residuals(counts, z))
    np.testing.assert_allclose(p.transform(x, covariates=covariates.iloc[:, ::-1]), p.scores, atol=1e-8)


@pytest.mark.parametrize("lazy", [False, True])
def test_new_dates_and_back(lazy):
    x = archive().isel(lat=slice(3, None), lon=[0, 1])
    old, new = x[:180], (x[180:].chunk(time=25) if lazy else x[180:]).transpose("lon", "time", "lat")
    p = rp.pca(old, 14, **FIT, weights="coslat", standardize=True)
    z, known = design(x, **FIT), old.notnull().all(["lat", "lon"]).values
    fit = z[180:] @ np.linalg.lstsq(z[:180][known], old.values[known].reshape(-1, 14))[0]
    anomalies, scores = p.anomalies(new), p.transform(new)
    assert (anomalies.chunks is not None) == (scores.chunks is not None) == lazy
    np.testing.assert_allclose(anomalies.transpose(*x.dims), x[180:] - fit.reshape(-1, 7, 2), atol=1e-9)
    xr.testing.assert_allclose(p.transform(anomalies, anomalies=True), scores)
    xr.testing.assert_allclose(p.transform(new.isel(time=7)), scores[7])
    xr.testing.assert_allclose(p.inverse_transform(scores), x[180:])
    xr.testing.assert_allclose(p.inverse_transform(scores, anomalies=True), anomalies.transpose(*x.dims))
    xr.testing.assert_allclose(p.reconstruct(), old)
    undated = p.transform(anomalies.drop_vars("time"), anomalies=True)
    np.testing.assert_allclose(undated, scores)


def test_covariates_are_matched_by_label():
    x, values = archive(), gaussian((260, 2), 3)
    table = pd.DataFrame(values, pd.date_range("1990", periods=260, freq="10D"), ["enso", "co2"])
    labelled = xr.DataArray(values, {"time": table.index, "index": ["enso", "co2"]})
    named = x.assign_coords(enso=("time", values[:240, 0]), co2=("time", values[:240, 1]))
    a = residuals(x, design(x, covariates=values[:240]))
    for given in (table[::-1], labelled.T, labelled.to_dataset("index"), dict(table), ["enso", "co2"]):
        p = rp.pca(named, 3, covariates=given)
        assert_matches(p, a, 1e-9)
        for scores in (
            p.transform(x[100:60:-1]),
            p.transform(x[100:60:-1], covariates=table[["co2", "enso"]]),
        ):
            np.testing.assert_allclose(scores, p.scores[100:60:-1], atol=1e-9)


def forecasts():
    coords = {"time": pd.date_range("2000", periods=48, freq="MS"), "step": pd.to_timedelta([0, 40, 70], "D")}
    x = xr.DataArray(gaussian((48, 3, 5)), coords, ["time", "step", "cell"])
    return x.assign_coords(valid_time=x.time + x.step)


def test_any_part_of_a_forecast_goes_by_its_valid_times():
    x = forecasts()
    p, valid = rp.pca(x, 3, sample_dims=["time", "step"], **FIT), x.valid_time.values.ravel()
    assert_matches(p, residuals(x, design(xr.Dataset(coords={"time": valid}), **FIT)), 1e-9)
    for part in ({"step": 2}, {"time": 5}, {"time": 5, "step": 2}, {"time": [5], "step": 2}):
        np.testing.assert_allclose(p.transform(x[part]), p.scores[part], atol=1e-9)
        members = p.transform(x[part].expand_dims(member=2))
        np.testing.assert_allclose(members[1], p.scores[part], atol=1e-9)
    with pytest.warns(UserWarning, match="without the durations in 'step'.*valid_time="):
        p.transform(x.drop_vars("valid_time"))


def test_covariates_of_two_sample_axes_and_of_stacked_ones():
    x = forecasts()
    nino, stacked = x[:, 0, 0].reset_coords(drop=True) ** 2, x.stack(sample=["time", "step"])
    a = residuals(x, np.column_stack([np.ones(144), np.repeat(nino.values, 3), np.tile([0, 40, 70], 48)]))
    table = xr.Dataset({"nino": nino, "lead": x.step.dt.days}).reset_coords(drop=True).to_dataframe()[::-1]
    for given in ([nino[::-1], x.step], [nino.to_series(), x.step], table):
        assert_matches(rp.pca(x, 3, sample_dims=["time", "step"], covariates=given), a, 1e-9)
        assert_matches(rp.pca(stacked, 3, sample_dims="sample", covariates=given), a, 1e-9)


def test_times_in_any_form():
    x = forecasts()[:, 0].reset_coords(drop=True)
    time, a = x.indexes["time"], residuals(x, design(x, **FIT))
    for index in (time.tz_localize("Europe/Berlin"), time.to_period(), time.date):
        assert_matches(rp.pca(x.assign_coords(time=index), 3, **FIT), a, 1e-9)
        assert_matches(rp.pca(pd.DataFrame(x.values, index), 3, **FIT), a, 1e-9)
    zoned = pd.DataFrame(x.values, time.tz_localize("Asia/Tokyo"))
    p = rp.pca(zoned, 3, **FIT)
    np.testing.assert_allclose(p.regression(x.to_pandas()[::-1]), p.regression(zoned))
    with pytest.raises(ValueError, match="fitted as dates in the time zone Asia/Tokyo"):
        p.transform(zoned.tz_convert("UTC"))
    levels = pd.MultiIndex.from_product([["a"], time], names=["run", "time"])
    assert_matches(rp.pca(pd.DataFrame(x.values, levels), 3, **FIT), a, 1e-9)
    numbered = xr.DataArray(x.values, {"year": ("time", time.year), "time": days(time)}, x.dims)
    assert_matches(rp.pca(numbered, 3, detrend=True), residuals(x, design(x, detrend=1)), 1e-9)


def test_the_rows_of_tables_are_matched_as_pandas_does():
    x, z = pd.DataFrame(gaussian((30, 5))), pd.DataFrame(gaussian((30, 2), 1), columns=["z", "z"])
    a = residuals(x.values, np.column_stack([np.ones(30), z]))
    assert_matches(rp.pca(x[::-1], 3, covariates=z), a, 1e-9)
    with pytest.raises(ValueError, match="give their values at these samples"):
        rp.pca(x, 3, covariates=z).transform(pd.DataFrame(gaussian((4, 5), 2)))
    hours = pd.date_range("2000", periods=31, freq="h", tz="UTC")
    x, z = x.set_index(hours[:30]), z.reindex(range(31)).set_index(hours.tz_convert("Etc/GMT+1"))
    assert_matches(rp.pca(x, 3, covariates=z), a, 1e-9)


def test_a_function_of_a_coordinate_is_not_that_coordinate():
    x = archive().assign_coords(co2=("time", np.linspace(280, 560, 240)))
    p = rp.pca(x[:200], 3, covariates=np.log(x.co2))
    np.testing.assert_allclose(p.transform(x[60:90]), p.scores[60:90], atol=1e-9)
    with pytest.raises(ValueError, match="give their values at these samples"):
        p.transform(x[200:])


def test_covariates_from_the_obs_of_an_anndata(tmp_path):
    anndata = pytest.importorskip("anndata")
    x, batch, depth = gaussian((30, 6)), np.arange(30) % 3, np.arange(30) ** 2
    obs = pd.DataFrame(
        {"batch": pd.Categorical(batch), "depth": depth}, pd.Index(map(str, range(30)), object)
    )
    with pd.option_context("future.infer_string", False):
        cells, names = anndata.AnnData(scipy.sparse.csr_matrix(x), obs), ["batch", "depth"]
        cells.write_h5ad(tmp_path / "cells.h5ad")
    opened, a = rp.open(tmp_path / "cells.h5ad"), residuals(x, np.column_stack([np.eye(3)[batch], depth]))
    assert_matches(rp.pca(opened, 3, covariates=names), a, 1e-9)
    assert_matches(p := rp.pca(cells, 3, covariates=names), a, 1e-9)
    others = anndata.AnnData(x[::-1], obs[::-1].set_index(obs.index))
    np.testing.assert_allclose(p.transform(others), p.scores[::-1], atol=1e-9)
    np.testing.assert_allclose(p.transform(x, covariates=np.c_[batch, depth]), p.scores, atol=1e-9)
    one_batch = p.transform(x[::3], covariates={"batch": 0, "depth": depth[::3]})
    np.testing.assert_allclose(one_batch, p.scores[::3], atol=1e-9)


def test_a_table_with_dates_and_a_plain_array():
    x = archive()[52:, 5]
    table = x.to_pandas()
    p = rp.pca(table.tz_localize("UTC"), 12, **FIT)
    assert_matches(p, residuals(x, design(x, **FIT)), 1e-8)
    np.testing.assert_allclose(p.inverse_transform(pd.DataFrame(p.transform(table), table.index)), x)
    plain = rp.pca(x.values, 12, covariates=np.arange(188))
    np.testing.assert_allclose(plain.reconstruct(), x)
    np.testing.assert_allclose(
        plain.transform(x.values[:5], covariates=range(5)), plain.scores[:5], atol=1e-9
    )


@pytest.mark.parametrize("name", ["p.nc", "p.zarr", None])
def test_the_fit_is_saved(name, tmp_path):
    x = archive(calendar="noleap").assign_coords(run=("time", list("ab") * 120))
    p = rp.pca(x[:200], 3, **FIT, covariates="run")
    if name:
        p.save(tmp_path / name)
        assert xr.open_dataset(tmp_path / name).daskrp_format == 2
    loaded = rp.load(tmp_path / name) if name else pickle.loads(pickle.dumps(p))
    xr.testing.assert_allclose(loaded.transform(x[200:]), p.transform(x[200:]))
    xr.testing.assert_allclose(loaded.reconstruct(), p.reconstruct())


X = archive()


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (X.values, {"detrend": True}, "needs a time coordinate.*no labels.*covariates"),
        (X.drop_vars("time"), {"seasonal": 2}, "needs a time coordinate of dates"),
        (X.assign_coords(time=np.arange(240)), {"seasonal": "month"}, "'time' holds numbers.*decode"),
        (X.assign_coords(time=X.time.where(X.time != X.time[3])), FIT, r"none at index \(3,\)"),
        (X[1:34:3], FIT, "too few samples.*left of 11 samples"),
        (X.assign_coords(time=xr.date_range("2020", periods=240, freq="100ns")), FIT, "give durations"),
        (X, {"seasonal": "year"}, "seasonal must be one of"),
        (X, {"covariates": np.ones(240)}, "collinear: covariate 0 is constant"),
        (X, {"covariates": np.eye(2)[np.arange(240) % 2]}, "combination of covariate 0 and covariate 1"),
        (X, {**FIT, "covariates": {"t": np.arange(240)}}, "collinear.*the trend and covariate 't'"),
        (X, {**FIT, "covariates": X.time.dt.quarter}, "covariate 'quarter' is constant in each month"),
        (archive(freq="YS", calendar="noleap"), {"seasonal": 1}, "collinear.*harmonic 1"),
        (X, {"covariates": np.arange(239)}, r"shape \(239,\), and the samples \(240,\)"),
        (X, {"covariates": X[1:, 5, 5]}, "no single value for time = 1990-01-01"),
        (archive(calendar="noleap"), {"covariates": X[:, 5, 5]}, "its calendar is another"),
        (X, {"covariates": X[:, 5, 5]}, r"missing or infinite at sample \(0,\)"),
        (X, {"covariates": "enso"}, "the samples have the coordinates"),
    ],
)
def test_what_cannot_be_fitted_is_refused_before_any_read(x, options, message):
    with pytest.raises(ValueError, match=message):
        rp.plan(rp.pca, x, 2, **options)


def test_what_the_fit_never_saw_is_refused():
    for summer in (X[X.time.dt.month > 5], X.where(X.time.dt.month > 5)):
        p = rp.pca(summer, 2, seasonal="month")
        with pytest.raises(ValueError, match="never saw month 1"):
            p.transform(X[1:])
    p = rp.pca(X[:100], 2, detrend=1, covariates=gaussian(100))
    with pytest.raises(ValueError, match="give their values at these samples"):
        p.transform(X[90:])
    with pytest.raises(ValueError, match="fitted as dates, and these are numbers"):
        p.transform(X[:5].assign_coords(time=range(5)), covariates=np.ones(5))
    with pytest.warns(UserWarning, match="alone in their dayofyear"):
        rp.pca(archive(steps=400, freq="D"), 2, seasonal="dayofyear")


def test_on_a_cluster_with_a_long_side_on_the_workers(client):
    x = archive("f4", steps=3000, freq="D", shape=(5, 12))
    p = rp.pca(x.chunk(time=365), 4, **FIT, route="krylov", memory="14MB")
    assert_matches(p, residuals(x, design(x, **FIT)))
    np.testing.assert_allclose(p.transform(x.chunk(time=1000)), p.scores, atol=1e-3)
