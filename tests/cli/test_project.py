"""Every map on the command line."""

import json

import numpy as np
import pytest

import daskrp as rp
from tests.cli.support import written

GRID = (6, 8)
MAPS = {
    "-k 5 --map khatri-rao --modes 4,12 --replicates 3 --entries sparse": rp.KhatriRaoMap(
        GRID, 5, seed=7, modes=(4, 12), replicates=3, entries="sparse"
    ),
    "-k 6 --map tensor-train": rp.TensorTrainMap(GRID, 6, seed=7),
    "-k 2,3,2 --map tensor-train --modes 3,4,4 --rank 2 --entries gaussian": rp.TensorTrainMap(
        GRID, (2, 3, 2), seed=7, modes=(3, 4, 4), rank=2, entries="gaussian"
    ),
    "-k 20 --map sparse-sign": rp.SparseSignMap(GRID, 20, seed=7),
    "-k 5 --map sparse-sign --nonzeros 2": rp.SparseSignMap(GRID, 5, seed=7, nonzeros=2),
    "-k 70 --map structured": rp.StructuredMap(GRID, 70, seed=7),
    "-k 5 --map structured --kind low-displacement --rank 3": rp.StructuredMap(
        GRID, 5, seed=7, kind="low-displacement", rank=3
    ),
    **{
        f"-k 5 --map structured --kind {kind}": rp.StructuredMap(GRID, 5, seed=7, kind=kind)
        for kind in ("skew-circulant", "toeplitz", "hankel")
    },
}


def assert_made_by(omega, x, summary):
    y = written("y.nc")
    np.testing.assert_allclose(y.tas, x.values.reshape(*y.tas.shape[:-1], -1) @ omega.matrix(), atol=1e-10)
    assert (summary["components"], summary["seed"]) == (omega.k, omega.seed)
    assert summary["map"] == y.attrs["map"] == repr(omega)


@pytest.mark.parametrize("options", MAPS)
def test_options_define_the_map(daskrp, tas, options):
    summary = daskrp.json("project", "tas.nc", *options.split(), "--seed=7", "--chunks=7,4,3", "-o", "y.nc")
    assert_made_by(MAPS[options], tas, summary)


@pytest.mark.parametrize(
    ("omega", "path"),
    [(rp.TensorTrainMap(GRID, (2, 3), seed=9, rank=2), "map.zarr"), (rp.StructuredMap(8, 3, seed=9), "m.nc")],
)
def test_a_saved_map(daskrp, tas, omega, path):
    omega.save(path)
    assert_made_by(omega, tas, daskrp.json("project", "tas.nc", "--map", path, "-o", "y.nc"))
    assert json.loads(written("y.nc").settings).items() >= {"map": path, "seed": 9}.items()
    assert "would change" in daskrp.error("project", "tas.nc", "--map", path, "-o", path, "--overwrite")


@pytest.mark.parametrize(
    ("options", "code", "text"),
    [
        ("", 2, "--components"),
        ("-k 0", 2, "from 1 up"),
        ("-k 2,3 --map dense", 2, "only with --map tensor-train"),
        ("-k 2 --modes 6,8", 2, "--modes does not apply to --map auto; it needs --map khatri-rao or tensor"),
        ("-k 2 --map dense --modes 6,8", 2, "--modes does not apply"),
        ("-k 2 --map khatri-rao --rank 2", 2, "--rank does not apply"),
        ("-k 2 --map tensor-train --replicates 1", 2, "--replicates does not apply"),
        ("-k 2 --map tensor-train --kind hankel", 2, "it needs --map structured"),
        ("-k 2 --map structured --entries gaussian", 2, "--entries does not apply"),
        ("-k 2 --map structured --rank 1", 2, "--kind low-displacement"),
        ("-k 2 --map khatri-rao --modes 5,5", 1, "does not fit a sample of shape (6, 8)"),
        ("-k 2,2,2 --map tensor-train", 1, "do not match the modes (6, 8)"),
        ("-k 2 --map dence", 2, "dense, tensor-train, structured, sparse-sign or the path"),
        ("--map map.zarr -k 2", 2, "--components does not apply to a saved map"),
        ("--map map.zarr --seed 0", 2, "--seed does not apply"),
        ("--map map.zarr --entries sparse", 2, "--entries does not apply"),
        ("--map map.zarr", 1, "samples of shape (8, 6)"),
        ("--map svd.zarr", 1, "SVDResult, not a map"),
        ("--map tas.nc", 1, "daskrp"),
    ],
)
def test_what_does_not_apply_is_refused(daskrp, tas, options, code, text):
    if "zarr" in options:
        rp.DenseMap((8, 6), 2).save("map.zarr")
        rp.svd(np.eye(2), 1).save("svd.zarr")
    assert text in daskrp.error("project", "tas.nc", *options.split(), "-o", "y.nc", code=code)
