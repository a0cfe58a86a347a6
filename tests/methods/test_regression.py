"""Regression and correlation maps, against NumPy's least squares and eofs."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from eofs.standard import Eof
from eofs.tools.standard import correlation_map, covariance_map

import daskrp as rp
from tests.methods.test_pca_fit import CHUNKS, FIT, archive, design
from tests.support import Counted, gaussian

pytestmark = [pytest.mark.usefixtures("small_tiles"), pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture(scope="module")
def x():
    return archive()


@pytest.fixture(scope="module")
def p(x):
    return rp.pca(x, 3, weights="coslat", **FIT)


@pytest.fixture(scope="module")
def z(x):
    return design(x, "month", 1)


@pytest.fixture(scope="module")
def other(x, p):
    """A field on another grid, with its own cycle and trend, and values where the PCA has no sample."""
    values = 5e3 + gaussian((240, 7, 9), 5) + (design(x, 1, 1) @ gaussian((4, 63), 6) * 9).reshape(240, 7, 9)
    values += np.tensordot(p.scores.fillna(1e3).values, gaussian((3, 7, 9), 7), 1)
    values[:, 0, :4] = np.nan
    return xr.DataArray(values, {"time": x.time, "y": np.arange(7)}, ("time", "y", "x"), "z", {"units": "m"})


def by_numpy(values, scores, z=None):
    """Fit each cell to the regressors and one score at a time, over the samples that both have."""
    scores = np.asarray(scores).reshape(-1, scores.shape[-1])
    a = np.asarray(values).reshape(len(scores), -1).astype(np.result_type(values.dtype, scores, float))
    s = scores.astype(a.dtype) / np.nanstd(scores.astype(a.dtype), axis=0, ddof=1)
    z = np.ones((len(a), 1)) if z is None else z
    maps = np.full((2, s.shape[1], a.shape[1]), np.nan, a.dtype)
    for j in np.flatnonzero(~np.isnan(a).all(axis=0)):
        rows = ~np.isnan(a[:, j] + s[:, 0])
        both = np.column_stack([a[rows, j], s[rows]])
        left, *rest = (both - z[rows] @ np.linalg.lstsq(z[rows], both)[0]).T
        for k, score in enumerate(rest):
            maps[0, k, j] = np.linalg.lstsq(np.column_stack([z[rows], s[rows, k]]), a[rows, j])[0][-1]
            maps[1, k, j] = np.vdot(score, left) / np.linalg.norm(score) / np.linalg.norm(left)
    return maps


def check(p, field, expected, tol=1e-8, **options):
    for method, wanted in zip((p.regression, p.correlation), expected, strict=True):
        found = np.asarray(method(field, **options)).reshape(wanted.shape)
        np.testing.assert_allclose(found, wanted, rtol=0, atol=tol * np.nanmax(np.abs(wanted)))


@pytest.mark.parametrize("chunks", [None, *CHUNKS.values()])
def test_maps_of_the_fitted_field_are_in_its_units_and_labels(x, p, z, chunks):
    field = x.chunk(chunks) if chunks else x
    check(p, field, by_numpy(x, p.scores, z))
    maps = p.regression(field)
    assert (maps.dims, maps.units, p.correlation(field).units) == (("mode", "lat", "lon"), "K", "1")
    assert (maps.chunks is None) == (chunks is None)
    xr.testing.assert_equal(maps.lat, x.lat)
    np.testing.assert_array_equal(maps.explained_variance_ratio, p.explained_variance_ratio)


def test_any_field_takes_one_read_of_the_samples_that_count(p, z, other):
    years = [other.assign_coords(time=other.time + np.timedelta64(days, "D")) for days in (-2400, 0, 2400)]
    longer = xr.concat(years, "time")[::-1].transpose("y", "time", "x")
    counted = Counted(longer.values, (4, 60, 5))
    maps = p.regression(longer.copy(data=counted.lazy))
    np.testing.assert_allclose(maps.values.reshape(3, -1), by_numpy(other, p.scores, z)[0], atol=1e-7)
    assert (counted.most, len(counted.reads)) == (1, 2 * 4 * 2)


@pytest.mark.parametrize("chunks", [{}, {"time": 7}, {"time": 90, "y": 3}])
@pytest.mark.parametrize("fit", [{}, FIT, {"seasonal": 2}])
def test_a_cell_with_gaps_uses_the_samples_that_it_has(x, other, chunks, fit):
    p, field = rp.pca(x, 3, **fit), other.where(gaussian(other.shape, 8) < 0.5)
    field[:150, 3] = field[70] = field[field.time.dt.month < 4, 4] = np.nan  # as sea ice leaves them
    check(p, field.chunk(chunks), by_numpy(field, p.scores, design(x, **fit)), 1e-6)


def test_a_multiple_of_a_score_is_found_whatever_the_gaps(x, p):
    score = p.scores.sel(mode=1, drop=True)
    field = (100 - 3 * score / score.std(ddof=1) + x.time.dt.month**2).where(score > 0)
    assert float(p.regression(field)[1]) == pytest.approx(-3)
    assert -1 <= float(p.correlation(field)[1]) < -1 + 1e-9


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_constant_cells_have_no_slope_and_too_few_samples_have_no_answer(x, p, z, dtype):
    cells = [0 * z[:, 0], 0.1 * z[:, 0], 288 + z[:, 1] + z[:, 5], np.where(np.arange(240) == 9, 1, np.nan)]
    field = da.from_array(np.column_stack(cells).astype(dtype), (31, 4))
    np.testing.assert_array_equal(p.regression(field), [[0, 0, 0, np.nan]] * 3)
    assert np.isnan(p.correlation(field)).all()


@pytest.mark.parametrize(("offset", "scale"), [(288, 0.01), (0, 1e18), (0, 1e-18)])
def test_single_precision_loses_nothing(x, p, z, offset, scale):
    field = (offset + scale * (x - 288)).astype("f4").chunk(time=31)
    assert p.regression(field).dtype == p.correlation(field).dtype == "f4"
    check(p, field, by_numpy(field, p.scores, z), 1e-6)


@pytest.mark.parametrize(("fitted", "regressed"), [(complex, complex), (complex, float), (float, complex)])
def test_complex_data(z, fitted, regressed):
    p, field = rp.pca(archive(fitted), 3, **FIT), archive(regressed)
    field[100:130, 5] = np.nan
    check(p, field.chunk(CHUNKS["both"]), by_numpy(field, p.scores, z))


def test_without_weights_a_map_is_its_component_times_the_spread_of_the_score():
    x = archive(complex)
    p = rp.pca(x, 3, **FIT)
    np.testing.assert_allclose(p.regression(x), p.components * p.explained_variance**0.5, atol=1e-9)


def test_maps_are_those_of_eofs(air):
    values, weights = air.values.astype(float), np.sqrt(np.cos(np.radians(air.latitude.values)))[:, None]
    solver, p = Eof(values, weights=weights), rp.pca(values, 3, weights=weights, route="direct")
    pcs = solver.pcs(pcscaling=1, npcs=3)
    signs = np.sign(np.sum(pcs * p.scores, axis=0))[:, None, None]
    np.testing.assert_allclose(signs * p.regression(values), covariance_map(pcs, values), atol=1e-7)
    np.testing.assert_allclose(signs * p.correlation(values), solver.eofsAsCorrelation(3), atol=1e-7)
    part = values[:, ::3, :5] ** 2
    np.testing.assert_allclose(signs * p.correlation(part), correlation_map(pcs, part), atol=1e-7)


def test_correlated_scores_are_each_regressed_on_alone(x, z, other):
    p = rp.pca(x, 3, **FIT)
    p._scores = p._scores @ np.triu(np.ones((3, 3)))
    check(p, other, by_numpy(other, p._scores, z))


def test_a_dataset_gives_a_dataset(x, p, other):
    fields = xr.Dataset({"sst": x.chunk(time=31), "z": other.T, "index": other[:, 3, 3].drop_vars("y")})
    maps = p.regression(fields.assign(area=x[5].drop_vars("time")))
    assert {name: each.units for name, each in maps.items()} == {"sst": "K", "z": "m", "index": "m"}
    for name in fields:
        xr.testing.assert_allclose(maps[name], p.regression(fields[name]))


def test_a_series_of_any_kind_is_matched_by_its_labels(p, z, other):
    series, order = other[:, 3, 3], np.random.default_rng(0).permutation(240)
    plain = series.values
    for field in (series[order], series.to_series().iloc[order], plain, plain.tolist(), pd.Series(plain)):
        assert p.regression(field).shape == (3,)
        check(p, field, by_numpy(series, p.scores, z))
    check(p, series.rename(time="t")[order], by_numpy(series, p.scores, z), sample_dims="t")


def test_the_rows_of_tables_are_matched_by_name():
    table = pd.DataFrame(gaussian((40, 5)), [f"cell {n}" for n in range(40)])
    p = rp.pca(table, 2)
    check(p, table.iloc[::-1], by_numpy(table.to_numpy(), p.scores))


def test_several_sample_axes_in_any_order():
    x = xr.DataArray(gaussian((3, 20, 6)), {"member": [*"abc"], "time": range(20)}, ("member", "time", "x"))
    p = rp.pca(x, 2, sample_dims=("member", "time"), detrend=True)
    z = np.column_stack([np.ones(60), np.tile(np.arange(20), 3)])
    check(p, x.sel(member=[*"cab"]).T.chunk(time=7), by_numpy(x, p.scores, z))
    with pytest.raises(ValueError, match=r"scores run along \('member', 'time'\).*broadcast"):
        p.regression(x[0])


def test_plain_samples_lie_where_the_fitted_ones_did():
    x = gaussian((12, 12))
    p = rp.pca(x, 2, sample_dims=1)
    check(p, x, by_numpy(x.T, p.scores))
    check(p, x.T, by_numpy(x.T, p.scores), sample_dims=0)


@pytest.mark.parametrize("lazy", [False, True])
def test_sparse_fields_stay_sparse(p, z, lazy):
    counts = scipy.sparse.random_array((240, 50), density=0.3, rng=0, format="csr")
    field = da.from_array(counts.toarray(), (70, 20)).map_blocks(scipy.sparse.csr_array) if lazy else counts
    check(p, field, by_numpy(counts.toarray(), p.scores, z))


def test_a_saved_result_gives_the_same_maps(p, other, tmp_path):
    p.save(tmp_path / "p.nc")
    xr.testing.assert_identical(rp.load(tmp_path / "p.nc").regression(other), p.regression(other))


def test_the_pca_of_a_sketch_has_maps(other):
    sketch = rp.MatrixSketch((240, 6, 9), 3)
    sketch.update(field := other[:, 1:], (0, 0, 0))
    p = sketch.pca()
    check(p, field, by_numpy(field, p.scores))


def test_workers_give_the_same_maps(client, x, z):
    lazy = x.chunk(CHUNKS["both"])
    p = rp.pca(lazy, 3, **FIT)
    check(p, lazy, by_numpy(x, p.scores, z))


def test_a_partial_overlap_is_said(p, z, other):
    expected = by_numpy(other.where(other.time >= other.time[100]), p.scores, z)
    with pytest.warns(UserWarning, match="only 140 of the 237 samples.* time from 1992-09-27"):
        check(p, other[100:], expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda y: y.assign_coords(time=y.time + np.timedelta64(1, "h")),
            "0 of the 237.*01:00.*assign_coords",
        ),
        (lambda y: y.convert_calendar("julian"), "0 of the 237.*julian calendar"),
        (lambda y: y.assign_coords(time=range(240)), "0 of the 237.*time from 0 to 239"),
        (lambda y: y[[1, 1, *range(240)]], "time = 1990-01-11 00:00:00 comes twice"),
        (lambda y: y.values[1:], "239 samples along 'dim_0', and the scores have 240"),
        (lambda y: y.drop_indexes("time")[::-1], "coordinate 'time' differs"),
        (lambda y: y.rename(time="t"), "name its own in sample_dims"),
        (lambda y: y.rename(x="mode"), "needs the dimension name 'mode'"),
        (lambda y: y.where(y.time != y.time[60], np.inf), "infinit"),
        (lambda y: y.where(y.time != y.time[60], 9.96921e36), "fill value"),
    ],
)
def test_a_field_that_does_not_fit_is_refused(p, other, change, message):
    with pytest.raises(ValueError, match=message):
        p.regression(change(other))


def test_norths_errors_take_a_sample_size_for_each_mode(p):
    expected = p.explained_variance.values * np.sqrt(2 / np.array([10, 40, 90.5]))
    np.testing.assert_allclose(p.north_errors([10, 40, 90.5]), expected)
    np.testing.assert_allclose(p.north_errors(xr.DataArray([90.5, 10, 40], {"mode": [2, 0, 1]})), expected)
    for bad in ([10, 40], [10, 0, 5], np.nan, xr.DataArray([9, 9, 9], {"mode": [1, 2, 3]})):
        with pytest.raises(ValueError, match=r"one for each of the 3 modes|positive for every mode"):
            p.north_errors(bad)
    with pytest.raises(TypeError, match="must be a number"):
        p.north_errors("many")
