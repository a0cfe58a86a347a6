"""One file, in every format and state of repair."""

import os
import shutil
import tracemalloc
import zipfile
from pathlib import Path

import dask
import fsspec
import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import daskrp as rp
from daskrp.maps import default_map
from daskrp.readers.inputs import Inputs
from tests.cli.support import WRITERS, assert_projects, written
from tests.support import gaussian

FILES = [name for name in WRITERS if not name.endswith(".zarr")]


def opened(path, chunks=None, memory=None):
    (x,) = Inputs(path, chunks=chunks, memory=memory).arrays().values()
    return x


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_by_path_and_by_url(daskrp, field, name, tmp_path):
    WRITERS[name](field, path := f"données [1] {name}")
    assert_projects(daskrp, field, path, "--chunks", "7,4,3")
    os.rename(path, name)
    fsspec.filesystem("memory").put(name, url := f"memory://{tmp_path}/{name}", recursive=True)
    assert_projects(daskrp, field, url)


def test_a_pattern_inside_a_zip_file(daskrp, field):
    with zipfile.ZipFile("all.zip", "w") as archive:
        for name, part in {"b.nc": field[:12], "a.nc": field[12:]}.items():
            part.to_netcdf(name)
            archive.write(name)
    assert_projects(daskrp, field, "zip://*.nc::all.zip")


@pytest.mark.parametrize("name", FILES)
def test_a_file_cut_short_is_refused(daskrp, field, name):
    WRITERS[name](field, name)
    for size in (os.path.getsize(name) - 1, 40):
        os.truncate(name, size)
        assert f"{name} is cut short" in daskrp.error("svd", name, "-r", 2, "-o", "out.nc")


def test_what_is_not_a_data_file_is_named(daskrp):
    Path("text.nc").write_text("<html>Not found</html>")
    Path("empty.nc").touch()
    Path("folder").mkdir()
    np.save("objects.npy", np.array([[{}, {}]]))
    np.save("words.npy", np.array([["a", "b"]]))
    np.save("nothing.npy", np.zeros((0, 3)))
    for name, text in {
        "text.nc": "text.nc is in no format that daskrp knows",
        "empty.nc": "it is empty",
        "folder": "'folder/*.nc'",
        "objects.npy": "dtype object",
        "words.npy": "no array of numbers, only data (<U1)",
        "nothing.npy": "(0, 3)",
        "absent.nc": "absent.nc does not exist",
        "absent*.nc": "no file matches absent*.nc",
        "nonesuch://x.nc": "nonesuch",
    }.items():
        assert text in daskrp.error("svd", name, "-r", 1)


@pytest.mark.parametrize("name", ["v2.zarr", "v3.zarr", "bare.zarr"])
def test_a_damaged_or_absent_zarr_chunk_does_not_pass_in_silence(daskrp, field, name):
    WRITERS[name](field, name)
    chunk = next(path for path in Path(name).rglob("*") if path.match("1.0.0") or path.match("c/1/0/0"))
    os.truncate(chunk, 30)
    assert "cut short or damaged" in daskrp.error("project", name, "-k", 2, "-o", "y.zarr")
    chunk.unlink()
    assert "1 of the 10 chunks" in daskrp("svd", name, "-r", 2).stderr


def test_a_zarr_store_that_a_worker_cannot_see_is_not_read_as_zeros(daskrp, field):
    WRITERS["bare.zarr"](field, "x.zarr")
    x = opened("x.zarr")
    shutil.rmtree("x.zarr")
    with pytest.raises(OSError, match="every worker must see it"):
        x.compute()


@pytest.mark.parametrize("name", ["a.nc", "classic.nc", "2.zarr", "3.zarr"])
@pytest.mark.parametrize(
    "packing",
    [
        {"dtype": "i2", "scale_factor": -0.01, "add_offset": 3.0, "_FillValue": -32767},
        {"dtype": "f4", "_FillValue": -999.0},
    ],
)
def test_packed_and_filled_values_are_decoded(daskrp, field, name, packing):
    field[:, 2, 3] = np.nan
    field.encoding = packing
    if name.endswith(".nc"):
        field.to_netcdf(name, format="NETCDF3_CLASSIC" if name == "classic.nc" else "NETCDF4")
    else:
        field.to_zarr(name, zarr_format=int(name[0]), consolidated=False)
        np.testing.assert_allclose(opened(f"{name}/tas"), field, atol=0.006)
    xr.testing.assert_allclose(opened(name), field, atol=0.006)


def test_plain_hdf5_is_unpacked_too(daskrp):
    with h5py.File("x.h5", "w", userblock_size=512) as file:
        file["x"] = np.array([[2, -1], [4, 6]], "i2")
        file["x"].attrs.update(scale_factor=[-0.5], _FillValue=np.int16(-1), units=np.bytes_("m"))
    x = opened("x.h5")
    np.testing.assert_array_equal(x, [[-1, np.nan], [-2, -3]])
    assert x.attrs == {"units": "m"}


@pytest.mark.parametrize("others", [0, 2])
def test_classic_records_are_padded_unless_they_are_alone(daskrp, others):
    values = np.arange(15, dtype="i2").reshape(5, 3)
    with netCDF4.Dataset("x.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("t", None), file.createDimension("x", 3)
        for i in range(others):
            file.createVariable(f"flag{i}", "i1", ("t",))[:] = np.ones(5)
        file.createVariable("v", "i2", ("t", "x"))[:] = values
    np.testing.assert_array_equal(opened("x.nc"), values)


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "standard"])
@pytest.mark.parametrize("output", ["y.nc", "y.zarr"])
def test_calendars_and_descending_latitude_are_kept(daskrp, field, calendar, output):
    field["time"] = xr.date_range("2290-01-01", periods=24, freq="MS", calendar=calendar, use_cftime=True)
    field.to_netcdf("x.nc")
    daskrp.json("svd", "x.nc", "-r", 2, "-o", output)
    result = xr.load_dataset(output, decode_times=xr.coders.CFDatetimeCoder(use_cftime=True))
    assert result.time.values.tolist() == field.time.values.tolist()
    xr.testing.assert_identical(result.lat, field.lat)


@pytest.mark.parametrize("units", ["months since 1960-01-01", "days since the flood"])
def test_times_that_cannot_be_decoded_stay_numbers(daskrp, field, units):
    field["time"] = ("time", np.arange(24) + 0.5, {"units": units})
    field.to_netcdf("x.nc")
    daskrp.json("project", "x.nc", "-k", 2, "-o", "y.nc")
    xr.testing.assert_identical(xr.load_dataset("y.nc", decode_times=False).time, field.time)
    daskrp.json("svd", "x.nc", "-r", 2, "-o", "svd.nc")
    xr.testing.assert_identical(rp.load("svd.nc").u.time, field.time)


def test_bounds_and_grid_mappings_are_not_data(daskrp, field):
    dataset = field.assign_attrs(grid_mapping="crs", cell_measures="area: area").to_dataset()
    dataset["crs"], dataset["area"] = ((), 0, {"grid_mapping_name": "x"}), (("lat", "lon"), np.ones((6, 8)))
    dataset["time_bnds"] = (("time", "nv"), np.stack([field.time] * 2, 1))
    dataset["edges"], dataset["lon_bnds"] = (("lat", "nv"), np.ones((6, 2))), (("lon", "nv"), np.ones((8, 2)))
    dataset.lat.attrs["bounds"] = "edges"
    dataset.assign_coords(step=("time", np.arange(24))).to_netcdf("x.nc")
    y = assert_projects(daskrp, field, "x.nc")
    assert set(y.coords) == {"time", "step", "crs", "component"}


def test_several_variables_are_listed(daskrp, field):
    xr.Dataset({"u": field, "v": 2 * field}).to_netcdf("x.nc")
    assert "choose with --var: u, v" in daskrp.error("svd", "x.nc", "-r", 2)
    assert "no variable 'w'; the choices are: u, v" in daskrp.error("svd", "x.nc", "-r", 2, "--var", "w")
    assert "only pca" in daskrp.error("svd", "x.nc", "-r", 2, "--var", "u", "--var", "v", code=2)
    assert_projects(daskrp, 2 * field, "x.nc", "--variable", "v")


def test_a_group_inherits_coordinates(daskrp, field):
    tree = {"/": field.coords.to_dataset(), "a": field.to_dataset(), "a/b": (2 * field).to_dataset()}
    xr.DataTree.from_dict(tree).to_netcdf("x.nc")
    assert "a/tas, a/b/tas" in daskrp.error("svd", "x.nc", "-r", 2)
    xr.testing.assert_equal(assert_projects(daskrp, 2 * field, "x.nc", "--var", "/a/b/tas").time, field.time)


def test_chunks_are_made_of_the_files_own(daskrp):
    zarr.create_array("x.zarr", data=np.ones((1000, 300, 300), "u1"), chunks=(70, 100, 110))
    assert opened("x.zarr").data.chunksize == (350, 300, 300)
    assert opened("x.zarr", memory="64MB").data.chunksize == (70, 100, 300)
    assert opened("x.zarr", {"dim_0": -1, 2: 50}).data.chunksize == (1000, 300, 50)
    assert "dim_0" in daskrp.error("svd", "x.zarr", "-r", 1, "--chunks", "time=5")


@pytest.mark.parametrize("fortran", [False, True])
def test_a_large_npy_is_never_in_memory_whole(daskrp, fortran):
    x = np.lib.format.open_memmap("x.npy", "w+", "f4", (20_000, 4_000), fortran_order=fortran)
    x[:40, :30] = corner = gaussian((40, 30), dtype="f4")
    x.flush()
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=1):
            daskrp.json("project", "x.npy", "-k", 2, "-o", "y.nc")
        assert tracemalloc.get_traced_memory()[1] < x.nbytes / 2
    finally:
        tracemalloc.stop()
    matrix = default_map((4_000,), 2, 0).matrix()
    np.testing.assert_allclose(written("y.nc")["data"][:40], corner @ matrix[:30], atol=1e-4)
