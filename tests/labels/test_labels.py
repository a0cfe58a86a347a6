import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrp as rp
from tests.support import gaussian, low_rank_tensor, relative_error


@pytest.fixture
def ensemble():
    coords = {
        "member": ["a", "<script>", "[bold]"],
        "time": xr.date_range("2000-01-01", periods=5, calendar="360_day", use_cftime=True),
        "y": ("y", [30.0, 20, 10, 0], {"units": "degrees_north"}),
        "area": (("y", "x"), gaussian((4, 6))),
        "straddling": (("time", "x"), gaussian((5, 6))),
        "mode": "a scalar left by a selection",
    }
    values = low_rank_tensor((3, 4, 5, 6), (2, 2, 2, 2))
    return xr.DataArray(values, coords, ("member", "y", "time", "x"), "sst", {"units": "K", "note": "kept"})


@pytest.mark.parametrize("chunks", [None, 2])
def test_svd(ensemble, chunks):
    x = ensemble if chunks is None else ensemble.chunk(chunks)
    u, s, vt = result = rp.svd(x, 4, sample_dims=("time", "member"))
    assert (u.dims, s.dims, vt.dims) == (("time", "member", "mode"), ("mode",), ("mode", "y", "x"))
    assert (set(u.coords), set(vt.coords)) == ({"time", "member", "mode"}, {"mode", "y", "area"})
    assert (s.attrs, vt.y.attrs) == ({"units": "K"}, {"units": "degrees_north"})
    assert isinstance(s.data, np.ndarray)
    assert type(u.data) is type(vt.data) is type(x.data)
    np.testing.assert_allclose(xr.dot(u * s, vt, dim="mode").transpose(*x.dims), x, atol=1e-12)

    rebuilt = result.reconstruct()
    assert rebuilt.chunks == x.chunks
    xr.testing.assert_identical(rebuilt.copy(data=x.data), x)
    assert relative_error(x, rebuilt) < 1e-12


@pytest.mark.parametrize("chunks", [None, 2])
def test_tucker(ensemble, chunks):
    x = ensemble if chunks is None else ensemble.chunk(chunks)
    core, factors = result = rp.tucker(x, {"y": 2, "time": 2, -1: 3})
    assert dict(core.sizes) == {"member_mode": 3, "y_mode": 2, "time_mode": 2, "x_mode": 3}
    assert [factor.dims for factor in factors] == [(dim, f"{dim}_mode") for dim in x.dims]
    assert factors[2].indexes["time"].equals(x.indexes["time"])
    assert all(isinstance(part.data, np.ndarray) for part in (core, *factors))
    np.testing.assert_allclose(xr.dot(core, *factors, dim=core.dims).transpose(*x.dims), x, atol=1e-12)
    xr.testing.assert_identical(result.reconstruct().copy(data=x.data), x)


def test_a_multi_index_is_kept(ensemble):
    x = ensemble.stack(sample=("member", "time")).chunk(sample=4)
    for labelled in (rp.svd(x, 2, sample_dims="sample").u, rp.project(x, 2, sample_dims="sample")):
        assert isinstance(labelled.indexes["sample"], pd.MultiIndex)
        assert labelled.unstack().sizes["member"] == 3
    assert rp.tucker(x, 2).reconstruct().indexes["sample"].equals(x.indexes["sample"])


def test_an_unnamed_array_stays_unnamed():
    x = xr.DataArray(np.ones((4, 5))).chunk()
    assert rp.project(x, 2).name is rp.svd(x, 1).reconstruct().name is None


def test_results_pickle_without_their_input():
    x = xr.DataArray(gaussian((300, 400))).chunk(100)
    for result in (rp.svd(x, 2), rp.tucker(x, 2, passes=2)):
        stored = pickle.dumps(result)
        assert len(stored) < x.nbytes / 10
        xr.testing.assert_identical(pickle.loads(stored).reconstruct(), result.reconstruct())


def test_labelled_results_can_be_written(air, tmp_path):
    u, s, vt = rp.svd(air.chunk(time=100), 3)
    xr.merge([u, s, vt, rp.project(air, 4)], compat="no_conflicts").to_netcdf(tmp_path / "result.nc")
    with xr.open_dataset(tmp_path / "result.nc") as stored:
        np.testing.assert_array_equal(stored["vt"], vt)


@pytest.mark.parametrize(("units", "square"), [("K", "K^2"), ("m s-1", "(m s-1)^2")])
def test_variances_have_squared_units(units, square):
    p = rp.pca(xr.DataArray(gaussian((9, 4)), dims=("time", "x"), attrs={"units": units}), 2)
    assert [x.units for x in (p.explained_variance, p.north_errors())] == [square] * 2
    assert [x.units for x in (p.mean, p.scores, p.singular_values)] == [units] * 3
    assert p.explained_variance_ratio.attrs == p.components.attrs == {}
