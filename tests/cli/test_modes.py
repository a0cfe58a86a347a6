"""The fit and the maps of `daskrp pca`, and `transform` and `regress`, against NumPy."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrp as rp
from tests.cli.support import written
from tests.methods.test_pca_fit import archive, design, residuals, variances
from tests.methods.test_regression import by_numpy
from tests.support import gaussian

FIT = ("--seasonal", "month", "--detrend")


@pytest.fixture
def sst(daskrp):
    """An archive in yearly files, with the series `co2` and the coordinate `ship`."""
    x = archive().assign_coords(ship=("time", np.tile(["a", "b", "b"], 80)))
    whole = x.to_dataset().assign(co2=("time", gaussian(240, 3)))
    Path("sst").mkdir()
    for year, part in whole.groupby("time.year"):
        part.to_netcdf(f"sst/{year}.nc")
    return whole


def close(found, expected):
    np.testing.assert_allclose(
        np.reshape(np.asarray(found), np.shape(expected)), expected, rtol=1e-5, atol=1e-7
    )


def assert_removes(summary, x, z, weights=1.0):
    expected, _ = variances(residuals(x.values, z), summary["rank"], weights)
    close(summary["explained_variance"], expected)


def test_from_a_folder_to_the_modes_of_its_anomalies(daskrp, sst):
    line = "pca 'sst/*.nc' --select lat=-30:30 --seasonal month --detrend --weights coslat -r 10 -o eofs.nc"
    maps = ("--regression", "r.nc", "--correlation", "c.zarr", "--plot", "modes.svg")
    summary = daskrp.json(*shlex.split(line), *maps)
    x = sst.sst.sel(lat=slice(-30, 30))
    z = design(x, "month", 1)
    assert_removes(summary, x, z, np.repeat(np.cos(np.radians(x.lat.values)) ** 0.5, 12))
    slopes, correlations = by_numpy(x, rp.load("eofs.nc").scores, z)
    close(written("r.nc").regression, slopes)
    close(written("c.zarr").correlation, correlations)
    assert written("r.nc").regression.units == "K"
    assert [Path(name).name for name in summary["files"]] == ["r.nc", "c.zarr", "modes.svg"]
    assert all(
        label in Path("modes.svg").read_text() for label in ("deviation [K]", "standardised score", "mode 9")
    )
    assert (
        daskrp.json("info", "eofs.nc")["settings"].items() >= {"seasonal": "month", "detrend": True}.items()
    )


def test_harmonics_a_degree_and_covariates_of_the_input(daskrp, sst):
    options = ("--seasonal", 2, "--detrend-degree", 3, "--covariates", "co2,ship", "--select", "time=1991:")
    summary = daskrp.json("pca", "sst/*.nc", *options, "--select", "lon=0:20", "-r", 3)
    part = sst.sel(time=slice("1991", None), lon=slice(0, 20))
    assert_removes(summary, part.sst, design(part, 2, 3, np.column_stack([part.co2, part.ship == "a"])))


def test_covariates_from_a_table_or_another_file(daskrp, sst):
    table = pd.DataFrame({"co2": sst.co2.to_series(), "sun": gaussian(240, 4)})
    table.iloc[::-1].to_csv("dated.csv")
    table.to_csv("plain.csv", index=False)
    table.to_xarray().isel(time=slice(None, None, -1)).rename(time="t").to_netcdf("other.nc")
    for name in ("dated.csv", "plain.csv", "other.nc"):
        run = ("pca", "sst/*.nc", "-r", 3, "--covariates-from", name)
        assert_removes(daskrp.json(*run), sst.sst, design(sst, covariates=table))
        assert_removes(daskrp.json(*run, "--covariates", "sun"), sst.sst, design(sst, covariates=table.sun))


def test_a_monthly_table_serves_every_day_of_any_calendar(daskrp):
    (x := archive(calendar="noleap")).to_netcdf("x.nc")
    index = pd.Series(gaussian(120), pd.date_range("1989", periods=120, freq="MS", name="date"), name="nino")
    index.to_csv("nino.csv")
    summary = daskrp.json("pca", "x.nc", "-r", 3, "--covariates-from", "nino.csv", warns=True)
    assert "one row for each month" in summary["warnings"][0]
    assert_removes(
        summary, x, design(x, covariates=index.values[12 * (x.time.dt.year - 1989) + x.time.dt.month - 1])
    )
    yearly = pd.Series(gaussian(9), pd.RangeIndex(1989, 1998, name="year"), name="sun")
    yearly.to_csv("sun.csv")
    summary = daskrp.json("pca", "x.nc", "-r", 3, "--covariates-from", "sun.csv", warns=True)
    assert_removes(summary, x, design(x, covariates=yearly[x.time.dt.year.values]))
    index[:30].to_csv("nino.csv")
    assert "no row for 1991-07" in daskrp.error("pca", "x.nc", "-r", 3, "--covariates-from", "nino.csv")


def test_transform_removes_the_fit_unless_told_not_to(daskrp, sst):
    fit = ("--covariates", "co2")
    daskrp.json("pca", "sst/199[0-4].nc", *FIT, *fit, "-r", 3, "-o", "eofs.nc")
    p, later = rp.load("eofs.nc"), sst.sel(time=slice("1995", None))
    z, a, n = design(sst, "month", 1, sst.co2), sst.sst.values.reshape(240, -1), len(p.scores)
    rows = np.flatnonzero(~np.isnan(p.scores[:, 0].values))
    anomalies = a[n:] - z[n:] @ np.linalg.pinv(z[rows]) @ a[rows]
    expected = np.nan_to_num(anomalies) @ np.nan_to_num(p.components.values.reshape(3, -1)).T
    daskrp.json("transform", "sst/199[56].nc", "--pca", "eofs.nc", *fit, "-o", "scores.nc")
    close(written("scores.nc").scores, expected)
    np.testing.assert_array_equal(written("scores.nc").time, later.time)
    later.sst.copy(data=anomalies.reshape(later.sst.shape)).to_netcdf("forecast.nc")
    daskrp.json("transform", "forecast.nc", "--pca", "eofs.nc", "--anomalies", "-o", "scores.zarr")
    close(written("scores.zarr").scores, expected)
    assert "give --anomalies" in daskrp.error("transform", "forecast.nc", "--pca", "eofs.nc", "-o", "y.nc")


def test_a_joint_pca_is_applied_to_its_variables(daskrp, field):
    xr.Dataset({"u": field, "v": field[:, :, 0].drop_vars("lon") ** 2, "w": -field}).to_netcdf("x.nc")
    daskrp.json("pca", "x.nc", "--var", "u", "--var", "v", "-r", 2, "-o", "p.nc", "--plot", "p.png")
    daskrp.json("transform", "x.nc", "--pca", "p.nc", "-o", "y.nc")
    close(written("y.nc").scores, rp.load("p.nc").scores)
    daskrp.json("regress", "x.nc", "--var", "w", "--var", "v", "--pca", "p.nc", "-o", "maps.nc")
    close(written("maps.nc").w, by_numpy(-field, rp.load("p.nc").scores)[0])


def test_regress_takes_any_field_on_the_same_samples(daskrp, sst):
    daskrp.json("pca", "sst/*.nc", *FIT, "-r", 3, "-o", "eofs.nc")
    rain = xr.DataArray(gaussian((5, 240)), {"t": sst.time.values}, ("station", "t"), "rain")
    rain[:, ::-1].to_netcdf("rain.nc")
    run = ("regress", "rain.nc", "--pca", "eofs.nc")
    assert "name its own in --sample-dims" in daskrp.error(*run, "-o", "r.nc")
    daskrp.json(*run, "--sample-dims", "t", "-o", "r.nc", "--correlation", "c.nc", "--plot", "r.pdf")
    expected = by_numpy(rain.T, rp.load("eofs.nc").scores, design(sst, "month", 1))
    close([written("r.nc").regression, written("c.nc").correlation], expected)
    assert daskrp.json(*run, "--plan")["plan"]["passes"] == 1
    assert "'--output'" in daskrp.error(*run, code=2)
    assert "would change the input" in daskrp.error(*run, "-o", "eofs.nc", "--overwrite")


def test_a_sketch_is_drawn_by_its_components(daskrp, tas):
    daskrp.json("sketch", "tas.nc", "-r", 3, "-o", "s.nc")
    daskrp.json("pca", "s.nc", "--plot", "p.svg")
    assert "component" in Path("p.svg").read_text()
    for option in (["--regression", "r.nc"], ["--detrend"]):
        assert "does not apply to a saved sketch" in daskrp.error("pca", "s.nc", *option, code=2)
    assert "holds a MatrixSketch" in daskrp.error("transform", "tas.nc", "--pca", "s.nc", "-o", "y.nc")


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        ("--seasonal monthly", 2, "month, dayofyear, hour or a number"),
        ("--detrend-degree 0", 2, "--detrend-degree"),
        ("--covariates co2", 1, "no variable 'co2'.*--covariates-from"),
        ("--covariates lat", 1, "'lat'.*only along the samples"),
        ("--covariates tas --var tas", 1, "only along the samples"),
        ("--covariates-from absent.csv", 1, "absent.csv"),
        ("--seasonal 30", 1, "too few samples"),
        ("--plot p.jpg", 1, "must end in .png"),
        ("--plot p.png --passes 1", 2, "--passes 2"),
        ("--regression a.nc --correlation a.nc", 1, "part them"),
        ("--regression tas.nc --overwrite", 1, "would change the input"),
    ],
)
def test_bad_options(daskrp, tas, options, code, message):
    assert re.search(message, daskrp.error("pca", "tas.nc", "-r", 2, *options.split(), code=code))


def test_a_picture_of_three_dimensions_is_refused_before_the_work(daskrp, field):
    field.expand_dims(depth=[5, 50], axis=1).to_netcdf("x.nc")
    assert "choose a slice with --select" in daskrp.error(
        "pca", "x.nc", "-r", 2, "-o", "p.nc", "--plot", "p.png"
    )
    daskrp.json("pca", "x.nc", "-r", 2, "--select", "depth=5", "--plot", "p.png")
