"""Archives, MATLAB, xarray's backends, and all the formats on a cluster."""

import shutil
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr

import daskrp as rp
from daskrp.readers import inputs, stored
from tests.cli.support import WRITERS, assert_projects
from tests.readers import test_h5ad


def zipped_zarr(version, nested):
    def write(x, path):
        WRITERS[f"v{version}.zarr"](x, "store.zarr")
        shutil.move(
            shutil.make_archive("made", "zip", *((".", "store.zarr") if nested else ["store.zarr"])), path
        )
        shutil.rmtree("store.zarr")

    return write


ARCHIVES = {
    "plain.npz": lambda x, path: np.savez(path, t=np.arange(24), tas=x.values, note="text"),
    "packed.npz": lambda x, path: np.savez_compressed(path, x.values),
    "fortran.npz": lambda x, path: np.savez_compressed(path, np.asfortranarray(x.values)),
    "plain.mat": lambda x, path: scipy.io.savemat(path, {"tas": x.values, "t": np.arange(24), "fs": 2.0}),
    "struct.mat": lambda x, path: scipy.io.savemat(
        path, {"run": {"tas": x.values, "by": "me"}}, do_compression=True
    ),
    "2.zarr.zip": zipped_zarr(2, nested=True),
    "3.zarr.zip": zipped_zarr(3, nested=False),
}


@pytest.mark.parametrize("name", ARCHIVES)
def test_each_by_path_by_url_and_cut_short(daskrp, field, name, tmp_path):
    ARCHIVES[name](field, name)
    assert_projects(daskrp, field, name, "--chunks", "7,4,3")
    fsspec.filesystem("memory").put(name, url := f"memory://{tmp_path}/{name}")
    assert_projects(daskrp, field, url)
    Path(name).write_bytes(Path(name).read_bytes()[:-200])
    assert "cut short" in daskrp.error("svd", name, "-r", 1)


def test_a_large_compressed_array_is_read_in_parts(daskrp, field, monkeypatch):
    monkeypatch.setattr(stored, "_STREAM", field[:10].nbytes)
    monkeypatch.setattr(inputs, "_CHUNK_BYTES", 100)
    ARCHIVES["packed.npz"](field, "x.npz")
    x = rp.open("x.npz")
    assert x.chunks == ((10, 10, 4), (6,), (8,))
    np.testing.assert_array_equal(x, field)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "mat"])
def test_sparse_matrices_stay_sparse(daskrp, form):
    x = scipy.sparse.coo_array(test_h5ad.COUNTS.astype(float))
    with open("x", "wb") as file:
        scipy.io.savemat(file, {"x": x}) if form == "mat" else scipy.sparse.save_npz(file, x.asformat(form))
    assert rp.open("x").data.compute().nnz == x.nnz
    assert_projects(daskrp, test_h5ad.COUNTS, "x")


def test_complex_values_from_matlab(daskrp, field):
    scipy.io.savemat("x.mat", {"z": (z := field.values * (1 + 2j))})
    np.testing.assert_array_equal(rp.open("x.mat"), z)


@pytest.mark.parametrize(
    ("head", "text"),
    [(b"GRIB\0\0\0\2", "pip install cfgrib"), (b"\x0e\x03\x13\x01", "HDF4"), (b"II*\0", "rioxarray")],
)
def test_a_format_that_nothing_installed_reads_is_named(daskrp, head, text, monkeypatch):
    monkeypatch.setattr(xr.backends, "list_engines", dict)
    Path("x").write_bytes(head + bytes(100))
    assert text in daskrp.error("svd", "x", "-r", 1)


def test_an_installed_backend_reads_its_format(daskrp, field, tmp_path, monkeypatch):
    Path("toy_backend.py").write_text(
        "import pandas as pd, xarray as xr\n"
        "class Toy(xr.backends.BackendEntrypoint):\n"
        "    def guess_can_open(self, path): return str(path).endswith('.toy')\n"
        "    def open_dataset(self, path, *, drop_variables=None): return pd.read_pickle(path)\n"
    )
    (info := Path("toy-1.dist-info")).mkdir()
    (info / "METADATA").write_text("Name: toy\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[xarray.backends]\ntoy = toy_backend:Toy\n")
    pd.to_pickle((field := field.assign_coords(height=2.0)).to_dataset(), "x.toy")
    monkeypatch.syspath_prepend(tmp_path)
    xr.backends.refresh_engines()
    try:
        xr.testing.assert_identical(rp.open("x.toy", select={"time": "2001"}).compute(), field[12:])
    finally:
        monkeypatch.undo()
        xr.backends.refresh_engines()


def test_workers_read_every_format(daskrp, field, client):
    writers = WRITERS | ARCHIVES
    writers["t.parquet"] = lambda x, path: pd.DataFrame({"e": list(x.values.reshape(24, -1))}).to_parquet(
        path
    )
    expected = np.linalg.svd(field.values.reshape(24, -1)).S[:2]
    for name, write in writers.items():
        write(field, name)
        np.testing.assert_allclose(rp.svd(rp.open(name, chunks=(12,)), 2).s, expected, err_msg=name)
    test_h5ad.write("x.h5ad", "csr")
    np.testing.assert_allclose(
        rp.svd(rp.open("x.h5ad"), 2).s, np.linalg.svd(test_h5ad.COUNTS).S[:2], rtol=1e-4
    )
