"""Everyday jobs at high ranks and on tall or sparse data, beside what a user would write instead."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.decomposition import PCA
from sklearn.utils.extmath import randomized_svd

import daskrp as rp
from benchmarks.harness import race, ratio

Pair = tuple[Callable[[], Any], Callable[[], Any]]  # ours and the baseline; both return singular values


def _slowly_falling(rows: int, columns: int, dtype: str) -> np.ndarray:
    rng = np.random.default_rng(0)
    u, v = (np.linalg.qr(rng.standard_normal((n, columns))).Q for n in (rows, columns))
    return (u * np.arange(1, columns + 1) ** -0.7 @ v.T).astype(dtype)


def by_tol(x: np.ndarray, tol: float = 0.15) -> Pair:
    def baseline() -> np.ndarray:
        squares, v = np.linalg.eigh(x.T @ x)
        rank = int(np.sum(np.cumsum(squares) > tol**2 * squares.sum()))
        return np.linalg.norm(x @ np.ascontiguousarray(v[:, : -rank - 1 : -1]), axis=0)

    return lambda: rp.svd(x, tol=tol).s, baseline


def at_rank(x: np.ndarray, rank: int = 300) -> Pair:
    return lambda: rp.svd(x, rank).s, lambda: randomized_svd(x, rank, random_state=0)[1]


def estimators(x: Any, solver: str) -> Pair:
    def fitted(estimator: Any) -> np.ndarray:
        estimator.fit_transform(x)
        return estimator.singular_values_

    return lambda: fitted(rp.sklearn.PCA(50, random_state=0)), lambda: fitted(PCA(50, svd_solver=solver))


def tall() -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.standard_normal((200_000, 500), np.float32) @ _slowly_falling(500, 500, "f4")


def counts() -> Any:
    """Return counts of 5000 genes in 20,000 cells of 30 kinds, of which about 5% are not zero."""
    rng = np.random.default_rng(0)
    rates = rng.lognormal(0, 1, 5000) * rng.lognormal(0, 0.7, (30, 5000))
    rates = (0.06 * rates / rates.mean()).astype("f4")
    blocks = (rng.poisson(rates[rng.integers(0, 30, 1000)]).astype("f4") for _ in range(20))
    return scipy.sparse.vstack([scipy.sparse.csr_array(block) for block in blocks], format="csr")


def _judged(name: str, peer: str, pair: Pair, most: float) -> bool:
    found = {}

    def contender(who: int) -> Callable[[], float]:
        return lambda: found.__setitem__(who, np.asarray(pair[who]())) or math.nan

    ours, theirs = race({"ours": contender(0), "theirs": contender(1)}, rounds=3, show=False).values()
    common = min(map(len, found.values()))
    # Both are projections, so the lower values are the less accurate.
    shortfall = float(np.max(1 - found[0][:common] / found[1][:common]))
    return ratio(name, peer, ours.seconds, theirs.seconds, most, shortfall <= 1e-3)


def run() -> bool:
    met = []
    for dtype in ("float32", "float64"):
        x, name = _slowly_falling(6000, 3000, dtype), f"`svd` of 6000 x 3000 {dtype}"
        met.append(_judged(f"{name} to `tol=0.15`", "a Gram matrix and `eigh`", by_tol(x), 1.2))
        met.append(_judged(f"{name}, rank 300", "`randomized_svd`", at_rank(x), 0.8))
    name = "`PCA(50).fit_transform` of"
    for what, make, solver, most in (
        ("200,000 x 500 float32", tall, "covariance_eigh", 1),
        ("20,000 x 5000 sparse counts", counts, "arpack", 0.5),
    ):
        met.append(_judged(f"{name} {what}", f"scikit-learn's `{solver}`", estimators(make(), solver), most))
    return all(met)
