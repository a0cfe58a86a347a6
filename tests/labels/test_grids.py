"""One grid as files and models write it: rounded, reversed, or repeated at every step."""

import numpy as np
import pytest
import xarray as xr

import daskrp as rp
from daskrp.labels.coordinates import same_values
from tests.support import gaussian

GRID = {"lat": np.linspace(-35.1, 35.1, 8), "lon": np.arange(6) * 0.1}
X = xr.DataArray(gaussian((20, 8, 6)), GRID, ("time", "lat", "lon"), "v")


def test_rounding_is_forgiven_and_a_shift_is_not():
    lon, seconds = np.arange(3600) * 0.1, 1.7e9 + np.arange(5.0)
    assert same_values(lon, lon + 3e-14)
    assert same_values(lon, lon.astype("f4").astype("f8"))
    assert not same_values(lon, lon + 0.001)
    assert not same_values(seconds, seconds + 1)
    assert not same_values(seconds[0], seconds[1])


@pytest.mark.parametrize("kind", ["memory", "dask", "file"])
def test_transform_turns_a_reversed_axis_round(kind, tmp_path):
    p = rp.pca(X, 3)
    X[:, ::-1, ::-1].assign_coords(lon=X.lon[::-1].astype("f4")).to_netcdf(tmp_path / "x.nc")
    with xr.open_dataarray(tmp_path / "x.nc", chunks={"lat": 3} if kind == "dask" else None) as new:
        np.testing.assert_allclose(p.transform(new.load() if kind == "memory" else new), p.scores, atol=1e-10)


def test_weights_that_are_repeated_at_every_step_are_taken_once():
    weights = np.sqrt(np.cos(np.radians(X.lat))).broadcast_like(X).drop_vars(list(GRID))
    matrix = (X * weights).values.reshape(20, -1)
    expected = np.linalg.svd(matrix - matrix.mean(0), compute_uv=False)[:2]
    wrf = X.drop_vars(list(GRID)).assign_coords(XLAT=X.lat.broadcast_like(X).variable)
    for given in ("coslat", weights, weights.chunk(time=7), weights.values):
        np.testing.assert_allclose(rp.pca(wrf, 2, weights=given).singular_values, expected)
    with pytest.raises(ValueError, match="may vary only"):
        rp.pca(wrf, 2, weights=weights.where(X.time < 19, 1))


def test_an_axis_of_which_each_step_fills_one_slot_is_named():
    era5 = xr.concat([X.where(X.time < 15), X.where(X.time >= 15)], "expver").transpose("time", ...)
    with pytest.raises(ValueError, match=r"one slot of 'expver'.*x\.max\('expver'\)"):
        rp.pca(era5, 2)
