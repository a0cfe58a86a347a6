"""`daskrp pca`, and masks in the other commands."""

import h5py
import iris_sample_data
import numpy as np
import pytest
import xarray as xr

import daskrp as rp
from tests.cli.support import projected, written
from tests.support import exact, gaussian, reference_pca, singular_values


def variances(*arrays, weights=1.0, standardize=False):
    """Return the eigenvalues of the covariance of the cells that have no gaps."""
    columns = []
    for x in map(exact, arrays):
        anomalies = (x - x.mean(0)) / (x.std(0, ddof=1) if standardize else 1) * weights
        columns.append(anomalies.reshape(len(x), -1))
    matrix = np.hstack(columns)
    return singular_values(matrix[:, np.isfinite(matrix).all(0)]) ** 2 / (len(matrix) - 1)


@pytest.fixture
def sea(daskrp, field):
    field[:, 1:3, 2] = np.nan
    field.to_netcdf("sea.nc")
    return field


def test_sea_surface_temperature(daskrp):
    path = f"{iris_sample_data.path}/ostia_monthly.nc"
    summary = daskrp.json("pca", path, "-r", 3, "--weights", "coslat", "-o", "eofs.nc")
    x = xr.load_dataset(path)["surface_temperature"]
    expected = variances(x, weights=np.sqrt(np.cos(np.radians(exact(x.latitude))))[:, None])
    np.testing.assert_allclose(summary["explained_variance_ratio"], expected[:3] / expected.sum(), rtol=1e-4)
    np.testing.assert_allclose(rp.load("eofs.nc").explained_variance, expected[:3], rtol=1e-4)
    np.testing.assert_array_equal(written("eofs.nc").components[0].isnull(), x[0].isnull())
    assert daskrp.json("info", "eofs.nc")["settings"]["weights"] == "coslat"
    assert daskrp.json("pca", path, "--variance", 0.9, "--plan")["plan"]["passes"] >= 1


def test_weights_from_a_variable(daskrp, sea):
    weights = np.arange(1.0, 49).reshape(6, 8)
    expected = variances(sea, weights=weights)[:2]
    for name, span in {"b.part.nc": slice(12), "a.part.nc": slice(12, None)}.items():
        sea[span].to_dataset().assign(w=(("lon", "lat"), weights.T)).to_netcdf(name)
    with h5py.File("x.h5", "w") as file:
        file["tas"], file["w"] = sea.values, weights
    sea[0].copy(data=weights).rename("w").to_netcdf("weights.nc")
    for inputs in (["*.part.nc"], ["x.h5"], ["sea.nc", "weights.nc"]):
        summary = daskrp.json("pca", *inputs, "--weights=w", "-r", 2)
        np.testing.assert_allclose(summary["explained_variance"], expected)
    assert "no variable 'area'" in daskrp.error("pca", "sea.nc", "--weights=area", "-r", 2)


def test_a_joint_analysis_of_variables_in_their_own_files(daskrp, sea):
    wind = (sea[:, ::2, :3] ** 2).rename("wind")
    wind[:12].to_netcdf("wind1.nc"), wind[12:].to_netcdf("wind2.nc")
    options = "--var=tas", "--var=wind", "--standardize", "--variance=0.9"
    summary = daskrp.json("pca", "*.nc", *options, "-o", "out.zarr")
    expected = variances(sea, wind, standardize=True)
    rank = np.searchsorted(expected.cumsum(), 0.9 * expected.sum()) + 1
    np.testing.assert_allclose(summary["explained_variance"], expected[:rank])
    assert set(rp.load("out.zarr").components) == {"tas", "wind"}
    assert "do not share their samples" in daskrp.error("pca", "sea.nc", "wind1.nc", *options)


def test_gaps_that_move(daskrp, sea):
    sea[5, 0, 0] = np.nan
    sea.to_netcdf("sea.nc")
    assert "--missing drop" in daskrp.error("pca", "sea.nc", "-r", 2)
    for missing, x in {"drop": sea, "mean": sea.fillna(sea.mean("time"))}.items():
        summary = daskrp.json("pca", "sea.nc", "-r", 2, "--missing", missing)
        np.testing.assert_allclose(summary["explained_variance"], variances(x)[:2])


def test_a_mask_on_request(daskrp, sea):
    assert "--missing mask" in daskrp.error("svd", "sea.nc", "-r", 2)
    summary = daskrp.json("svd", "sea.nc", "-r", 2, "--missing=mask")
    np.testing.assert_allclose(summary["singular_values"], singular_values(sea.fillna(0))[:2])
    daskrp.json("project", "sea.nc", "-k", 2, "--missing=mask", "-o", "y.nc")
    np.testing.assert_allclose(written("y.nc").tas, projected(sea.fillna(0), 2))


def test_pca_of_a_sketch(daskrp, sea):
    daskrp.json("sketch", "sea.nc", "-r", 5, "--missing=mask", "-o", "sketch.nc")
    for command in (["pca"], ["merge", "--to=pca"]):
        summary = daskrp.json(*command, "sketch.nc", "-r", 2)
        np.testing.assert_allclose(summary["explained_variance"], variances(sea)[:2], rtol=1e-2)
    assert "does not keep the variable 'w'" in daskrp.error("pca", "sketch.nc", "--weights=w", code=2)
    assert "--weights does not apply" in daskrp.error("merge", "sketch.nc", "--weights=coslat", code=2)


@pytest.mark.parametrize("curvilinear", [False, True])
def test_each_variable_of_a_joint_analysis_keeps_its_own_latitude(daskrp, curvilinear):
    values, latitudes = gaussian((2, 30, 3, 4)), np.array([[0.0, 20, 40], [50, 60, 70]])
    for name, x, latitude in zip("ab", values, latitudes, strict=True):
        dims = ("y", "x") if curvilinear else ("lat", "x")
        lat = (dims, np.tile(latitude[:, None], 4)) if curvilinear else latitude
        xr.DataArray(x, {"time": np.arange(30), "lat": lat}, ("time", *dims), name).to_netcdf(f"{name}.nc")
    daskrp.json(
        "pca", "a.nc", "b.nc", "--var", "a", "--var", "b", "-r", 2, "--weights", "coslat", "-o", "p.nc"
    )
    expected = reference_pca(values.swapaxes(0, 1), 2, np.sqrt(np.cos(np.radians(latitudes)))[..., None])
    np.testing.assert_allclose(rp.load("p.nc").explained_variance, expected[0])


@pytest.mark.parametrize("name", ["filled.nc", "filled.zarr"])
def test_gaps_are_fitted_and_filled(daskrp, sea, name):
    cloudy = sea.where(gaussian(sea.shape) < 1).assign_attrs(valid_range=[-1e3, 1e3])
    both = xr.Dataset({"tas": cloudy, "edge": cloudy[:, 0].drop_vars("lat").astype("f4")})
    both.to_netcdf("cloudy.nc")
    arguments = "pca", "cloudy.nc", "--var", "tas", "--var", "edge", "-r", 4, "--filled", name
    assert "without --missing fit" in daskrp.error(*arguments, code=2)
    plan = daskrp.json(*arguments, "--missing", "fit", "--passes", 11, "--plan")
    assert (plan["plan"]["max_passes"], plan["passes_for_filling"]) == (10, 1)

    summary = daskrp.json(*arguments, "--missing", "fit", "-o", "eofs.nc")
    p, filled = rp.load("eofs.nc"), written(name)
    assert (summary["held_out_error"], summary["held_out_rms"]) == (p.held_out_error, p.held_out_rms)
    xr.testing.assert_allclose(filled, p.fill(both), atol=1e-5)
    xr.testing.assert_equal(filled.where(both.notnull()), both)
    np.testing.assert_allclose(filled.tas, sea, atol=0.03 * float(abs(sea).max()))
    assert (filled.edge.dtype, filled.tas.attrs) == ("f4", {"units": "K"})


def test_the_scores_of_new_data_with_gaps(daskrp, sea):
    sea.where(gaussian(sea.shape) < 1).to_netcdf("cloudy.nc")
    daskrp.json("pca", "sea.nc", "-r", 4, "-o", "eofs.nc")
    arguments = "transform", "cloudy.nc", "--pca", "eofs.nc", "-o", "scores.nc"
    assert "--missing fit" in daskrp.error(*arguments)
    assert "--missing fit" in daskrp.error("pca", "cloudy.nc", "-r", 4)
    daskrp.json(*arguments, "--missing", "fit")
    np.testing.assert_allclose(written("scores.nc").scores, written("eofs.nc").scores, atol=0.1)
