import json
import os

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from daskrp.cli import main
from tests.support import low_rank_tensor


class Daskrp:
    """The command, run in this process."""

    def __call__(self, *arguments):
        return CliRunner().invoke(main, list(map(str, arguments)), prog_name="daskrp", catch_exceptions=False)

    def json(self, *arguments, warns=False):
        """Return the summary of a run that succeeds."""
        done = self(*arguments, "--json")
        assert done.exit_code == 0, done.stderr
        assert bool(done.stderr) == warns, done.stderr
        return json.loads(done.stdout)

    def error(self, *arguments, code=1):
        """Return the one line of a run that fails, and has left the directory as it was."""
        before = sorted(os.listdir())
        done = self(*arguments)
        assert (done.exit_code, done.stdout, len(done.stderr.splitlines())) == (code, "", 1), done.output
        assert sorted(os.listdir()) == before
        return done.stderr


@pytest.fixture
def daskrp(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Daskrp()


@pytest.fixture
def field():
    """Two years of monthly values, with latitude descending."""
    coords = {
        "time": xr.date_range("2000-01-01", periods=24, freq="MS"),
        "lat": ("lat", np.linspace(75, -75, 6), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(8) * 45.0, {"units": "degrees_east"}),
    }
    values = 100 * low_rank_tensor((24, 6, 8), (4, 3, 3), noise=1e-3)
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "tas", {"units": "K"})


@pytest.fixture
def tas(daskrp, field):
    """The field, saved as tas.nc."""
    field.to_netcdf("tas.nc")
    return field
