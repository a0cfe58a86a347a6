"""Outputs are whole or absent, and never take the place of something they should not."""

import json
import os
from pathlib import Path

import dask.array as da
import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr

import daskrp as rp
from daskrp.engine.progress import listening
from daskrp.readers.location import Location
from daskrp.writers.arrays import stream
from daskrp.writers.output import Output
from tests.cli.support import projected, written
from tests.support import gaussian

COMMANDS = [("project", "tas.nc", "-k"), ("svd", "tas.nc", "-r")]


def contents(path):
    return {file: file.read_bytes() for file in [Path(path), *Path(path).rglob("*")] if file.is_file()}


@pytest.mark.usefixtures("tas")
@pytest.mark.parametrize("output", ["été [1].nc", "été [1].zarr"])
def test_an_output_is_replaced_only_on_request(daskrp, output):
    daskrp.json("project", "tas.nc", "-k", 2, "-o", output)
    for command in reversed(COMMANDS):
        before = contents(output)
        assert "--overwrite" in daskrp.error(*command, 3, "-o", output)
        assert contents(output) == before
        daskrp.json(*command, 3, "-o", output, "--overwrite")
        assert written(output).attrs["command"] == command[0]
    assert sorted(os.listdir()) == ["tas.nc", output]


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_a_failed_run_leaves_what_was_there(daskrp, tas, command, output):
    daskrp.json(*command, 2, "-o", output)
    before = contents(output)
    tas[-1, 0, 0] = np.inf
    tas.to_netcdf("tas.nc")
    assert "infinite" in daskrp.error(*command, 3, "--chunks", "time=5", "-o", f"new-{output}")
    assert "infinite" in daskrp.error(*command, 3, "--chunks", "time=5", "-o", output, "--overwrite")
    assert contents(output) == before


def test_a_bad_output_is_refused_before_the_data_is_read(daskrp, field):
    (field * np.inf).to_zarr("x.zarr", consolidated=False)
    (field * np.inf).to_netcdf("x.nc")
    os.symlink("x.nc", "link.nc")
    os.mkfifo("pipe.nc")
    Path("thesis").mkdir(), Path("thesis/draft.tex").write_text("precious")
    zarr.create_group("theirs.zarr")
    field.to_netcdf("good.nc")
    daskrp.json("project", "good.nc", "-k", 2, "-o", "annotated.zarr")
    Path("annotated.zarr/notes.txt").write_text("precious")
    before = contents(".")
    for source, output, text in [
        ("x.nc", "./x.nc", "would change the input"),
        ("x.nc", "link.nc", "would change the input"),
        ("link.nc", "x.nc", "would change the input"),
        ("x.zarr", "x.zarr/result", "would change the input"),
        ("x.nc", ".", "would change the input"),
        ("x.nc", "thesis", "not even --overwrite"),
        ("x.nc", "theirs.zarr/", "not even --overwrite"),
        ("x.nc", "annotated.zarr", "not even --overwrite"),
        ("x.nc", "pipe.nc", "not even --overwrite"),
        ("x.nc", "absent/out.nc", "does not exist"),
        ("x.nc", "n" * 300 + ".nc", "cannot be written"),
        ("x.nc", "out.npy", ".nc or .zarr"),
        ("x.nc", "", "empty"),
    ]:
        assert text in daskrp.error("svd", source, "-r", 2, "-o", output, "--overwrite")
    assert contents(".") == before


def test_an_output_that_appears_during_the_run_is_kept(daskrp):
    def run():
        with Output(Location.named("out.nc"), overwrite=False).staged() as target:
            Path(target.path).write_text("ours")
            Path("out.nc").write_text("theirs")

    with pytest.raises(FileExistsError):
        run()
    assert contents(".") == {Path("out.nc"): b"theirs"}


@pytest.mark.usefixtures("tas")
@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_a_url_is_never_a_pattern(daskrp, command, name, tmp_path):
    memory = fsspec.filesystem("memory")
    memory.pipe_file(f"{tmp_path}/run1/1{name}/zarr.json", b"precious")
    for size in (2, 3):
        daskrp.json(*command, size, "-o", f"memory://{tmp_path}/run[1]/*{name}", "--overwrite")
    assert memory.ls(f"{tmp_path}/run[1]", detail=False) == [f"{tmp_path}/run[1]/*{name}"]
    assert memory.cat_file(f"{tmp_path}/run1/1{name}/zarr.json") == b"precious"


@pytest.mark.usefixtures("tas")
@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_a_url_gets_what_a_path_does(daskrp, command, name, tmp_path):
    memory, url = fsspec.filesystem("memory"), f"memory://{tmp_path}/{name}"
    daskrp.json(*command, 2, "-o", url)
    assert "--overwrite" in daskrp.error(*command, 3, "-o", url)
    daskrp.json(*command, 3, "-o", url, "--overwrite")
    assert memory.ls(str(tmp_path), detail=False) == [f"{tmp_path}/{name}"]
    memory.get(url, f"fetched-{name}", recursive=True)
    daskrp.json(*command, 3, "-o", name)
    xr.testing.assert_equal(written(f"fetched-{name}"), written(name))


@pytest.mark.parametrize("name", ["y.nc", "y.zarr"])
def test_a_projection_records_how_it_was_made(daskrp, tas, name):
    daskrp.json(
        "project", "tas.nc", "-k", 3, "--map", "dense", "--entries", "gaussian", "--seed", 2**70, "-o", name
    )
    dataset = written(name)
    matrix = rp.DenseMap((6, 8), 3, seed=2**70, entries="gaussian").matrix()
    np.testing.assert_allclose(dataset.tas, tas.values.reshape(24, -1) @ matrix)
    assert (dataset.tas.units, int(dataset.tas.seed), json.loads(dataset.inputs)) == (
        "K",
        2**70,
        ["tas.nc"],
    )
    settings = json.loads(dataset.settings)
    assert settings.items() >= {"map": "dense", "entries": "gaussian", "seed": 2**70}.items()


@pytest.mark.parametrize("name", ["y.nc", "y.zarr"])
@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_a_projection_streams_in_batches(daskrp, name, dtype):
    values = gaussian((3, 50, 20), dtype=dtype)
    coords = {"member": ["a", "bé", "c"], "age": ("time", np.arange(50)), "height": 2.0}
    x = xr.DataArray(da.from_array(values, chunks=(1, 7, 10)), coords, ("member", "time", "x"), "v")
    y, heard = rp.project(x, 4, sample_dims=("member", "time")), []
    with listening(heard.append):
        stream(y, Location.named(name), {}, batch_bytes=500)
    assert len({step.label for step in heard}) > 3
    assert sum(step.done > 0 for step in heard) == x.data.npartitions
    found = xr.load_dataset(name, **({"auto_complex": True} if name == "y.nc" else {}))["v"]
    xr.testing.assert_equal(found, y)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, projected(values, 4, rows=2), atol=1e-5)


def test_secrets_in_a_url_are_not_shown_or_recorded():
    location = Location(None, "", "https://me:secret@example.org/a.nc?signature=secret")
    assert str(location) == "https://example.org/a.nc"
