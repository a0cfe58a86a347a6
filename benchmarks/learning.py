"""Least squares beside Dask and NumPy, and the PCA of sparse counts beside scanpy's."""

import math
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse

import daskrp as rp
from benchmarks.harness import race, ratio
from benchmarks.jobs import counts

Solver = Callable[[], Any]


def problem(rows: int, columns: int, condition: float = 1, dtype: str = "float64") -> tuple[Any, Any]:
    """Return a matrix of about that condition number, and a right-hand side that it fits to 1%."""
    rng = np.random.default_rng(0)
    a = rng.standard_normal((rows, columns), dtype)
    if condition > 1:
        a = a @ (np.geomspace(1, 1 / condition, columns)[:, None] * np.linalg.qr(a[:columns]).Q)
    b = a @ rng.standard_normal(columns, dtype)
    return a, b + 0.01 * b.std() * rng.standard_normal(rows, dtype)


def _judged(
    job: str, peer: str, ours: Solver, theirs: Solver, most: float, within: float, rounds: int
) -> bool:
    """Both return arrays, which must agree `within` this share of the peer's norm."""
    found = {}

    def contender(solver: Solver) -> Callable[[], float]:
        return lambda: found.__setitem__(solver, np.asarray(solver())) or math.nan

    scores = race({"ours": contender(ours), "theirs": contender(theirs)}, rounds, show=False)
    gap = np.linalg.norm(found[ours] - found[theirs]) / np.linalg.norm(found[theirs])
    return ratio(job, peer, scores["ours"].seconds, scores["theirs"].seconds, most, gap <= within)


def beside_dask(rows: int) -> bool:
    a, b = (da.from_array(x, (rows // 100, 200)[: x.ndim], name=False).persist() for x in problem(rows, 200))
    job, peer = f"`lstsq` of {rows:,} x 200 on Dask", "`dask.array.linalg.lstsq`"
    return _judged(job, peer, lambda: rp.lstsq(a, b).x, lambda: da.linalg.lstsq(a, b)[0], 0.33, 1e-12, 1)


def beside_numpy(rows: int, columns: int, condition: float, dtype: str, most: float) -> bool:
    a, b = problem(rows, columns, condition, dtype)
    job = f"`lstsq` of {rows:,} x {columns} {dtype}" + f" of condition {condition:.0e}" * (condition > 1)
    within = 1000 * np.finfo(dtype).eps * condition
    pair = lambda: rp.lstsq(a, b).x, lambda: np.linalg.lstsq(a, b, rcond=1e-14)[0]
    return _judged(job, "`numpy.linalg.lstsq`", *pair, most, within, 3)


def beside_scanpy(x: Any, rounds: int) -> bool:
    import anndata
    import scanpy  # which takes seconds to import

    lazy = da.from_array(scipy.sparse.csr_matrix(x), (10_000, -1), asarray=False, name=False)
    adata = anndata.AnnData(lazy.persist())

    def ours() -> Any:
        p = rp.pca(adata, 50)
        adata.obsm["X_pca"], adata.varm["PCs"] = np.asarray(p.scores), np.asarray(p.components).T
        return p.explained_variance

    def theirs() -> Any:
        scanpy.pp.pca(adata, 50)
        adata.obsm["X_pca"] = np.asarray(adata.obsm["X_pca"])
        return adata.uns["pca"]["variance"]

    job = f"`pca` at rank 50 of {x.shape[0]:,} x {x.shape[1]} sparse counts on Dask"
    return _judged(job, "`scanpy.pp.pca`", ours, theirs, 1, 1e-3, rounds)


def run() -> bool:
    cells = counts().log1p()
    met = [
        beside_dask(2_000_000),
        beside_numpy(5_000_000, 10, 1, "float64", 0.5),
        beside_numpy(200_000, 200, 1, "float32", 0.33),
        beside_numpy(200_000, 200, 1e10, "float64", 1),
        beside_numpy(20_000, 1500, 1, "float64", 0.5),
        beside_scanpy(scipy.sparse.vstack([cells[:, :2000]] * 5), 3),
        beside_scanpy(cells, 1),
    ]
    return all(met)
