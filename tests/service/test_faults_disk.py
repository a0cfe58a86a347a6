"""A save meets a full disk, or is killed, while others go on beside it."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest
import xarray as xr

import daskrp as rp
from tests.storage.support import files
from tests.support import gaussian

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs limits on files, and locks")

# The system refuses a write beyond this limit just as it does one to a full disk, but with EFBIG.
LIMITED = """
import resource, tempfile
import numpy as np, daskrp as rp
from daskrp.cli import main
tempfile.tempdir = "."
result = rp.svd(np.random.default_rng(0).normal(size=(20000, 4)), 4)
for limit in (0, 2000, 100_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    for target in ("old.nc", "old.zarr", "memory://new.nc"):
        try:
            result.save(target)
        except OSError as error:
            print(error)
main(["project", "x.nc", "-k", "4", "-o", "old.nc", "--overwrite"])
"""
PAUSED = """
import sys
import numpy as np, daskrp as rp
from daskrp.cli import main
def pause(event, arguments):
    if event == "os.rename":
        print(flush=True)
        sys.stdin.readline()
sys.addaudithook(pause)
main(sys.argv[2:]) if sys.argv[2:] else rp.svd(np.eye(3), 2).save(sys.argv[1])
"""
WRITERS = {"save": ["r.nc"], "command": ["", "project", "x.nc", "-k", "2", "-o", "r.nc"]}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    xr.DataArray(gaussian((20000, 4)), dims=("time", "x"), name="v").to_netcdf("x.nc")
    return tmp_path


@contextmanager
def paused(arguments):
    """Yield a process that has written its draft, and goes on when its input is closed."""
    command = [sys.executable, "-c", PAUSED, *arguments]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline()
        yield process


def save_beside():
    rp.DenseMap(3, 2).save("other.nc")


def age(folder, days):
    for path in folder.rglob("*"):
        os.utime(path, (time.time() - days * 86400,) * 2, follow_symlinks=False)


def test_a_full_disk_is_named_and_nothing_is_lost(folder):
    for name in ("old.nc", "old.zarr"):
        rp.DenseMap(3, 2).save(name)
    before = files(folder)
    done = subprocess.run([sys.executable, "-c", LIMITED], capture_output=True, text=True)
    assert ["File too large" in line for line in done.stdout.splitlines()] == [True] * 9, done
    assert "old.nc" in done.stdout.splitlines()[0]
    assert (done.returncode, done.stderr) == (
        1,
        "Error: the output old.nc cannot be written: File too large\n",
    )
    assert files(folder) == before


@pytest.mark.parametrize("writer", WRITERS)
def test_the_next_save_removes_a_killed_ones_draft(writer, folder):
    with paused(WRITERS[writer]) as process:
        process.kill()
    assert list(folder.glob(".daskrp-draft-*"))
    save_beside()
    assert sorted(os.listdir()) == ["other.nc", "x.nc"]


@pytest.mark.parametrize("writer", WRITERS)
def test_the_draft_of_a_running_save_stays_however_old(writer, folder):
    with paused(WRITERS[writer]) as process:
        age(folder, days=30)
        save_beside()
        process.communicate()
    assert (process.returncode, sorted(os.listdir())) == (0, ["other.nc", "r.nc", "x.nc"])


def test_another_machines_draft_stays_until_nothing_in_it_has_changed_for_a_day(folder):
    (theirs := folder / f".daskrp-draft-{'0' * 32}").mkdir()
    (folder / f"{theirs.name}.lock").touch()
    (mine := folder / ".daskrp-draft-notes").write_text("precious")
    age(folder, days=2)
    (theirs / "chunk").touch()
    save_beside()
    assert (theirs / "chunk").exists()
    age(folder, days=2)
    save_beside()
    assert sorted(os.listdir()) == [mine.name, "other.nc", "x.nc"]
