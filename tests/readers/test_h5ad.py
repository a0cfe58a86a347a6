"""AnnData files, written here by the layout that anndata documents."""

import h5py
import numpy as np
import pytest
import scipy.sparse

import daskrp as rp
from daskrp.engine.source import Source
from daskrp.readers import inputs

COUNTS = np.random.default_rng(0).poisson(0.3, (40, 25)).astype("f4")
CELLS, GENES = [f"cell{i}" for i in range(40)], [f"gène{i}" for i in range(25)]


def matrix(file, path, values, form):
    if form == "dense":
        file[path] = values
        return
    x, group = scipy.sparse.coo_array(values).asformat(form), file.create_group(path)
    group.attrs.update({"encoding-type": f"{form}_matrix", "shape": x.shape})
    for name in ("data", "indices", "indptr"):
        group.create_dataset(name, data=getattr(x, name), compression="gzip")


def write(path, form, rows=slice(None)):
    with h5py.File(path, "w") as file:
        file.attrs["encoding-type"] = "anndata"
        matrix(file, "X", COUNTS[rows], form)
        matrix(file, "layers/double", 2 * COUNTS[rows], form)
        matrix(file, "raw/X", COUNTS[rows, :3], form)
        file["obsm/X_umap"] = COUNTS[rows, :2]
        file["obs/_index"], file["raw/var/_index"] = CELLS[rows], GENES[:3]
        file["var/gene/values"], file["var/gene/mask"] = GENES, np.zeros(25, bool)
        file["obs/cell type/categories"], file["obs/cell type/codes"] = (
            ["B", "T"],
            (np.arange(40) % 3 - 1)[rows],
        )
        file["obs/n/values"], file["obs/n/mask"] = np.arange(40)[rows], (np.arange(40) == 0)[rows]
        file["var/n"] = np.arange(25)
        for table, index, columns in (("obs", "_index", ["cell type", "n"]), ("var", "gene", ["n"])):
            file[table].attrs.update({"_index": index, "column-order": columns})
        file["raw/var"].attrs.update({"_index": "_index", "column-order": []})


def dense(x):
    values = x.compute().data
    return values if isinstance(values, np.ndarray) else values.todense()


@pytest.mark.parametrize("form", ["dense", "csr", "csc"])
def test_x_comes_with_its_names(daskrp, form):
    write("x.h5ad", form)
    x = rp.open("x.h5ad", chunks=(16, 10))
    np.testing.assert_array_equal(dense(x), COUNTS)
    assert Source.of(x.data).sparse == (form != "dense")
    assert (x.dims, x.obs.values.tolist(), x["var"].values.tolist()) == (("obs", "var"), CELLS, GENES)
    assert x["cell type"].values[:3].tolist() == ["", "B", "T"]
    np.testing.assert_array_equal(x.n[:2], [np.nan, 1])
    np.testing.assert_array_equal(x.var_n, np.arange(25))

    daskrp.json("pca", "x.h5ad", "-r", 2, "-o", "p.nc", "--select", "cell type=T", "--select", "var_n=3:")
    part, p = COUNTS[2::3, 3:].astype(float), rp.load("p.nc")
    np.testing.assert_allclose(p.singular_values, np.linalg.svd(part - part.mean(0)).S[:2], rtol=1e-4)
    assert p.scores.obs.values.tolist() == CELLS[2::3]


def test_layers_embeddings_and_raw_counts(daskrp):
    write("x.h5ad", "csr")
    for path, values in {
        "layers/double": 2 * COUNTS,
        "obsm/X_umap": COUNTS[:, :2],
        "raw/X": COUNTS[:, :3],
    }.items():
        x = rp.open("x.h5ad", path)
        np.testing.assert_array_equal(dense(x), values)
        assert "cell type" in x.coords
    assert x["var"].values.tolist() == GENES[:3]
    assert "X, layers/double, obsm/X_umap, raw/X" in daskrp.error("svd", "x.h5ad", "-r", 1, "--var", "counts")


def test_files_are_joined_however_each_stores_x(daskrp):
    for name, form, rows in (
        ("a", "csr", slice(9)),
        ("b", "dense", slice(9, 20)),
        ("c", "csc", slice(20, 40)),
    ):
        write(f"{name}.h5ad", form, rows)
    np.testing.assert_array_equal(dense(rp.open("*.h5ad")), COUNTS)


@pytest.mark.parametrize(("form", "axis"), [("csr", 0), ("csc", 1)])
def test_chunks_follow_the_stored_entries_and_read_only_their_own(daskrp, form, axis, monkeypatch):
    monkeypatch.setattr(inputs, "_CHUNK_BYTES", 32 * np.count_nonzero(COUNTS) // 4)
    write("x.h5ad", form)
    with h5py.File("x.h5ad", "a") as file:
        file["X/indices"][-1] = 10**6
    x = rp.open("x.h5ad")
    assert x.data.numblocks[axis] in (4, 5)
    assert x.data.numblocks[1 - axis] == 1
    assert Source.of(x.data).stored == pytest.approx(np.count_nonzero(COUNTS), abs=1)
    np.testing.assert_array_equal(dense(x[:5, :5]), COUNTS[:5, :5])
    with pytest.raises(OSError, match="damaged"):
        x.compute()
