"""Other programs read what `save` and the command write, by the CF conventions."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import daskrp as rp
from daskrp.cli import main
from tests.storage import released
from tests.support import gaussian

pytestmark = pytest.mark.parametrize("suffix", [".nc", ".zarr"])
X = xr.DataArray(gaussian((3, 4)), dims=("time", "x"), name="tas")
STEPS = {
    "days": "D",
    "hours": "h",
    "minutes": "m",
    "seconds": "s",
    "milliseconds": "ms",
    "microseconds": "us",
}


def command(*arguments):
    done = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output


@pytest.fixture(params=["result", "sketch", "projection"])
def write(request, suffix, tmp_path):
    def write(x, **encoding):
        x.to_netcdf(source := tmp_path / "in.nc", encoding=encoding)
        path, x = tmp_path / f"out{suffix}", xr.load_dataarray(source) if encoding else x
        if request.param == "projection":
            command("project", source, "-k", 2, "-o", path)
        elif request.param == "result":
            rp.pca(x, 2).save(path)
        else:
            (sketch := rp.MatrixSketch(x.shape, 2)).update(x)
            sketch.save(path)
        return path

    return write


@pytest.mark.parametrize("unit", STEPS)
def test_dates_have_the_coarsest_unit_that_is_exact(write, unit):
    dates = np.datetime64("1969-12-31", "ns") + np.array([0, 1, 7], f"m8[{STEPS[unit]}]")
    path = write(X.assign_coords(time=dates))
    found = xr.load_dataset(path, decode_times=xr.coders.CFDatetimeCoder(use_cftime=True)).time
    assert found.encoding["units"] == f"{unit} since 1970-01-01"
    np.testing.assert_array_equal([np.datetime64(date.isoformat()) for date in found.values], dates)


def test_nanoseconds_that_are_needed_stay(write):
    dates = np.array(["1678-01-01", "2000-01-01T00:00:00.000000001", "2262-01-01"], "M8[ns]")
    encoding = {"time": {"units": "nanoseconds since 1970-01-01"}}
    np.testing.assert_array_equal(xr.load_dataset(write(X.assign_coords(time=dates), **encoding)).time, dates)


@pytest.mark.parametrize(("freq", "unit"), [("MS", "days"), ("6h", "hours")])
def test_dates_of_a_model_calendar(write, freq, unit):
    dates = xr.date_range("0850", periods=3, freq=freq, calendar="360_day")
    found = xr.load_dataset(write(X.assign_coords(time=dates))).time
    assert (list(found.values), found.encoding["units"]) == (list(dates), f"{unit} since 0850-01-01")


def test_missing_times_are_masked_and_leave_the_unit_coarse(write, suffix):
    issued = np.array(["2000-01-01", "NaT", "2000-01-03"], "M8[ns]")
    lead = np.array([6, "NaT", 30], "m8[h]").astype("m8[ns]")
    x = X.assign_coords(issued=("time", issued), lead=("time", lead))
    path = write(x, lead={"_FillValue": -1})
    found = xr.load_dataset(path, decode_timedelta=True)
    np.testing.assert_array_equal(found.issued, issued)
    np.testing.assert_array_equal(found.lead, lead)
    assert (found.issued.encoding["units"], found.lead.encoding["units"]) == (
        "days since 1970-01-01",
        "hours",
    )
    if suffix == ".nc":
        with netCDF4.Dataset(path) as file:
            dates = netCDF4.num2date(file["issued"][:], file["issued"].units, file["issued"].calendar)
            assert [date and date.day for date in dates.tolist()] == [1, None, 3]
            assert file["lead"][:].tolist() == [6, None, 30]


def test_no_range_in_the_units_of_the_input_masks_a_coordinate(write):
    x = X.assign_coords(
        time=("time", np.arange(3).astype("M8[D]").astype("M8[ns]"), {"valid_min": 9000, "valid_max": 20000}),
        depth=("time", [1.0, 2.0, 3.0], {"valid_range": np.array([100, 300], "i2"), "positive": "down"}),
    )
    packed = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1}
    found = xr.load_dataset(write(x, depth=packed, time={"units": "days since 1940-01-01"}))
    assert (found.depth.attrs, found.time.attrs) == ({"positive": "down"}, {})
    np.testing.assert_allclose(found.depth, [1, 2, 3])


def test_load_gives_back_the_resolution_and_the_range(suffix, tmp_path):
    rp.svd(released.FIELD, 2).save(tmp_path / f"r{suffix}")
    found = rp.load(tmp_path / f"r{suffix}").reconstruct()
    xr.testing.assert_identical(found.copy(data=released.FIELD.data), released.FIELD)
    assert (found.time.dtype, found.lead.dtype, list(found.y.valid_range)) == (
        "M8[ns]",
        "m8[ns]",
        [-150, 150],
    )


def test_files_name_their_conventions_and_their_variables(suffix, tmp_path):
    for name, thing in released.saved().items():
        thing.save(tmp_path / f"{name}{suffix}")
    xr.DataArray(gaussian((32, 3)), dims=("time", "x"), name="tas").to_netcdf(source := tmp_path / "in.nc4")
    command("project", source, "-k", 2, "-o", tmp_path / f"projection{suffix}")
    command("spectrum", source, "--window", 4, "--matrices", tmp_path / f"matrices{suffix}")
    for path in tmp_path.glob(f"*{suffix}"):
        found = xr.load_dataset(path, **({"auto_complex": True} if suffix == ".nc" else {}))
        assert found.Conventions == "CF-1.11"
        ours = found.drop_vars(released.FIELD.coords, errors="ignore").data_vars
        assert [name for name in ours if not ours[name].attrs.get("long_name")] == [], path.name
