"""A process is killed at each step of a save."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import daskrp as rp
from tests.storage.support import assert_equal, files
from tests.support import gaussian

DIES_AT_EACH_STEP = """
import os, shutil, sys
import daskrp as rp
new, folder = rp.load(sys.argv[1]), sys.argv[2]
for steps in range(1000):
    target = shutil.copytree(f"{folder}/old", f"{folder}/{steps}")
    if not os.fork():
        left = iter(range(steps))
        def count(event, arguments):
            if event in ("os.rename", "os.remove", "os.rmdir") and next(left, None) is None:
                os._exit(1)
        sys.addaudithook(count)
        new.save(target)
        os._exit(0)
    if not os.wait()[1]:
        break
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.parametrize("replacing", [True, False])
def test_a_save_that_dies_at_any_step_leaves_the_old_or_the_new(replacing, tmp_path):
    old, new = rp.svd(gaussian((6, 4)), 2), rp.svd(gaussian((7, 4), seed=1), 3)
    new.save(tmp_path / "new")
    old.save(tmp_path / "old") if replacing else (tmp_path / "old").mkdir()
    subprocess.run([sys.executable, "-c", DIES_AT_EACH_STEP, tmp_path / "new", tmp_path], check=True)
    ranks = []
    for path in sorted(tmp_path.glob("[0-9]*"), key=lambda path: int(path.name)):
        try:
            found = rp.load(path)
        except ValueError:
            ranks.append(0)
        else:
            ranks.append(found.rank)
            assert_equal(found, old if found.rank == 2 else new)
            np.testing.assert_array_equal(xr.open_zarr(path).u, found.u)
        new.save(path)
        assert len(files(path)) == len(files(tmp_path / "new"))
    assert ranks == sorted(ranks)
    assert set(ranks) == {2 if replacing else 0, 3}
