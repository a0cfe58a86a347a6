"""Starting the command: without extras, without a scheduler that answers, and under Ctrl-C."""

import signal
import socket
import subprocess
import sys
import tomllib
from pathlib import Path

import dask
import pytest

import daskrp as rp
from tests.cli.support import WRITERS

ROOT = Path(__file__).parents[2]


def python(script, *arguments):
    return subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True)


def launched(setup, *arguments):
    """Run what the installed script does, after `setup`. The wheel has that module under another name."""
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    module, function = settings["project"]["scripts"]["daskrp"].split(":")
    moved = settings["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"]
    (path,) = (str(ROOT / source) for source, target in moved.items() if target == f"{module}.py")
    return python(f"import runpy, signal, sys; {setup}; runpy.run_path({path!r})[{function!r}]()", *arguments)


@pytest.mark.skipif(sys.platform == "win32", reason="signals")
@pytest.mark.parametrize(("handler", "code"), [("default_int_handler", -signal.SIGINT), ("SIG_IGN", 0)])
def test_ctrl_c_during_the_imports_is_silent(handler, code):
    done = launched(
        f"signal.signal(signal.SIGINT, signal.{handler}); sys.addaudithook(lambda event, arguments: "
        "event == 'import' and arguments[0] == 'numpy' and signal.raise_signal(signal.SIGINT))",
        "--version",
    )
    assert (done.returncode, done.stderr) == (code, "")
    assert (rp.__version__ in done.stdout) == (code == 0)


def test_it_starts_without_any_extra_and_names_the_one_that_it_needs(daskrp, field):
    WRITERS["v3.zarr"](field, "x.zarr")
    extras = ["zarr", "netCDF4", "cftime", "h5py", "h5netcdf", "matplotlib", "sklearn", "iris_sample_data"]
    block = f"import runpy, sys; sys.modules.update(dict.fromkeys({extras}))"
    done = python(f"{block}; runpy.run_module('daskrp', run_name='__main__')", "info", "x.zarr")
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)
    assert 'pip install ".[zarr]"' in done.stderr


@pytest.mark.usefixtures("tas")
@pytest.mark.parametrize("listens", [False, True], ids=["refusing", "silent"])
def test_a_scheduler_that_does_not_answer(daskrp, listens):
    with socket.socket() as server, dask.config.set({"distributed.comm.timeouts.connect": "300ms"}):
        server.bind(("127.0.0.1", 0))
        if listens:
            server.listen()
        address = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        message = daskrp.error("svd", "tas.nc", "-r", 2, "-o", "out.nc", "--scheduler", address)
    assert f"{address} did not answer within 0.3 s" in message
