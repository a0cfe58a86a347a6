import subprocess
import sys

import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib.figure import Figure
from PIL import Image

import daskrp as rp
from daskrp.cli import main
from daskrp.cli.demo import _check, _save


def run(*arguments, folder):
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, cwd=folder, timeout=200
    )


def shares_by_numpy():
    with xr.open_dataset(f"{iris_sample_data.path}/ostia_monthly.nc") as dataset:
        sst = dataset["surface_temperature"].load()
    x, months = sst.values.astype(float), sst["time"].dt.month.values
    for month in range(1, 13):
        x[months == month] -= x[months == month].mean(axis=0)
    x *= np.sqrt(np.cos(np.radians(sst["latitude"].values)))[:, None]
    energy = np.linalg.svd(x[:, ~np.isnan(x[0])], compute_uv=False) ** 2
    return [f"{share:.1%}" for share in energy[:3] / energy.sum()]


def test_the_demo_runs_from_any_folder(tmp_path):
    assert shares_by_numpy() == ["65.9%", "13.9%", "4.6%"]
    done = run("-m", "daskrp", "demo", folder=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    for text in (
        "Met Office",
        "Open Government Licence",
        "hold 65.9%, 13.9% and 4.6% of the variance",
        "peaks in December 2009",
        "ranks",
        "passes",
        "error",
        "compression",
        "time",
        "189099.17, 499.56, 215.21",
    ):
        assert text in done.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["el-nino.png"]
    with Image.open(tmp_path / "el-nino.png") as image:
        red, green, blue, _ = np.asarray(image, int).T
    assert np.mean(red > green + blue) > 0.01  # the warm Pacific
    _check(tmp_path / "el-nino.png", overwrite=False)  # a second run may replace it


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("photo.png", "did not make it"),
        ("notes.png", "did not make it"),
        ("picture.pdf", "end its name in .png"),
        ("nowhere/picture.png", "does not exist"),
    ],
)
def test_an_unfit_output_is_refused_before_any_work(tmp_path, name, message):
    Image.new("RGB", (2, 2)).save(tmp_path / "photo.png")
    (tmp_path / "notes.png").write_text("not a picture")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = CliRunner().invoke(main, ["demo", "--output", str(tmp_path / name)])
    assert done.exit_code == 1
    assert message in done.output
    assert len(done.output.splitlines()) == 1
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_overwrite_replaces_any_file(tmp_path):
    (path := tmp_path / "notes.png").write_text("not a picture")
    _check(path, overwrite=True)
    _save(Figure(), path)
    assert path.read_bytes().startswith(b"\x89PNG")


def test_the_summary_fits_in_the_list_of_commands():
    assert "Find El Niño in real sea temperatures.\n" in CliRunner().invoke(main, ["--help"]).output


@pytest.mark.parametrize("module", ["iris_sample_data", "netCDF4", "matplotlib"])
def test_a_missing_extra_names_its_install_command(tmp_path, module):
    script = f"import sys; sys.modules[{module!r}] = None; from daskrp.cli import main; main(['demo'])"
    done = run("-c", script, folder=tmp_path)
    assert done.returncode == 1
    assert module in done.stderr
    assert 'pip install ".[demo]"' in done.stderr
    assert len(done.stderr.splitlines()) == 1


def test_version(tmp_path):
    assert rp.__version__ in run("-m", "daskrp", "--version", folder=tmp_path).stdout
