"""AnnData in memory and in its file, against the same matrix in NumPy."""

import tracemalloc

import anndata as ad
import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import daskrp as rp
from tests.support import reference_pca, relative_error

RNG = np.random.default_rng(0)
X = RNG.poisson(RNG.gamma(0.2, 2, (4, 40))[RNG.integers(0, 4, 700)]).astype("f4")
FORMATS = {"dense": np.asarray, "csr": scipy.sparse.csr_matrix, "csc": scipy.sparse.csc_array}
CELLS, GENES = RNG.permutation(700)[:300], RNG.permutation(40)


def annotated(x):
    obs, var = (
        pd.DataFrame(index=pd.Index([f"{kind}{i}" for i in range(n)], dtype=object))
        for kind, n in zip(("cell", "gene"), x.shape, strict=True)
    )
    with pd.option_context("future.infer_string", False):
        return ad.AnnData(x, obs, var)


def backed(adata, path):
    with pd.option_context("future.infer_string", False):
        adata.write_h5ad(path)
    return ad.read_h5ad(path, backed="r")


@pytest.fixture(
    scope="module", params=[(f, place) for f in FORMATS for place in ("memory", "file", "dask")], ids="-".join
)
def adata(request, tmp_path_factory):
    kind, place = request.param
    if place == "dask":
        return annotated(da.from_array(X, (256, 40)).map_blocks(FORMATS[kind]))
    held = annotated(FORMATS[kind](X))
    return held if place == "memory" else backed(held, tmp_path_factory.mktemp(kind) / "x.h5ad")


def assert_pca(p, x):
    variances, components, scores, *_ = reference_pca(x, 3)
    np.testing.assert_allclose(p.explained_variance, variances, rtol=1e-3)
    assert max(relative_error(components, p.components), relative_error(scores, p.scores)) < 2e-3


def test_results_go_into_obsm_and_varm(adata, small_tiles):
    p, y = rp.pca(adata, 3), rp.project(adata, rp.SparseSignMap(40, 8))
    assert {type(p.scores), type(p.components), type(y)} == {
        da.Array if hasattr(adata.X, "dask") else np.ndarray
    }
    adata.obsm["X_pca"], adata.varm["PCs"], adata.obsm["X_rp"] = p.scores, p.components.T, y
    assert_pca(p, X)
    assert y.dtype == "f4"
    assert relative_error(X @ rp.SparseSignMap(40, 8).matrix(), y) < 1e-6
    assert_pca(rp.pca(adata.X, 3), X)


@pytest.mark.parametrize(
    "box",
    [
        (X[:, 0] > 0, slice(None)),
        (slice(None), X.std(0) > 0.3),
        (CELLS, GENES[:25]),
        (slice(5, 600, 7), slice(3, 30)),
    ],
    ids=["cells", "genes", "shuffled", "slices"],
)
def test_views(adata, box, small_tiles):
    assert_pca(rp.pca(adata[box], 3), X[box[0]][:, box[1]])


def test_genes_and_cells_are_matched_by_name(adata, tmp_path):
    rp.pca(annotated(X)[:, GENES[:30]], 3).save(tmp_path / "pca.zarr")
    p = rp.load(tmp_path / "pca.zarr")
    assert relative_error(p.scores, p.transform(adata)) < 1e-5
    with pytest.raises(ValueError, match=f"lacks .*gene{GENES[0]}"):
        p.transform(adata[:, GENES[1:]])
    weights = pd.Series(np.arange(40.0), adata.var_names)
    assert_pca(rp.pca(adata, 3, weights=weights.iloc[GENES]), X * weights.to_numpy())
    target = pd.Series(X @ weights.to_numpy(), adata.obs_names)
    np.testing.assert_allclose(X @ rp.lstsq(adata, target[::-1]).x, target, atol=1e-8)


def sketched(x):
    sketch = rp.MatrixSketch((None, 40), 3)
    sketch.append(x)
    return sketch.svd().s


CALLS = {
    "svd": lambda x: rp.svd(x, 3).s,
    "tucker": lambda x: rp.tucker(x, 3).reconstruct(),
    "embed": lambda x: rp.embed(x, 8, kernel="gaussian", gamma=0.1),
    "matmul": lambda x: rp.matmul(x, X.T[:, :5], 8),
    "balance": lambda x: rp.balance(x, X[:50], 8).gain,
    "recommend_k": lambda x: rp.recommend_k(x[:20], 0.9),
    "averaged_range": lambda x: rp.averaged_range(x, 3).reconstruct(),
    "sketch": sketched,
}


@pytest.mark.parametrize("adata", [("csr", "file")], indirect=True, ids="-".join)
@pytest.mark.parametrize("name", CALLS)
def test_every_function_takes_one(adata, name):
    assert relative_error(CALLS[name](X), CALLS[name](adata)) < 1e-2


def test_a_store_takes_one(adata, tmp_path):
    store = rp.SketchStore.create(tmp_path, rp.MatrixSketch((None, 40), 3))
    store.add(adata[:300], key="first")
    store.sweep(adata[300:, GENES], (300, 0), key="second", part_size=20_000)
    np.testing.assert_allclose(store.read().svd().s, np.linalg.svd(X).S[:3], rtol=1e-2)


def test_raw_and_no_x():
    adata = annotated(X)
    adata.raw = adata
    assert_pca(rp.pca(adata[:, :5].raw, 3), X)
    with pytest.raises(ValueError, match="no X; give one of its layers"):
        rp.pca(ad.AnnData(obs=adata.obs, var=adata.var, layers={"counts": X}), 3)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_backed_one_is_never_whole_in_memory(kind, tmp_path, monkeypatch):
    x = np.tile(X + (RNG.random(X.shape) < 0.5), (12, 20)).astype(float)
    adata = backed(annotated(FORMATS[kind](x)), tmp_path / "x.h5ad")
    monkeypatch.setattr("daskrp.engine.source._TILE_BYTES", 2**20)
    with dask.config.set(num_workers=1):
        tracemalloc.start()
        p, y = rp.pca(adata[1:], 2, passes=2, memory="20MB", route="alternating"), rp.project(adata, 4)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert (p.passes > 1, len(y)) == (True, len(x))
    assert peak < x.nbytes / 2
