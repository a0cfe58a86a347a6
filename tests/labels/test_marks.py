"""Marks of missing values, by every way in which a file's variable reaches us."""

import contextlib
import re
import warnings

import dask
import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner

import daskrp as rp
from daskrp.cli import main
from daskrp.engine.read.tiles import prepare
from daskrp.engine.source import Source
from daskrp.labels import View
from daskrp.sklearn import TruncatedSVD
from tests.support import Counted, gaussian, singular_values

pytestmark = [pytest.mark.filterwarnings("ignore:.*multiple fill values")]

DIMS = ("time", "y", "x")
VALUES = np.round(10 * gaussian((12, 4, 5))).clip(-40, 40) + 50
LAND = np.zeros((4, 5), bool)
LAND[0, :3] = True
WAYS = ["xarray", "dask", "dataset", "undecoded", "netCDF4", "h5py", "command"]
PACKED = {"scale_factor": np.float32(-0.01), "add_offset": np.float32(280)}


def write(path, values, dtype, **attrs):
    with netCDF4.Dataset(path, "w") as file:
        for dim, length in zip(DIMS, values.shape, strict=True):
            file.createDimension(dim, length)
        variable = file.createVariable("v", dtype, DIMS)
        variable.set_auto_maskandscale(False)
        variable[:] = values
    with h5py.File(path, "a") as file:  # netCDF itself would refuse a _FillValue of another type
        file["v"].attrs.update({k: np.bytes_(v) if isinstance(v, str) else v for k, v in attrs.items()})
    return path


@contextlib.contextmanager
def opened(path, way):
    if way in ("netCDF4", "h5py"):
        with (netCDF4.Dataset if way == "netCDF4" else h5py.File)(path) as file:
            if way == "netCDF4":
                file.set_auto_mask(False)
            yield file["v"]
    else:
        chunks = {"time": 5} if way == "dask" else None
        with xr.open_dataset(path, chunks=chunks, mask_and_scale=way != "undecoded") as dataset:
            yield dataset if way == "dataset" else dataset.v


def mean_of(path, way, mask_invalid=False):
    """Return the mean that a PCA finds, and the warnings."""
    if way == "command":
        out = path.with_name("out.nc")
        flags = ["--missing", "mean", "--overwrite", *["--mask-invalid"] * mask_invalid]
        done = CliRunner().invoke(main, ["pca", str(path), "-r", "2", "-o", str(out), *flags])
        assert done.exit_code == 0, done.output
        return rp.load(out).mean.values, done.stderr.splitlines()
    with opened(path, way) as x, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        with dask.config.set({"daskrp.mask_invalid": mask_invalid}):
            mean = rp.pca(x, 2, missing="mean").mean
    return np.asarray(mean["v"] if way == "dataset" else mean), [str(each.message) for each in caught]


def unpacked(values, attrs, way):
    if way in ("undecoded", "h5py"):
        return values
    return values * float(attrs.get("scale_factor", 1)) + float(attrs.get("add_offset", 0))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("dtype", "stored", "attrs"),
    [
        ("f4", 1e20, {"missing_value": 1e20}),
        ("f4", -999.9, {"_FillValue": -999.9}),
        ("f8", 1e20, {"missing_value": np.float32(1e20)}),
        ("f8", float(np.float32(1e20)), {"missing_value": 1e20}),
        ("f4", -9.99e33, {"missing_value": "-9.99E+33f"}),
        ("i2", -999, {"missing_value": "-999"}),
        ("f4", [1e20, -99.9, 1e20, 0, 0], {"missing_value": [1e20, -99.9]}),
        ("i4", [-1, -2, -3, 0, 0], {"missing_value": "-1, -2", "_FillValue": np.int32(-3)}),
        ("i2", 32766, {"missing_value": "32766", **PACKED}),
        ("i2", -32767, {"missing_value": -32767.0, "valid_min": np.int16(0), **PACKED}),
        ("i1", -1, {"missing_value": np.int8(-1), "_Unsigned": "true"}),
    ],
    ids=str,
)
def test_marks_of_any_type_are_masked(tmp_path, way, dtype, stored, attrs):
    mean, said = mean_of(write(tmp_path / "x.nc", np.where(LAND, stored, VALUES), dtype, **attrs), way)
    expected = np.where(LAND, np.nan, unpacked(VALUES, attrs, way).mean(0))
    np.testing.assert_allclose(mean, expected, rtol=1e-6)
    assert not said


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("dtype", "stored", "attrs", "words"),
    [
        ("i2", -32767, {}, "stored as -32767"),
        ("u2", 65535, {}, "stored as 65535"),
        ("i2", -32767, PACKED, "stored as -32767"),
        ("i4", -2147483647, {"missing_value": -1, "scale_factor": 1e-3}, "stored as -2147483647"),
        ("f4", 9999, {"valid_range": [10.0, 90.0]}, "outside its valid_range"),
        ("f4", 9, {"valid_min": "10"}, "outside its valid_min"),
        ("u1", 91, {"valid_max": np.uint8(90)}, "outside its valid_max"),
        ("i2", 91, {"valid_range": np.int16([10, 90]), **PACKED}, "outside its valid_range"),
        ("i2", 91, {"valid_range": np.float32([279.1, 279.9]), **PACKED}, "outside its valid_range"),
    ],
    ids=str,
)
def test_doubtful_values_are_counted_and_masked_only_if_asked(tmp_path, way, dtype, stored, attrs, words):
    values = VALUES.copy()
    values[0, 0, :2] = 10, 90  # the ends of the range are valid
    values[[1, 6, 11], 2, 2] = stored
    path = write(tmp_path / "x.nc", values, dtype, **attrs)
    mean, said = mean_of(path, way)
    np.testing.assert_allclose(mean, unpacked(values, attrs, way).mean(0), rtol=1e-5)
    assert len(said) == (2 if way == "dask" else 1)
    assert any(f"has 3 values {words}" in each for each in said)
    assert ("--mask-invalid" if way == "command" else "daskrp.mask_invalid") in said[-1]

    mean, said = mean_of(path, way, mask_invalid=True)
    valid = np.where(values == stored, np.nan, unpacked(values, attrs, way))
    np.testing.assert_allclose(mean, np.nanmean(valid, 0), rtol=1e-5)
    assert not said


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("dtype", "stored", "attrs"),
    [
        ("u1", 255, {}),
        ("i2", -32767, {"_FillValue": np.int16(-1)}),
        ("i2", -1, {"missing_value": 65535}),
        ("i2", 7, {"missing_value": [7.5, 1e20]}),
        ("f4", 0, {"missing_value": [1e-60, 1e60]}),
        ("f4", 0, {"missing_value": "none", "valid_range": "n/a"}),
        ("f4", 0.1, {"valid_min": np.float64(np.float32(0.1)) + 1e-10}),
    ],
    ids=str,
)
def test_values_that_only_resemble_a_mark_are_data(tmp_path, way, dtype, stored, attrs):
    values = np.where(LAND, stored, VALUES)
    mean, said = mean_of(write(tmp_path / "x.nc", values, dtype, **attrs), way)
    np.testing.assert_allclose(mean, values.mean(0), rtol=1e-6)
    assert not said


def test_what_netcdf4_masks_stays_masked_and_its_settings_are_kept(tmp_path):
    values = np.where(LAND, [-32767, -32767, 500, 0, 0], VALUES)
    path = write(tmp_path / "x.nc", values, "i2", valid_max=np.int16(90), **PACKED)
    with netCDF4.Dataset(path) as file:
        with pytest.warns(UserWarning, match=r"12 values outside its valid_max.*set_auto_mask\(False\)"):
            mean = rp.pca(file["v"], 2).mean
        assert (file["v"].mask, file["v"].scale) == (True, True)
        np.testing.assert_allclose(mean, file["v"][:].mean(0).filled(np.nan), rtol=1e-6)


@pytest.mark.filterwarnings("error")
def test_saturated_pixels_and_zeros_outside_netcdf_are_data(tmp_path):
    values = np.where(LAND, [65535, 0, 0, 0, 0], VALUES).astype("u2")
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["v"] = values
    encoding = {"v": {"_FillValue": 0}}
    xr.Dataset({"v": (DIMS, values)}).to_zarr(tmp_path / "z", zarr_format=2, encoding=encoding)
    for way in ("h5py", "command"):
        mean, said = mean_of(tmp_path / "x.h5", way)
        np.testing.assert_allclose(mean, values.mean(0))
        assert not said
    x = xr.open_zarr(tmp_path / "z", mask_and_scale=False).v
    np.testing.assert_allclose(rp.pca(x, 2).mean, values.mean(0))


@pytest.mark.parametrize("mark", ["missing_value", "_FillValue"])
def test_a_bare_zarr_array(tmp_path, mark):
    dataset = xr.Dataset({"v": (DIMS, np.where(LAND, np.nan, VALUES).astype("f4"))})
    dataset.to_zarr(tmp_path, consolidated=False, encoding={"v": {"_FillValue": None, mark: 1e20}})
    x = zarr.open_array(tmp_path / "v")
    assert x[0, 0, 0] == np.float32(1e20)
    np.testing.assert_array_equal(np.isnan(rp.pca(x, 2).mean), LAND)


def test_an_array_that_xarray_has_decoded_is_left_as_it_is(tmp_path):
    with opened(write(tmp_path / "x.nc", VALUES, "i2", _FillValue=np.int16(-1), **PACKED), "dask") as x:
        assert View.of(x).array is x.data


@pytest.mark.filterwarnings("error")
def test_a_packed_range_is_not_held_against_values_computed_from_it(tmp_path):
    path = write(tmp_path / "x.nc", VALUES, "i2", valid_range=np.int16([10, 90]), **PACKED)
    with opened(path, "xarray") as x:
        doubled = (2 * x).assign_attrs(x.attrs)
    np.testing.assert_allclose(rp.pca(doubled, 2).mean, doubled.mean("time"), rtol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("way", ["xarray", "dask"])
@pytest.mark.parametrize("mask_invalid", [False, True])
def test_the_range_in_a_file_is_not_held_against_anomalies(tmp_path, way, mask_invalid):
    x = xr.DataArray(VALUES, {"y": np.arange(4.0)}, DIMS, "v", {"valid_range": [0.0, 100.0]})
    x.to_netcdf(tmp_path / "x.nc")
    with opened(tmp_path / "x.nc", way) as x, dask.config.set({"daskrp.mask_invalid": mask_invalid}):
        found = rp.svd((x - x.mean("time")).assign_attrs(x.attrs), 2).s
    np.testing.assert_allclose(found, singular_values(VALUES - VALUES.mean(0))[:2])


def test_marks_cost_no_read_and_leave_the_input_alone():
    values = np.where(LAND, -999, VALUES)
    values.flags.writeable = False
    counted = Counted(values, (4, 4, 5))
    x = xr.DataArray(counted.lazy, dims=DIMS, attrs={"missing_value": "-999", "valid_min": 0.0})
    source = Source(View.of(x).array)
    assert not prepare(source, source.tiles()).inputs  # still read inside the tasks of a pass
    rp.project(x, 3, missing="mask")
    assert not counted.reads
    result = rp.svd(x, 2, missing="mask")
    assert counted.most == result.passes == 1
    np.testing.assert_allclose(result.s, singular_values(np.where(LAND, 0, VALUES))[:2])


@pytest.mark.parametrize(
    "call",
    [
        lambda x: rp.project(x, 3).compute(),
        lambda x: rp.tucker(x, 2),
        lambda x: rp.MatrixSketch(x.shape, 2).update(x),
        lambda x: rp.pca(x.drop_attrs(), 2).transform(x).compute(),
        lambda x: rp.spectral_density(x, window=3),
    ],
)
def test_every_method_warns(call):
    x = xr.DataArray(VALUES, dims=DIMS, attrs={"valid_max": 60.0}).chunk(time=5)
    with pytest.warns(UserWarning, match="outside its valid_max") as caught:
        call(x)
    assert any(f"has {np.sum(VALUES > 60)} values" in str(each.message) for each in caught)


def test_each_file_of_a_series_has_its_own_marks_and_one_count(tmp_path):
    for i, mark in enumerate([-999, -888, -777]):
        values = np.where(LAND, mark, VALUES)
        values[i, 2, 2] = 9999
        write(tmp_path / f"{i}.nc", values, "f4", missing_value=str(mark), valid_max=90.0)
    mean, said = mean_of(tmp_path / "?.nc", "command")
    np.testing.assert_array_equal(np.isnan(mean), LAND)
    counts = sorted(re.findall("has (.*) values? outside", "\n".join(said)))
    assert counts == ["3", "at least 1"]


def test_marks_in_the_weights_of_the_command(tmp_path):
    path = write(tmp_path / "x.nc", VALUES, "f4")
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("w", "f4", DIMS[1:])[:] = np.where(LAND, 1e20, 1)
    with h5py.File(path, "a") as file:
        file["w"].attrs["missing_value"] = 1e20
    CliRunner().invoke(main, ["pca", str(path), "-r", "2", "--weights", "w", "-o", str(tmp_path / "p.nc")])
    np.testing.assert_array_equal(rp.load(tmp_path / "p.nc").components[0].isnull(), LAND)


def test_marks_in_weights():
    weights = xr.DataArray(np.where(LAND, 1e20, 1).astype("f4"), dims=DIMS[1:], attrs={"missing_value": 1e20})
    result = rp.pca(xr.DataArray(VALUES, dims=DIMS), 2, weights=weights)
    np.testing.assert_array_equal(result.components[0].isnull(), LAND)


def test_estimators_refuse_marks_like_nan():
    values = np.where(LAND, -999, VALUES)[:, 0]
    x = xr.DataArray(values, attrs={"missing_value": "-999"})
    for each in (x, x.chunk(5)):
        with pytest.raises(ValueError, match="NaN"):
            TruncatedSVD(2).fit(each)


def test_the_warning_reaches_the_client_of_a_cluster(tmp_path, client):
    values = np.where(LAND, 1e20, VALUES)
    values[7, 2, :2] = 9999
    with opened(write(tmp_path / "x.nc", values, "f4", missing_value=1e20, valid_max=90.0), "dask") as x:
        with pytest.warns(UserWarning, match="2 values outside its valid_max"):
            np.testing.assert_array_equal(rp.pca(x, 2).mean.isnull(), LAND)
        with pytest.warns(UserWarning, match="2 values outside its valid_max"):
            rp.project(x, 2, missing="mask").compute()


@pytest.mark.parametrize("way", ["xarray", "netCDF4", "h5py"])
def test_weights_are_masked_by_every_reader(tmp_path, way):
    path = write(tmp_path / "area.nc", np.where(LAND, 1e20, 2)[None], "f4", missing_value="1e20")
    with opened(path, way) as area:
        found = rp.pca(VALUES, 2, weights=area).explained_variance
    sea = VALUES[:, ~LAND]
    np.testing.assert_allclose(found, singular_values(2 * (sea - sea.mean(0)))[:2] ** 2 / 11)
