"""HDF5 files that are nearly netCDF, on some of which the netCDF library crashes."""

import subprocess
import sys
from pathlib import Path

import fsspec
import h5py
import hdf5plugin
import numpy as np
import pytest
import xarray as xr

import daskrp as rp
from tests.cli.support import assert_projects


def scalar_scale(group):
    group["gain"] = 2.0
    group["gain"].make_scale("gain")
    return group["gain"]


def in_another_file(file):
    with h5py.File("other.h5", "w") as other:
        scalar_scale(other.create_group("g"))
    file["g"] = h5py.ExternalLink("other.h5", "g")


HAZARDS = {
    "attached": lambda file: file["tas"].dims[1].attach_scale(scalar_scale(file)),
    "unused, in a group": lambda file: scalar_scale(file.create_group("a/b")),
    "in another file": in_another_file,
    "with no value": lambda file: file.create_dataset("gain", data=h5py.Empty("f8")).make_scale(),
    "made by hand": lambda file: file.create_dataset("gain", data=2).attrs.update(CLASS="DIMENSION_SCALE"),
    "a group within itself": lambda file: file.create_group("g").update(again=h5py.SoftLink("/g")),
}


@pytest.mark.parametrize("hazard", HAZARDS)
def test_a_file_that_crashes_the_netcdf_library_is_read_with_its_labels(daskrp, field, hazard):
    field.drop_vars("lon").to_netcdf("x.nc")
    with h5py.File("x.nc", "a") as file:
        HAZARDS[hazard](file)
    np.testing.assert_array_equal(assert_projects(daskrp, field, "x.nc").time, field.time)
    described = daskrp.json("info", "x.nc")
    assert described["variables"]["tas"]["dims"] == dict(field.sizes)
    assert set(described["coordinates"]) == {"time", "lat"}
    daskrp.json("svd", "x.nc", "-r", 2, "-o", "svd.nc")
    assert rp.load("svd.nc").vt.lat.attrs == field.lat.attrs


@pytest.mark.parametrize("hazard", HAZARDS)
def test_load_and_save_refuse_it(daskrp, tas, hazard):
    with h5py.File("tas.nc", "a") as file:
        HAZARDS[hazard](file)
    before = Path("tas.nc").read_bytes()
    with pytest.raises(ValueError, match="not"):
        rp.load("tas.nc")
    with pytest.raises(FileExistsError):
        rp.svd(tas, 2).save("tas.nc")
    assert Path("tas.nc").read_bytes() == before


def test_by_url(daskrp, tas, tmp_path):
    with h5py.File("tas.nc", "a") as file:
        HAZARDS["attached"](file)
    fsspec.filesystem("memory").put("tas.nc", url := f"memory://{tmp_path}/tas.nc")
    assert_projects(daskrp, tas, url)
    with pytest.raises(ValueError, match="not"):
        rp.load(url)


def test_without_h5py_sound_files_still_open_and_the_others_are_refused(daskrp, tas):
    rp.svd(tas, 2).save("svd.nc")
    with h5py.File("tas.nc", "a") as file:
        HAZARDS["attached"](file)
    script = """
import sys
sys.modules["h5py"] = None
import daskrp as rp, daskrp.cli
print(rp.load("svd.nc").rank)
daskrp.cli.main(["info", "tas.nc"])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "2\n")
    assert "needs the package h5py" in done.stderr


@pytest.mark.parametrize("compression", [None, "lzf"])
@pytest.mark.parametrize("scaled", [1, 3])
def test_scales_name_the_axes_that_have_them(daskrp, field, compression, scaled):
    with h5py.File("x.h5", "w") as file:
        v = file.create_dataset("v", data=field.values, compression=compression)
        for axis, name in enumerate("tyx"[:scaled]):
            file[name] = 0.5 * np.arange(v.shape[axis])
            file[name].make_scale(name)
            v.dims[axis].attach_scale(file[name])
        if scaled == 1:
            file.create_dataset("w", (24, 7), "f8").dims[0].attach_scale(file["t"])
    y = assert_projects(daskrp, field, "x.h5", "--var", "v")
    np.testing.assert_array_equal(y.t, 0.5 * np.arange(24))
    dims = daskrp.json("info", "x.h5")["variables"]["v"]["dims"]
    assert list(dims) == (["t", "dim_1", "dim_2"] if scaled == 1 else ["t", "y", "x"])


def test_a_scale_of_another_shape_than_its_axis_is_ignored(daskrp, field):
    with h5py.File("x.h5", "w") as file:
        file["v"], file["edges"] = field.values, np.arange(25)
        for axis in file["v"].dims:
            axis.attach_scale(file["edges"])
    assert_projects(daskrp, field, "x.h5")


def test_links_are_followed_and_a_second_name_is_no_second_choice(daskrp, field):
    Path("run").mkdir()
    with h5py.File("run/frames.h5", "w", userblock_size=2**14) as file:
        file["raw/frames"], file["v"] = field.values, h5py.SoftLink("/raw/frames")
        file["same"] = file["raw/frames"]
    with h5py.File("run/master.h5", "w") as file:
        file["entry"] = h5py.ExternalLink("frames.h5", "raw")
    for arguments in (["run/frames.h5"], ["run/frames.h5", "--var", "v"], ["run/master.h5"]):
        assert_projects(daskrp, field, *arguments)
    Path("run/frames.h5").unlink()
    assert (
        "link 'entry' to frames.h5:raw, which is not found" in daskrp("svd", "run/master.h5", "-r", 1).stderr
    )


@pytest.mark.parametrize("names", [("real", "imag"), ("r", "i")])
def test_pairs_are_complex_numbers(daskrp, field, names):
    z = (field.values * (1 + 2j)).astype("c8")
    with h5py.File("x.mat", "w", userblock_size=512) as file:
        file["z"] = z.view([(name, "f4") for name in names])
    np.testing.assert_array_equal(rp.open("x.mat").values, z, strict=True)


def test_a_plugin_is_loaded_if_it_is_installed_and_otherwise_named(daskrp, field):
    with h5py.File("x.h5", "w") as file:
        file.create_dataset("v", data=field.values.round(), **hdf5plugin.Bitshuffle())
    field.to_netcdf("x.nc", encoding={"tas": {"compression": "bzip2"}})
    script = """
import sys
import daskrp as rp
sys.modules["hdf5plugin"] = None
print(rp.open("x.nc").values.size)
try:
    rp.open("x.h5").values
except OSError as error:
    print(error)
del sys.modules["hdf5plugin"]
print(rp.open("x.h5").values.sum())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    size, message, total = done.stdout.splitlines()
    assert (int(size), float(total)) == (field.size, field.values.round().sum())
    assert "filter 32008 (bitshuffle)" in message
    assert "pip install hdf5plugin" in message
    xr.testing.assert_identical(rp.open("x.nc").compute(), field)
