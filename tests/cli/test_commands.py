"""What project, svd, tucker and info compute and say."""

import json
import os

import click
import numpy as np
import pytest
import xarray as xr

import daskrp as rp
from daskrp.cli import main
from tests.cli.support import projected, written
from tests.support import relative_error, singular_values


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_svd(daskrp, tas, output):
    summary = daskrp.json(
        "svd", "tas.nc", "-k", 3, "--seed", 7, "--passes", 3, "--memory", "50MB", "-o", output
    )
    result, s = rp.load(output), singular_values(tas)
    np.testing.assert_allclose([result.s, summary["singular_values"]], [s[:3]] * 2)
    assert summary["error"] == pytest.approx(np.linalg.norm(s[3:]) / np.linalg.norm(s))
    assert relative_error(tas, result.reconstruct()) == pytest.approx(summary["error"])
    assert (summary["seed"], result.seed, summary["output"]) == (7, 7, output)

    dataset = written(output)
    assert (dataset.s.units, dataset.vt.dims) == ("K", ("mode", "lat", "lon"))
    xr.testing.assert_equal(dataset.u.time, tas.time)
    settings = {"rank": 3, "seed": 7, "passes": 3, "memory": "50MB", "missing": "raise", "variables": ["tas"]}
    assert json.loads(dataset.settings) == settings
    described = daskrp.json("info", output)
    assert (described["kind"], described["settings"]) == ("SVDResult", settings)
    assert described["error"] == summary["error"]


def test_svd_by_tolerance_and_without_an_output(daskrp, tas):
    text = daskrp("svd", "tas.nc", "--tol", 0.01).stdout
    rows = dict(line.split("  ", 1) for line in text.splitlines())
    assert rows["rank"].strip() == "4"
    assert rows["singular values"].strip() == ", ".join(f"{s:.6g}" for s in singular_values(tas)[:4])
    assert os.listdir() == ["tas.nc"]


@pytest.mark.parametrize("dims", [["lon,time"], ["2", "time"], ["-1,0"]])
def test_sample_dims(daskrp, tas, dims):
    options, x = [f"--sample-dims={dim}" for dim in dims], tas.transpose("lon", "time", "lat")
    summary = daskrp.json("svd", "tas.nc", "-r", 2, *options)
    np.testing.assert_allclose(summary["singular_values"], singular_values(x, rows=2)[:2])
    daskrp.json("project", "tas.nc", "-k", 2, "-o", "y.nc", *options)
    np.testing.assert_allclose(written("y.nc").tas, projected(x, 2, rows=2))


@pytest.mark.parametrize(
    ("options", "ranks"),
    [
        ("--ranks=4,3,2", [4, 3, 2]),
        ("--ranks=2", [2] * 3),
        ("--ranks=lon=2,0=4", [4, 6, 2]),
        ("--tol=.01", [4, 3, 3]),
    ],
)
def test_tucker(daskrp, tas, options, ranks):
    summary = daskrp.json("tucker", "tas.nc", options, "-o", "out.nc")
    assert summary["ranks"] == ranks == daskrp.json("info", "out.nc")["ranks"]
    assert relative_error(tas, rp.load("out.nc").reconstruct()) == pytest.approx(summary["error"])


@pytest.mark.usefixtures("tas")
def test_a_missed_tolerance_is_a_warning_even_when_quiet(daskrp):
    arguments = "svd", "tas.nc", "-r", 1, "--tol", 0.01
    (warning,) = daskrp.json(*arguments, warns=True)["warnings"]
    done = daskrp(*arguments, "--quiet")
    assert (done.exit_code, done.stdout, done.stderr) == (0, "", f"Warning: {warning}\n")


@pytest.mark.parametrize("command", ["project -k2", "svd -r2", "tucker --ranks=2", "sketch -r2"])
def test_a_plan_reads_and_writes_nothing(daskrp, field, command):
    (field * np.inf).to_netcdf("x.nc")
    assert (
        daskrp.json(*command.split(), "x.nc", "--plan", "-o", "out.nc")["plan"]["bytes_read"] == field.nbytes
    )
    assert "9.22 kB" in daskrp(*command.split(), "x.nc", "--dry-run").stdout
    assert os.listdir() == ["x.nc"]


@pytest.mark.usefixtures("tas")
@pytest.mark.parametrize(
    ("command", "code", "text"),
    [
        ("svd tas.nc", 2, "--rank, --tol"),
        ("svd tas.nc --rnak 2", 2, "--rank"),
        ("svd tas.nc -r two", 2, "'two'"),
        ("svd -r 2", 2, "INPUT"),
        ("svd tas.nc -r 2 --chunks time=0", 2, "time=100"),
        ("tucker tas.nc --ranks 2x2", 2, "10,8,8"),
        ("project tas.nc -k 2", 2, "--output"),
        ("project tas.nc -k 2 -o y.nc --entries gaussian", 2, "--map"),
        ("sdv", 2, "sdv"),
        ("--rank", 2, "--rank"),
        ("svd tas.nc -r 25", 1, "24"),
        ("svd tas.nc -r 0", 1, "rank"),
        ("svd tas.nc --tol 2", 1, "between 0 and 1"),
        ("svd tas.nc -r 2 --memory lots", 1, "500MB"),
        ("svd tas.nc -r 2 --sample-dims tmie", 1, "'time', 'lat', 'lon'"),
        ("svd tas.nc -r 2 --sample-dims 0,1,2", 1, "--sample-dims"),
        ("tucker tas.nc --ranks 2,7,2", 1, "'lat'"),
        ("tucker tas.nc --ranks 2,2", 1, "2 ranks for 3 axes"),
    ],
)
def test_errors_are_one_line(daskrp, command, code, text):
    assert text in daskrp.error(*command.split(), code=code)


@pytest.mark.parametrize("name", main.commands)
def test_help_describes_every_option(daskrp, name):
    assert daskrp(name, "-h").stdout.startswith(f"Usage: daskrp {name}")
    assert all(option.help for option in main.commands[name].params if isinstance(option, click.Option))


def test_info_on_data(daskrp, tas):
    tas.to_zarr("tas.zarr", consolidated=False, encoding={"tas": {"chunks": (5, 3, 8)}})
    found = daskrp.json("info", "tas.zarr")
    assert (
        found["variables"]["tas"].items()
        >= {"dims": dict(tas.sizes), "chunks": [5, 3, 8], "units": "K"}.items()
    )
    assert found["coordinates"]["time"] == "2000-01-01 to 2001-12-01"
    assert [json.loads(line)["format"] for line in daskrp("info", "tas.*", "--json").stdout.splitlines()] == [
        "netCDF",
        "Zarr",
    ]
    assert "time: 24, lat: 6, lon: 8" in daskrp("info", "tas.nc").stdout


def test_names_and_attributes_are_shown_as_text(daskrp, field):
    hostile, shown = "[bold]<script>\x1b[2J\x9b\r", r"[bold]<script>\x1b[2J\x9b\r"
    field = field.rename(lat=f"y{hostile}").assign_attrs(units=hostile)
    dataset = xr.Dataset({hostile: field, "v": field}, attrs={hostile: hostile, "nan": np.nan})
    dataset.to_zarr(name := f"{hostile}.zarr", consolidated=False)
    for arguments in (
        ["info"],
        ["svd", "-r2"],
        ["svd", "-r2", "--var", hostile],
        ["tucker", "--ranks=9", "--var=v"],
    ):
        done = daskrp(*arguments, name)
        assert shown in done.output
        assert done.output.replace("\n", "").isprintable()
    assert daskrp.json("info", name)["attributes"] == {hostile: hostile, "nan": "nan"}
