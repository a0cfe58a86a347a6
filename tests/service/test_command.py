"""The command as a process of its own: real terminals, signals and schedulers."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import iris_sample_data
import numpy as np
import pytest
import xarray as xr
import zarr
from PIL import Image

import daskrp as rp
from daskrp.cli.commands.demo import _check
from daskrp.cluster.local import local_cluster
from tests.cli import conftest
from tests.cli.support import WRITERS, projected, written
from tests.support import singular_values

pty = pytest.importorskip("pty")
daskrp, field = conftest.daskrp, conftest.field


@contextlib.contextmanager
def started(*arguments, stderr=subprocess.PIPE):
    command = [sys.executable, "-m", "daskrp", *map(str, arguments)]
    environment = {"PATH": os.environ["PATH"], "TERM": "xterm", "PYTHONUTF8": "1"}
    # A shell's background jobs ignore SIGINT, and so would their children, unless there is a handler.
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=stderr, env=environment, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def on_terminal(*arguments):
    """Yield a process whose standard error is a terminal, and a function that reads that up to a text."""
    ours, theirs = pty.openpty()

    def read_until(text):
        seen = b""
        while text.encode() not in seen:
            seen += os.read(ours, 4096)  # raises if the process has ended
        return seen.decode(errors="replace")

    with open(ours, "rb"), started(*arguments, stderr=theirs) as process:
        os.close(theirs)
        yield process, read_until


@pytest.fixture(scope="module")
def address():
    """A cluster whose worker has another current directory than the commands."""
    with local_cluster(1) as client:
        yield client.scheduler.address


@pytest.fixture
def endless(daskrp):
    """80 GB of ones, which take no room."""
    return zarr.create_array("x.zarr", shape=(10**5, 10**5), chunks=(200, 10**5), dtype="f8", fill_value=1)


def test_each_format(daskrp, field):
    processes = {}
    with contextlib.ExitStack() as stack:  # side by side, as most of the time goes to imports
        for name in ("records.nc", "v3.zarr", "plain.h5", "c.npy"):
            WRITERS[name](field, path := f"température de l'air {name}")
            output = f"résultat de {name}.nc"
            processes[output] = stack.enter_context(started("svd", path, "-r", 3, "-o", output, "--json"))
        for output, process in processes.items():
            out, errors = process.communicate()
            assert (process.returncode, errors) == (0, "")
            for s in (json.loads(out)["singular_values"], rp.load(output).s):
                np.testing.assert_allclose(s, singular_values(field)[:3])


def test_a_series_on_a_cluster_with_progress_on_a_terminal(daskrp, field, address):
    Path("mes données").mkdir()
    for i, season in enumerate(["hiver", "printemps", "été", "automne"]):
        field[6 * i : 6 * i + 6].to_netcdf(f"mes données/{season}.nc")
    arguments = "project", "mes données/*.nc", "-k", 3, "-o", "y.zarr", "--scheduler", address, "--json"
    with on_terminal(*arguments) as (process, read_until):
        assert "pass 1: project" in read_until("4/4")
        read_until("\x1b[?25h")  # the cursor is back
        assert json.loads(process.communicate()[0])["dims"] == dict(field.sizes)
    assert process.returncode == 0
    np.testing.assert_allclose(written("y.zarr").tas, projected(field, 3))
    np.testing.assert_array_equal(written("y.zarr").time, field.time)


@pytest.mark.parametrize("name", ["netcdf4.nc", "classic.nc", "v2.zarr", "plain.h5", "c.npy"])
def test_relative_paths_on_a_cluster(daskrp, field, name, address):
    WRITERS[name](field, name)
    summary = daskrp.json("svd", name, "-r", 3, "--chunks", "0=7", "--scheduler", address, "-o", "out.nc")
    np.testing.assert_allclose(summary["singular_values"], singular_values(field)[:3])


def test_an_error_on_a_worker_is_one_line(daskrp, field, address):
    (field * np.inf).to_netcdf("x.nc")
    assert "infinite" in daskrp.error("project", "x.nc", "-k", 3, "--scheduler", address, "-o", "out.nc")


@pytest.mark.usefixtures("endless")
def test_ctrl_c_stops_a_pass_and_restores_the_terminal():
    with on_terminal("svd", "x.zarr", "-r", 2, "-o", "out.nc") as (process, read_until):
        read_until("pass 1: sketch")
        process.send_signal(signal.SIGINT)
        shown = read_until("Stopped by SIGINT.")
        assert (process.communicate()[0], process.returncode) == ("", 130)
    assert "\x1b[?25h" in shown
    assert "Traceback" not in shown
    assert os.listdir() == ["x.zarr"]


@pytest.mark.usefixtures("endless")
def test_sigterm_removes_a_half_written_projection():
    with started("project", "x.zarr", "-k", 2, "-o", "y.zarr") as process:
        while not any(Path().glob(".daskrp-*/y.zarr/data")):
            assert process.poll() is None
            time.sleep(0.05)
        process.terminate()
        errors = process.communicate()[1]
    said = [line for line in errors.splitlines() if not line.startswith("Warning:")]  # of the absent chunks
    assert (process.returncode, said) == (143, ["Stopped by SIGTERM."])
    assert os.listdir() == ["x.zarr"]


def by_numpy():
    """Return the demo's shares of the variance, and the peak of its first regression map."""
    with xr.open_dataset(f"{iris_sample_data.path}/ostia_monthly.nc") as dataset:
        sst = dataset["surface_temperature"].load()
    sea, time = sst[0].notnull().values, sst["time"]
    days = (time - time[0]).values / np.timedelta64(1, "D")
    x = sst.values[:, sea].astype(float)
    z = np.column_stack([time.dt.month.values[:, None] == np.arange(1, 13), days])
    x -= z @ np.linalg.lstsq(z, x)[0]
    u, s, _ = np.linalg.svd(
        x * (np.cos(np.radians(sst["latitude"].values))[:, None] * sea)[sea] ** 0.5, False
    )
    peak = abs(u[:, 0] @ x).max() / np.sqrt(len(x) - 1)
    return [f"{share:.1%}" for share in s[:3] ** 2 / np.sum(s**2)], f"{peak:.1f}"


def test_the_demo_runs_from_any_folder(daskrp, tmp_path):
    assert by_numpy() == (["67.6%", "14.5%", "3.0%"], "1.2")
    with started("demo") as process:
        out, errors = process.communicate()
    assert (process.returncode, errors) == (0, "")
    for text in (
        "Met Office",
        "Open Government Licence",
        "hold 67.6%, 14.5% and 3.0% of the variance",
        "by up to 1.2 K",
        "peaks in December 2009",
        "ranks",
        "passes",
        "error",
        "compression",
        "time",
        "189099.17, 499.56, 215.21",
    ):
        assert text in out
    assert [path.name for path in tmp_path.iterdir()] == ["el-nino.png"]
    with Image.open(tmp_path / "el-nino.png") as image:
        red, green, blue, _ = np.asarray(image, int).T
    assert np.mean(red > green + blue) > 0.01  # the warm Pacific
    _check(tmp_path / "el-nino.png", overwrite=False)  # a second run may replace it
