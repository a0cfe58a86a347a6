"""Choosing a part by its coordinates, in Python and in the command."""

import datetime
import os

import cftime
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import daskrp as rp
from daskrp.readers import stored
from tests.cli.support import assert_projects
from tests.support import gaussian


@pytest.fixture
def series(daskrp, field):
    field[:12].to_netcdf("b.nc"), field[12:].to_netcdf("a.nc")
    return field


@pytest.mark.parametrize(
    ("select", "option", "index"),
    [
        ({"lat": slice(-45, 15)}, "lat=-45:15", {"lat": [2, 3, 4]}),
        ({"lat": slice(15, -45)}, "lat=15:-45", {"lat": [2, 3, 4]}),
        ({"lat": slice(0, None)}, "lat=0:", {"lat": [0, 1, 2]}),
        ({"lat": slice(None, None, 2)}, "lat=::2", {"lat": [0, 2, 4]}),
        ({"lat": 15, "lon": [90, -45]}, "lat=15,lon=90,-45", {"lat": 2, "lon": [2, 7]}),
        ({"lon": slice(-180, -90)}, "lon=-180:-90", {"lon": [4, 5, 6]}),
        ({"time": "2001"}, "time=2001", {"time": slice(12, None)}),
        ({"time": slice(2001, 2000)}, "time=2001:2000", {}),
        ({"time": slice("2000-11", "2001-02")}, "time=2000-11:2001-02", {"time": slice(10, 14)}),
        ({"time": slice(datetime.date(2001, 11, 1), None)}, "time=2001-10-01T00:01:", {"time": [22, 23]}),
        ({"time": slice(None, np.datetime64("2000-02"))}, "time=:2000-02-01 00:00:00", {"time": [0, 1]}),
        ({"time": pd.Timestamp("2000-03-01")}, "time=2000-03-01T00:00", {"time": [2]}),
        ({"time": ["2000-03", "2001-05"]}, "time=2000-02-01T06:00:2001-05-01T06:00:00:14", {"time": [2, 16]}),
        ({"season": "DJF"}, "time=DJF", {"time": [0, 1, 11, 12, 13, 23]}),
        ({"time.month": slice(12, 2)}, "month=Dec:feb", {"time": [0, 1, 11, 12, 13, 23]}),
        ({"month": [6, 7, 8, 9], "year": 2001}, "season=JJAS,time=2001", {"time": [17, 18, 19, 20]}),
    ],
)
def test_ranges_values_and_seasons(daskrp, series, select, option, index):
    xr.testing.assert_identical(rp.open("?.nc", select=select).compute(), series.isel(index))
    assert_projects(daskrp, series.isel(index), "?.nc", "--select", option)


@pytest.mark.parametrize("first", [0, -180])
@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(
    ("west", "east"), [(-90, 45), (270, 45), (135, -135), (135, 225), (-180, 180), (0, 360)]
)
def test_longitudes_run_east_across_any_seam(daskrp, first, way, west, east):
    lon = np.arange(first, first + 361, 45)[::way]  # with one meridian at both ends
    xr.DataArray(np.tile(lon % 360, (2, 1)), {"lon": lon}, ("time", "lon"), "v").to_netcdf("x.nc")
    x = rp.open("x.nc", select={"lon": slice(west, east)})
    expected = np.arange(west, east + 360 * (east < west) + 1, 45)[:8][::way] % 360
    np.testing.assert_array_equal(x[0], expected)
    np.testing.assert_array_equal(x.lon % 360, expected)
    assert set(np.diff(x.lon)) == {45 * way}


@pytest.mark.parametrize("calendar", ["standard", "noleap", "all_leap", "360_day", "julian"])
def test_every_calendar(daskrp, calendar):
    time = xr.date_range("0850-01-01", periods=1600, freq="12h", calendar=calendar, use_cftime=True)
    x = xr.DataArray(gaussian((1600, 2)), {"time": time}, ("time", "x"), "v")
    x.to_netcdf("x.nc")
    for select, wanted in [
        ({"time": slice("0850-12-30T12", "0851-02-31")}, x.sel(time=slice("0850-12-30T12", "0851-02"))),
        ({"time": 851, "season": "MAM"}, x.sel(time=slice("0851-03", "0851-05"))),
        (
            {"time": slice(cftime.datetime(852, 1, 1, calendar=calendar), None)},
            x.sel(time=slice("0852", None)),
        ),
        ({"hour": 12}, x[1::2]),
    ]:
        xr.testing.assert_identical(rp.open("x.nc", select=select).compute(), wanted)


@pytest.mark.parametrize("way", [1, -1])
def test_a_range_within_a_regional_grid_does_not_go_round_the_globe(daskrp, field, way):
    (field := field.assign_coords(lon=200 + 10.0 * np.arange(8))[..., ::way]).to_netcdf("x.nc")
    for lon in (slice(250, 220), slice(220, 250), slice(-140, -110)):
        xr.testing.assert_equal(rp.open("x.nc", select={"lon": lon}).compute(), field[..., 2:6])


def test_the_coordinates_of_another_array_select(series):
    other = series.assign_coords(height=2.0)
    other.to_netcdf("x.nc")
    select = {
        "time": other.time[3::5],
        "lat": slice(other.lat[4], other.lat[1]),
        "lon": other.lon[2],
        "height": 2,
    }
    xr.testing.assert_identical(rp.open("x.nc", select=select).compute(), other[3::5, 1:5, 2])


def test_single_precision_does_not_lose_an_end(daskrp, field):
    field.assign_coords(lat=np.float32([0.1, 0.2, 0.3, 0.4, 0.7, 0.8])).to_netcdf("x.nc")
    assert rp.open("x.nc", select={"lat": slice(np.float64(0.7), np.float64(0.3))}).sizes["lat"] == 3
    np.testing.assert_array_equal(rp.open("x.nc", select={"lat": 0.3}), field[:, 2])


def test_positions_names_and_other_variables(daskrp, field):
    np.save("x.npy", field)
    assert_projects(daskrp, field[2:-1:3, -1], "x.npy", "--select", "dim_0=2:-1:3", "--select", "dim_1=-1")
    table = pd.DataFrame(field.values[:, 0], columns=list("abcdefgh"))
    table[:9].to_csv("a.csv", index=False), table[9:].iloc[:, ::-1].to_csv("b.csv", index=False)
    np.testing.assert_array_equal(rp.open("?.csv", select={"channel": ["a", "g"]}), table[["a", "g"]])
    np.testing.assert_array_equal(
        rp.open("?.csv", select={"channel": slice("b", "d")}), table.loc[:, "b":"d"]
    )
    field.to_dataset().assign(flag=("time", np.arange(24) % 3)).to_netcdf("x.nc")
    np.testing.assert_array_equal(rp.open("x.nc", select={"flag": 1}), field[1::3])


def test_a_curvilinear_grid_is_cropped_and_masked(daskrp, field):
    lat, lon = (field.lat + field.lon / 20).variable, ((field.lon + field.lat / 5) % 360).variable
    x = field.drop_vars(["lat", "lon"]).assign_coords(nav_lat=lat, nav_lon=lon).rename(lat="y", lon="x")
    x.to_netcdf("x.nc")
    expected = x.where((abs(x.nav_lat) <= 50) & ((x.nav_lon >= 300) | (x.nav_lon <= 50)), drop=True)
    found = rp.open("x.nc", select={"nav_lat": slice(-50, 50), "nav_lon": slice(-60, 50)})
    xr.testing.assert_identical(found.compute(), expected)
    assert found.isnull().any()


def test_the_weights_are_selected_too(daskrp, field):
    area = abs(field[0].drop_vars("time"))
    xr.Dataset({"tas": field, "area": area}).to_netcdf("x.nc")
    daskrp.json("pca", "x.nc", "--weights", "area", "--select", "lat=0:90,lon=-90:45", "-r", 2, "-o", "p.nc")
    matrix = (field * area).values[:, :3, [6, 7, 0, 1]].reshape(24, -1)
    expected = np.linalg.svd(matrix - matrix.mean(0), compute_uv=False)[:2]
    np.testing.assert_allclose(rp.load("p.nc").singular_values, expected)
    assert "lat=0:90" in str(daskrp.json("info", "p.nc"))


@pytest.mark.parametrize(
    "command", ["svd -r 2", "pca -r 2", "tucker --ranks 2", "sketch -r 2", "spectrum -w 3", "project -k 2"]
)
def test_every_command_selects(daskrp, tas, command):
    summary = daskrp.json(*command.split(), "tas.nc", "--select", "lat=-30:30", "-o", "out.nc")
    assert summary["dims"] == {"time": 24, "lat": 2, "lon": 8}


def test_only_what_is_selected_is_read(daskrp):
    """Every compressed chunk outside the selection is destroyed, and so is a whole file."""
    coords = {
        "time": xr.date_range("2000", periods=24, freq="MS"),
        "lat": np.arange(-60, 60),
        "lon": np.arange(360),
    }
    x = xr.DataArray(gaussian((24, 120, 360), dtype="f4"), coords, name="v")
    for year, part in x.groupby("time.year"):
        part.to_netcdf(
            f"{year}.nc", encoding={"v": {"zlib": True, "complevel": 1, "chunksizes": (1, 30, 30)}}
        )
    chunks = []
    with h5py.File("2000.nc") as file:
        file["v"].id.chunk_iter(chunks.append)
    with open("2000.nc", "r+b") as file:
        for (month, lat, lon), _, start, size in chunks:
            if not (month in (0, 1, 11) and lat in (30, 60) and lon in (0, 330)):
                file.seek(start)
                file.write(bytes(size))
    select = {"time": "2000", "season": "DJF", "lat": slice(-30, 29), "lon": slice(-30, 29)}
    selected, whole = rp.open("*.nc", select=select), rp.open("2000.nc")
    os.remove("2001.nc")
    np.testing.assert_array_equal(selected, x[[0, 1, 11], 30:90, np.r_[330:360, :30]])
    with pytest.raises(OSError, match="damaged"):
        whole.compute()


@pytest.fixture(scope="module")
def uneven(tmp_path_factory):
    """A series whose files differ in length, chunks, format and the order of their axes."""
    folder, sizes = tmp_path_factory.mktemp("uneven"), {"time": 13, "y": 7, "x": 5}
    x = xr.DataArray(gaussian((13, 7, 5)), {dim: np.arange(n) for dim, n in sizes.items()}, name="v")
    x[:4].to_netcdf(folder / "0", encoding={"v": {"chunksizes": (3, 2, 2)}})
    x[4:5].T.to_netcdf(folder / "1", format="NETCDF3_CLASSIC")
    x[5:].to_zarr(folder / "2", consolidated=False, encoding={"v": {"chunks": (2, 3, 5)}})
    return folder / "?", x


@settings(max_examples=40)
@given(st.data())
def test_any_positions_in_any_chunks(uneven, data):
    pattern, x = uneven
    select = data.draw(
        st.fixed_dictionaries(
            {}, optional={d: st.sets(st.integers(0, n - 1), min_size=1) for d, n in x.sizes.items()}
        )
    )
    chunks = data.draw(st.dictionaries(st.sampled_from(x.dims), st.sampled_from([-1, 1, 3, 6])))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stored, "_GAP", data.draw(st.sampled_from([1, 2**16])))
        patch.setattr("daskrp.readers.inputs._CHUNK_BYTES", data.draw(st.sampled_from([8, 500, 2**25])))
        found = rp.open(pattern, select=select, chunks=chunks).compute()
    xr.testing.assert_identical(found, x.isel({dim: sorted(at) for dim, at in select.items()}))


@pytest.mark.parametrize(
    ("select", "text"),
    [
        ({"latitude": 0}, "no 'latitude' to select by; the choices are: time, lat, lon, year, season"),
        ({"lat": 10}, "no value 10; the nearest is 15,"),
        ({"lat": slice(80, 90)}, "80 to 90 of 'lat' is empty; the values run from -75.0 to 75.0"),
        ({"lat": (-15, 15)}, r"slice\(-15, 15\) for a range"),
        ({"lat": "north"}, "by numbers"),
        ({"lon": [True, False]}, "by numbers"),
        ({"lat": []}, "no value for 'lat'"),
        ({"lat": slice(0, 90, -1)}, "step"),
        ({"time": "1999"}, "from 2000-01-01 to 2001-12-01"),
        ({"time": "01/02/2000"}, "expected a date"),
        ({"time": "2000-13"}, "expected a date"),
        ({"month": 13}, "expected a month"),
        ({"season": "winter"}, "such as 'DJF'"),
        ({"time": "2000-01", "month": 2}, "meets all the conditions"),
    ],
)
def test_a_selection_that_cannot_be_met(tas, select, text):
    with pytest.raises(ValueError, match=text):
        rp.open("tas.nc", select=select)


def test_times_that_are_no_dates_are_selected_by_number(daskrp, field):
    field.assign_coords(time=("time", np.arange(24.0), {"units": "months since 1960-01-01"})).to_netcdf(
        "x.nc"
    )
    np.testing.assert_array_equal(rp.open("x.nc", select={"time": slice(3, 5)}), field[3:6])
    assert "in those units too" in daskrp("svd", "x.nc", "-r", 1, "--select", "time=3:5").stderr
    for select in ({"month": 1}, {"time": "1960-03"}):
        with pytest.raises(ValueError, match="cannot be read as dates"):
            rp.open("x.nc", select=select)


@pytest.mark.parametrize("option", ["lat", "=3", "lat=", "lat=1:2:3:4", "lat=15,lat=45"])
def test_an_option_that_cannot_be_read(daskrp, tas, option):
    assert "--select" in daskrp.error("svd", "tas.nc", "-r", 1, "--select", option, code=2)
