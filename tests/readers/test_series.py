"""Many files as one array."""

import h5py
import iris_sample_data
import numpy as np
import pytest
import xarray as xr

import daskrp as rp
from daskrp.engine.read.tiles import prepare
from daskrp.engine.source import Source
from tests.cli.support import WRITERS, assert_projects


def test_files_are_joined_by_time_whatever_their_names_units_and_packing(daskrp, field):
    for i, name in enumerate(["jan.nc", "feb.nc", "mar.nc", "apr.nc"]):
        encoding = {
            "time": {"units": f"{'hours' if i else 'days'} since {2000 - i}-01-01", "dtype": "i4"},
            "tas": {"dtype": "i2", "scale_factor": 0.01 * (-1) ** i, "add_offset": i, "_FillValue": -32767},
        }
        field[6 * i : 6 * i + 6].transpose(*field.dims[:: -1 if i == 2 else 1]).to_netcdf(
            name, encoding=encoding
        )
    for inputs in (["???.nc"], ["apr.nc", "feb.nc", "jan.nc", "mar.nc"], ["ja*.nc", "apr.nc", "[fm]*.nc"]):
        xr.testing.assert_equal(assert_projects(daskrp, field, *inputs, atol=0.05).time, field.time)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_times_that_the_first_files_units_cannot_count_are_written_exactly(daskrp, field, calendar):
    field["time"] = xr.date_range("2000", periods=24, freq="7h", calendar=calendar)
    field[:1].to_netcdf("a.nc", encoding={"time": {"units": "days since 2000-01-01", "dtype": "i4"}})
    field[1:].to_netcdf("b.nc")
    np.testing.assert_array_equal(assert_projects(daskrp, field, "?.nc").time, field.time)


def test_a_series_is_read_inside_the_sweeps_tasks(daskrp, field):
    field[:12].to_netcdf("b.nc"), field[12:].to_netcdf("a.nc")
    source = Source(rp.open("*.nc").data)
    assert not prepare(source, source.tiles()).inputs


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", 2, 3])
@pytest.mark.parametrize("declared", [True, False])
def test_one_step_in_each_file(daskrp, field, form, declared):
    field = field[:4].assign_coords(lead=("time", [0, 6, 12, 18]), height=2.0)
    for i, name in enumerate("cadb"):
        step = field[i].to_dataset().reset_coords([] if declared else "time")
        if form in (2, 3):
            step.to_zarr(name, zarr_format=form, consolidated=False)
        else:
            step.to_netcdf(name, format=form)
    xr.testing.assert_identical(rp.open("?").compute(), field)


@pytest.mark.parametrize(("name", "shape"), [("time", ()), ("Time", (1,))])
def test_snapshots_in_plain_hdf5_are_stacked_by_the_time_beside_them(daskrp, field, name, shape):
    for i, letter in enumerate("cadb"):
        with h5py.File(f"{letter}.h5", "w") as file:
            file["rho"], file[name] = field[i].values, np.full(shape, 0.5 * i)
    assert assert_projects(daskrp, field[:4], "*.h5")[name].values.tolist() == [0, 0.5, 1, 1.5]
    assert_projects(daskrp, np.concatenate(field[:4]), "*.h5", "--stack", "dim_0")


@pytest.mark.parametrize("starts", [[0, 0, 0, 0], [0, 0, 2, 2]])
@pytest.mark.parametrize("axis", [False, True])
def test_forecast_steps_are_ordered_by_the_time_that_moves(daskrp, field, starts, axis):
    times = field.time.values
    for i, name in enumerate("cadb"):
        step = field[i].assign_coords(time=times[starts[i]], valid_time=times[i])
        if axis:
            step = step.expand_dims("time").assign_coords(valid_time=("time", times[[i]]))
        step.to_netcdf(f"{name}.nc")
    np.testing.assert_array_equal(assert_projects(daskrp, field[:4], "?.nc").valid_time, times[:4])


def test_the_same_step_twice_is_refused(daskrp, field):
    field[0].to_netcdf("a.nc"), field[0].to_netcdf("b.nc")
    assert "overlap in 'time'" in daskrp.error("svd", "*.nc", "-r", 1)


@pytest.mark.parametrize("name", ["c.npy", "plain.h5"])
def test_fields_with_no_time_are_glued_with_a_warning_unless_stacked(daskrp, field, name):
    for i in range(12):
        np.save(f"{i}.npy", field[i]) if name == "c.npy" else WRITERS[name](field[:6] + i, f"{i}.h5")
    pattern = f"*.{name.partition('.')[2]}"
    fields = field[:12].values if name == "c.npy" else np.stack([field[:6] + i for i in range(12)])
    assert_projects(daskrp, np.concatenate(fields), pattern, warns=True)
    assert "--stack step" in daskrp("svd", pattern, "-r", 1).stderr
    assert_projects(daskrp, np.concatenate(fields), pattern, "--stack", "dim_0")
    assert assert_projects(daskrp, fields, pattern, "--stack", "step").dims == ("step", "component")


def test_tall_tables_are_glued_in_silence(daskrp, field):
    table = field.values.reshape(-1, 8)
    for i, part in enumerate(np.split(table, 4)):
        np.save(f"{i}.npy", part)
    assert_projects(daskrp, table, "*.npy")


@pytest.mark.parametrize(
    "command", ["svd -r 2", "pca -r 2", "tucker --ranks 2", "sketch -r 2", "spectrum -w 3", "project -k 2"]
)
def test_every_command_stacks(daskrp, field, command):
    for i, step in enumerate(field):
        np.save(f"{i}.npy", step)
    summary = daskrp.json(*command.split(), "*.npy", "--stack", "step", "-o", "out.nc")
    assert list(summary["dims"].items()) == [("step", 24), ("dim_0", 6), ("dim_1", 8)]


def test_jobs_of_one_field_each_add_up(daskrp, field):
    for i in range(3):
        np.save("x.npy", field[i])
        daskrp.json("sketch", "x.npy", "--stack", "step", "-r", 3, "--offset", i, "-o", f"{i}.nc")
    daskrp.json("svd", "?.nc", "-o", "svd.zarr")
    np.testing.assert_allclose(rp.load("svd.zarr").reconstruct(), field[:3], atol=1e-8)


def test_members_are_stacked_in_the_order_of_their_number(daskrp, field):
    members = xr.concat([field * n for n in (1, 2, 3)], "member").assign_coords(member=[1, 2, 3])
    for name, member in zip("cab", members, strict=True):
        member.to_netcdf(f"{name}.nc")
    xr.testing.assert_equal(rp.open("*.nc", stack="member").compute(), members)
    assert rp.open("*.nc", stack="run").member.values.tolist() == [2, 3, 1]


def test_stacked_steps_keep_the_order_of_their_times_and_need_one_grid(daskrp, field):
    for i, name in enumerate("cab"):
        field[i].to_netcdf(f"{name}.nc")
    xr.testing.assert_equal(rp.open("*.nc", stack="step").swap_dims(step="time").compute(), field[:3])
    field[3, 1:].to_netcdf("d.nc")
    assert "'lat' has length 6 and 5" in daskrp.error("svd", "*.nc", "--stack", "step", "-r", 1)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x.transpose("lat", "time", "lon"),
        lambda x: x[::-1],
        lambda x: x.assign_coords(time=("time", np.arange(24.0), {"units": "months since 1960-01-01"})),
        lambda x: x.assign_coords(time=xr.date_range("2261", periods=24, freq="MS", use_cftime=True)),
        lambda x: x.assign_coords(time=xr.date_range("1999", periods=24, freq="MS", calendar="360_day")),
        lambda x: x.assign_coords(time=np.arange(24)),
    ],
    ids=["time second", "descending", "undecodable", "beyond NumPy's dates", "360 days", "steps"],
)
def test_kinds_of_time(daskrp, field, change):
    field = change(field)
    for name, span in {"b.nc": slice(10), "a.nc": slice(10, None)}.items():
        field.isel(time=span).to_netcdf(name)
    xr.load_dataset("b.nc", decode_times=False).isel(time=slice(0)).drop_encoding().to_netcdf("0.nc")
    x = rp.open("*.nc")
    np.testing.assert_array_equal(x, field)
    assert list(map(str, x.time.values)) == list(map(str, field.time.values))


def test_nemo_is_ordered_by_its_auxiliary_time():
    x = rp.open(f"{iris_sample_data.path}/NEMO/*.nc")
    assert x.time_centered.dt.month.values.tolist() == [1, 2, 3]


def test_files_without_coordinates_are_joined_by_number(daskrp, field):
    for number, part in {1: field[:8], 2: field[8:16], 10: field[16:]}.items():
        np.save(f"part{number}.npy", part)
    assert_projects(daskrp, field, "part*.npy")
    as_a_shell_sorts = np.concatenate([field[:8], field[16:], field[8:16]])
    assert_projects(daskrp, as_a_shell_sorts, "part1.npy", "part10.npy", "part2.npy", warns=True)


@pytest.mark.parametrize(
    ("change", "text"),
    [
        (lambda x: x[11:], "overlap in 'time'"),
        (lambda x: x[:12], "overlap in 'time'"),
        (lambda x: x[12:, :5], "'lat' has length 6 and 5"),
        (lambda x: x[12:, ::-1], "'lat' has other values"),
        (lambda x: x[12:].assign_coords(lon=x.lon + 1e-3), "'lon' has other values"),
        (lambda x: x[12:].assign_coords(level=850), "'level' has other values"),
        (lambda x: x[12:].rename(lat="y"), "dimensions"),
        (lambda x: x[12:].assign_attrs(units="degC"), "'K' and 'degC'"),
        (lambda x: x[12:].convert_calendar("noleap"), "calendar"),
        (lambda x: x[12:].assign_coords(time=np.arange(12)), "units of 'time'"),
        (lambda x: x[12:].drop_vars("time"), "only the first has the coordinate 'time'"),
        (lambda x: x[12:].rename("pr"), "no variable 'tas'"),
    ],
)
def test_files_that_are_not_one_series_are_refused(daskrp, field, change, text):
    field = field.assign_coords(level=500)
    field[:12].to_netcdf("a.nc"), change(field).to_netcdf("b.nc")
    message = daskrp.error("svd", "*.nc", "--var", "tas", "-r", 2, "-o", "out.zarr")
    assert text in message
    assert "b.nc" in message


def test_undecodable_times_from_different_origins_are_refused(daskrp, field):
    for year, months in {2000: np.arange(12), 2001: np.arange(12, 24)}.items():
        time = ("time", months, {"units": f"months since {year}-01-01"})
        field[months].assign_coords(time=time).to_netcdf(f"{year}.nc")
    assert "months since 2001" in daskrp.error("svd", "*.nc", "-r", 2)


def test_a_file_given_twice_is_refused(daskrp, field):
    np.save("x.npy", field)
    assert "twice" in daskrp.error("svd", "x.npy", "./x.npy", "-r", 2)


def test_a_pattern_in_a_directory_with_brackets(daskrp, field, tmp_path, monkeypatch):
    (folder := tmp_path / "run[1]").mkdir()
    monkeypatch.chdir(folder)
    field.to_netcdf("a.nc")
    assert_projects(daskrp, field, "a*.nc")


def test_members_point_to_stack(daskrp, field):
    for i in range(2):
        field[i].drop_vars("time").assign_coords(member=i).to_netcdf(f"{i}.nc")
    assert "--stack member" in daskrp.error("svd", "?.nc", "-r", "1")


def test_tall_volumes_are_not_glued_in_silence(daskrp):
    for i in range(4):
        np.save(f"{i}.npy", np.ones((64, 8, 8)))
    with pytest.warns(UserWarning, match=r"one field of shape \(64, 8, 8\)"):
        assert rp.open("*.npy").shape == (256, 8, 8)
