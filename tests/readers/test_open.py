"""`rp.open`: what it returns, how that is chunked, and that it lasts."""

import gc
import os
import pickle
import subprocess
import sys

import cloudpickle
import netCDF4
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr

import daskrp as rp
from daskrp.engine.progress import listening
from daskrp.readers import inputs
from daskrp.readers.table import spool
from tests.cli.support import WRITERS


def test_a_star_import_leaves_pythons_own_open():
    names = {}
    exec("from daskrp import *", names)
    assert "open" not in names


@pytest.mark.parametrize("name", WRITERS)
def test_the_array_holds_no_file_open_and_can_be_pickled(daskrp, field, name, tmp_path, monkeypatch):
    WRITERS[name](field, name)
    x = rp.open(tmp_path / name, chunks=5)
    np.testing.assert_array_equal(x, field)
    assert not [each for each in psutil.Process().open_files() if each.path.startswith(str(tmp_path))]
    monkeypatch.chdir("/")
    np.testing.assert_array_equal(pickle.loads(cloudpickle.dumps(x)), field)


def test_a_list_of_variables_gives_a_dataset(daskrp, field):
    dataset = xr.Dataset({"u": field, "deep": field.expand_dims(level=[1, 2], axis=1), "land": field[0] > 0})
    dataset.to_netcdf("x.nc")
    opened = rp.open("x.nc", ["u", "deep", "land"], select={"level": 2, "lat": slice(0, 90)})
    xr.testing.assert_equal(opened.compute(), dataset.sel(level=2, lat=slice(90, 0)))
    assert isinstance(rp.open("x.nc", ["u"]), xr.Dataset)
    with pytest.raises(ValueError, match="choose with variable=: u, deep, land"):
        rp.open("x.nc")


def test_a_large_table_outlives_the_call(daskrp, field, monkeypatch):
    monkeypatch.setattr(spool, "MEMORY_BYTES", 100)
    pd.DataFrame(values := field.values[:, 0], columns=list("abcdefgh")).to_csv("x.csv", index=False)
    data = rp.open("x.csv", drop_columns="h").data
    gc.collect()
    np.testing.assert_array_equal(data, values[:, :7])


def test_marks_are_heeded_file_by_file_and_counted_in_what_is_selected(daskrp, field):
    values = field.values.round().astype("i2")
    values[:12, 0, 0], values[12:, 0, 0], values[[3, 20], 1, 1], values[5, 5, 5] = -9, -99, 30000, 30000
    for name, span, mark in (("a.nc", slice(12), "-9999 -9"), ("b.nc", slice(12, None), -99.0)):
        field.copy(data=values)[span].to_netcdf(name)
        with netCDF4.Dataset(name, "a") as file:
            file["tas"].setncatts({"missing_value": mark, "valid_max": 20000})
    expected = np.where(values == np.repeat([-9, -99], 12)[:, None, None], np.nan, values)[:, :3]
    with pytest.warns(UserWarning, match="mask_invalid=True") as caught:
        np.testing.assert_array_equal(rp.open("?.nc", select={"lat": slice(0, 90)}), expected)
    assert any("has 2 values outside" in str(each.message) for each in caught)
    masked = rp.open("?.nc", select={"lat": slice(0, 90)}, mask_invalid=True)
    np.testing.assert_array_equal(masked, np.where(expected > 20000, np.nan, expected))
    assert masked.attrs == field.attrs


def yearly(field, chunks=(5, 3, 4)):
    for year, part in field.groupby("time.year"):
        part.to_netcdf(f"{year}.nc", encoding={"tas": {"zlib": True, "chunksizes": chunks}})


@pytest.mark.parametrize(
    ("entries", "select", "expected"),
    [
        (10, None, ((5, 5, 2) * 2, (3, 3), (4, 4))),
        (150, None, ((5, 5, 2) * 2, (3, 3), (8,))),
        (500, None, ((10, 2) * 2, (6,), (8,))),
        (250, {"time": slice("2000-04", "2001-07")}, ((2, 5, 2, 5, 2), (6,), (8,))),
        (250, {"lat": slice(10, 50)}, ((10, 2) * 2, (2,), (8,))),
        (10, {"lat": slice(-20, 50), "lon": slice(-90, 45)}, ((5, 5, 2) * 2, (2, 1), (2, 2))),
    ],
)
def test_no_compressed_chunk_is_shared_by_two_tasks(daskrp, field, monkeypatch, entries, select, expected):
    monkeypatch.setattr(inputs, "_CHUNK_BYTES", 8 * entries)
    yearly(field)
    assert rp.open("*.nc", select=select).chunks == expected


def test_chunks_that_are_given_may_span_files(daskrp, field):
    yearly(field)
    for chunks, lengths in [({"time": -1}, (24,)), ((10, 2), (10, 10, 4)), (7, (7, 7, 7, 3)), ({}, (12, 12))]:
        x = rp.open("*.nc", chunks=chunks)
        assert x.chunks[0] == lengths
        xr.testing.assert_identical(x.compute(), field)


def test_the_opening_of_many_files_is_shown(daskrp, field):
    for i, step in enumerate(field):
        step.to_netcdf(f"{i}.nc")
    with listening((seen := []).append):
        rp.open("*.nc")
    assert [(now.done, now.total) for now in seen] == [(done, 24) for done in range(25)]

    terminal, end = os.openpty()
    script = "import daskrp as rp; rp.open('*.nc')"
    subprocess.run([sys.executable, "-c", script], stderr=end, env=os.environ | {"TERM": "xterm"}, check=True)
    os.close(end)
    with open(terminal, "rb", buffering=0) as screen:
        assert b"opening" in screen.read(4096)


def test_a_grid_may_differ_by_rounding_or_be_written_at_every_step(daskrp, field):
    field["lon"] = np.arange(8) * 0.1
    field = field.assign_coords(XLAT=(field.lat + field.lon).broadcast_like(field).variable)
    field[:12].to_netcdf("a.nc")
    field[12:].assign_coords(lat=field.lat.astype("f4"), lon=field.lon + 3e-14).to_netcdf("b.nc")
    xr.testing.assert_equal(rp.open("?.nc").compute(), field.assign_coords(XLAT=field.XLAT[0].variable))
    field = field.assign_coords(XLAT=field.XLAT.variable + np.arange(24)[:, None, None])  # a moving nest
    field[:12].to_netcdf("a.nc"), field[12:].to_netcdf("b.nc")
    xr.testing.assert_equal(rp.open("?.nc").compute(), field)


def test_a_dimension_that_comes_twice(daskrp):
    with netCDF4.Dataset("x.nc", "w") as file:
        file.createDimension("n", 3)
        file.createVariable("v", "f8", ("n", "n"))[:] = values = np.arange(9).reshape(3, 3)
    xr.testing.assert_equal(rp.open("x.nc").compute(), xr.DataArray(values, dims=("n", "n_1")))


@pytest.mark.filterwarnings("ignore:The data type")
@pytest.mark.parametrize("name", ["netcdf4.nc", "classic.nc", "v2.zarr", "v3.zarr"])
@pytest.mark.parametrize("dtype", ["U", "O", "S"])
def test_names_select_and_are_matched_however_they_are_stored(daskrp, field, name, dtype):
    field["lat"] = np.array(["north", "b", "c", "d", "e", "south"], dtype)
    WRITERS[name](field[:12], f"a{name}"), WRITERS[name](field[12:, ::-1], f"b{name}")
    np.testing.assert_array_equal(rp.open(f"?{name}", select={"lat": ["north", "e"]}), field[:, [0, 4]])


def test_era5s_slots_are_pointed_out(daskrp, field):
    field.expand_dims(expver=[1, 5], axis=1).to_netcdf("x.nc")
    with pytest.warns(UserWarning, match=r"x.max\('expver'\)"):
        rp.open("x.nc")
    daskrp.json("pca", "x.nc", "-r", 2, "--select", "expver=1")


def test_a_file_that_has_shrunk_since_is_an_error(daskrp, field):
    field.to_netcdf("x.nc")
    x = rp.open("x.nc")
    field[:1].to_netcdf("x.nc")
    with pytest.raises(OSError, match="has changed since it was opened"):
        x.compute()


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        ({"source": []}, ValueError, "list of files is empty"),
        ({"source": 3}, TypeError, "not int"),
        ({"source": xr.Dataset({"a": 1})}, TypeError, "not Dataset"),
        ({"variable": 0}, TypeError, "a name or a list"),
        ({"variable": []}, TypeError, "a name or a list"),
        ({"select": "lat=0:30"}, TypeError, "must be a dict"),
        ({"chunks": {"time": 0}}, ValueError, "from 1 up"),
        ({"chunks": "100MB"}, ValueError, "from 1 up"),
        ({"chunks": {"t": 5}}, ValueError, r"\('time', 'lat', 'lon'\)"),
        ({"engine": "netcdf4"}, TypeError, "no argument 'engine'"),
        ({"delimiter": ";"}, ValueError, "only be given for CSV"),
    ],
)
def test_bad_arguments(tas, arguments, error, text):
    with pytest.raises(error, match=text):
        rp.open(**{"source": "tas.nc"} | arguments)
