"""Sketching an array in parts, and putting them together."""

import numpy as np
import pytest
import xarray as xr

import daskrp as rp
from tests.support import reference_pca, relative_error, singular_values


@pytest.fixture
def parts(daskrp, field):
    """The field in three files, and the offset of each."""
    offsets = {"a.nc": 0, "b.nc": 8, "c.nc": 16}
    for name, at in offsets.items():
        field[at : at + 8].to_netcdf(name)
    return offsets


def assert_is_svd(path, field, rank):
    result = rp.load(path)
    np.testing.assert_allclose(result.s, singular_values(field)[:rank], rtol=1e-3)
    xr.testing.assert_equal(result.u.time, field.time)


@pytest.mark.parametrize("options", [[], ["--shape=24"], ["--shape=none,6,8", "--method=linear"]])
def test_parts_in_files(daskrp, field, parts, options):
    for (name, at), suffix in zip(parts.items(), ["nc", "zarr", "nc"], strict=True):
        daskrp.json("sketch", name, "-r", 4, "--offset", at, *options, "-o", f"{at}.sketch.{suffix}")
    assert daskrp.json("merge", "*.sketch.*", "-o", "all.nc")["length"] == 24
    assert (
        daskrp.json("info", "all.nc").items()
        >= {"kind": "MatrixSketch", "rank": 4, "command": "merge"}.items()
    )
    assert daskrp.json("svd", "all.nc", "-o", "svd.nc")["error_is_estimate"]
    assert_is_svd("svd.nc", field, 4)
    daskrp.json("merge", "*.sketch.*", "--to", "svd", "-r", 2, "-o", "two.nc")
    assert_is_svd("two.nc", field, 2)


def test_parts_of_the_grid_in_a_tucker_sketch(daskrp, field):
    for at in (0, 3):
        field[:, at : at + 3].to_netcdf(f"{at}.nc")
        where = "--shape=24,6,8", f"--offset=0,{at},0"
        daskrp.json("sketch", f"{at}.nc", "--ranks=time=4,lat=4", *where, "-o", f"{at}.sketch")
    assert daskrp.json("tucker", "*.sketch", "--ranks=4,3,3", "-o", "out.nc")["ranks"] == [4, 3, 3]
    rebuilt = rp.load("out.nc").reconstruct()
    assert relative_error(field, rebuilt) < 2e-3
    xr.testing.assert_equal(rebuilt.lat, field.lat)
    assert "gives tucker, not svd" in daskrp.error("svd", "*.sketch")


def test_a_store_resumes_and_says_what_it_lacks(daskrp, field, parts):
    def add(name):
        return (
            "sketch",
            name,
            "-r",
            4,
            "--offset",
            parts[name],
            "--chunks=time=2",
            "--key",
            name,
            "-o",
            "store",
        )

    daskrp.json(*add("a.nc"))
    whole = xr.load_dataarray("c.nc")
    whole.where(whole.time < whole.time[-1], np.inf).to_netcdf("c.nc")
    assert "infinite" in daskrp.error(*add("c.nc"))
    whole.to_netcdf("c.nc")
    assert daskrp.json(*add("c.nc")).items() >= {"parts_added": 1, "parts_stored": 8}.items()
    assert "only 768 of the array's 1,152 values" in daskrp("svd", "store").stderr
    daskrp.json(*add("b.nc"))
    assert daskrp.json(*add("b.nc"), warns=True)["parts_added"] == 0

    described = daskrp.json("info", "store")
    assert (len(described["keys"]), described["parts_by_key"]) == (12, dict.fromkeys(parts, 4))
    daskrp.json("svd", "store", "-o", "svd.nc")
    assert_is_svd("svd.nc", field, 4)
    assert "not even --overwrite" in daskrp.error("sketch", "a.nc", "-r", 4, "-o", "store", "--overwrite")
    assert "seed" in daskrp.error(*add("a.nc"), "--seed=1")


def test_forgotten_offsets_and_parts_do_not_pass_in_silence(daskrp, field):
    for name, part in {"a": field[:12], "b": field[12:]}.items():
        np.save(name, part)
        daskrp.json("sketch", f"{name}.npy", "-r", 4, "--shape=24", "-o", f"{name}.nc")
        stored = daskrp("sketch", f"{name}.npy", "--ranks=0=2", "--key", name, "-o", "store")
    assert "the key 'a' and the key 'b' overlap" in stored.stderr
    assert "a.nc and b.nc overlap" in daskrp("merge", "?.nc", "-o", "sum.nc").stderr
    assert "overlap" in daskrp("svd", "sum.nc").stderr
    assert "count as zeros" in daskrp("svd", "a.nc").stderr
    daskrp.json("sketch", "b.npy", "-r", 4, "--offset=12", "-o", "late.nc")
    assert daskrp("svd", "late.nc").stderr.count("count as zeros") == 1


def test_a_restarted_job_says_what_its_overlap_means(daskrp, field):
    for name, (start, stop) in {"a": (0, 16), "b": (10, 24), "c": (4, 8)}.items():
        np.save(name, field[start:stop])
        job = ("sketch", f"{name}.npy", "-r", 4, "--shape=24", f"--offset={start}")
        daskrp.json(*job, "-o", f"{name}.nc")
        assert "Warning" not in daskrp(*job, "--key", name, "--overlap=skip", "-o", "store").stderr
    assert "Warning" not in daskrp("svd", "store", "-o", "svd.nc").stderr
    whole = rp.MatrixSketch(field.shape, 4)
    whole.update(field)
    np.testing.assert_allclose(rp.load("svd.nc").s, whole.svd().s, rtol=1e-5)
    assert "--overlap skip" in daskrp(*job, "--key", "d", "-o", "store").stderr

    assert "Warning" not in daskrp("merge", "a.nc", "b.nc", "--overlap=add", "-o", "sum.nc").stderr
    assert "Warning" not in daskrp("svd", "sum.nc").stderr
    assert "cannot be skipped" in daskrp.error("merge", "a.nc", "b.nc", "--overlap=skip", "--to=svd")
    daskrp.json("merge", "a.nc", "c.nc", "--overlap=skip", "-o", "first.nc")
    np.testing.assert_allclose(rp.load("first.nc").svd().s, rp.load("a.nc").svd().s)


def test_a_time_that_is_not_first_names_the_option(daskrp, field):
    xr.DataArray(field.values, dims=("time", "y", "x"), name="v").transpose(..., "time").to_netcdf("last.nc")
    for job in (("pca", "-r", 2), ("svd", "-r", 2), ("project", "-k", 2), ("sketch", "-r", 2)):
        job = (*job, "last.nc", "-o", "out.nc", "--overwrite")
        said = daskrp(*job).stderr
        assert (said.count("is taken for features"), said.count("--sample-dims time")) == (1, 1)
        for dim in ("y", "time"):
            assert "is taken for features" not in daskrp(*job, "--sample-dims", dim).stderr
    assert rp.load("out.nc").shape == field.shape


def test_what_python_saved(daskrp, field):
    sketch = rp.MatrixSketch(field.shape, 4)
    sketch.update(field)
    sketch.save("sketch.zarr")
    rp.SketchStore.create("store", 0 * sketch).add(field, key="all")
    for name in ("sketch.zarr", "store"):
        daskrp.json("svd", name, "-o", "svd.nc", "--overwrite")
        assert_is_svd("svd.nc", field, 4)
    rp.DenseMap(5, 2, seed=3).save("map.nc")
    assert "seed=3" in daskrp.json("info", "map.nc")["map"]


@pytest.mark.usefixtures("parts")
def test_mistakes(daskrp):
    daskrp.json("sketch", "a.nc", "-r", 4, "--offset=0", "-o", "a.sketch")
    daskrp.json("sketch", "b.nc", "-r", 4, "--offset=8", "--seed=1", "-o", "b.sketch")
    for command, code, text in [
        ("merge a.sketch b.sketch -o out", 1, "differ in seed"),
        ("merge a.sketch b.nc -o out", 1, "b.nc is not a saved sketch"),
        ("svd a.sketch b.nc", 1, "only one kind"),
        ("svd a.sketch -r 5", 1, "between 1 and 4"),
        ("sketch a.sketch -r 2 -o out", 1, "a.sketch is a sketch"),
        ("sketch a.nc -r 2 --offset 20 --shape 24 --key a -o out", 1, "outside"),
        ("svd a.sketch --tol 0.1", 2, "--tol does not apply"),
        ("merge a.sketch -r 2 -o out", 2, "--rank does not apply"),
        ("sketch a.nc --ranks lat=2 --offset 0 -o out", 2, "'time', which grows"),
        ("sketch a.nc -o out", 2, "--rank"),
        ("sketch a.nc -r 2 --offset 1,2 -o out", 2, "3 axes"),
        ("sketch a.nc --ranks 2 --method rows -o out", 2, "--method does not apply"),
        ("sketch a.nc -r 2 --key a -o out.nc", 2, "directory"),
        ("sketch a.nc -r 2 --key a -o out --overwrite", 2, "--overwrite does not apply"),
    ]:
        assert text in daskrp.error(*command.split(), code=code)


def test_the_pca_of_sketches_takes_weights(daskrp, field, parts):
    for name, at in parts.items():
        daskrp.json("sketch", name, "-r", 4, "--offset", at, "-o", f"{at}.sketch.nc")
    expected = reference_pca(field, 4, np.sqrt(np.cos(np.radians(field.lat.values)))[:, None])[0]
    for command in (["pca"], ["merge", "--to=pca"]):
        daskrp.json(*command, "*.sketch.nc", "--weights=coslat", "-o", f"{command[0]}.nc")
        np.testing.assert_allclose(rp.load(f"{command[0]}.nc").explained_variance, expected, rtol=1e-3)
