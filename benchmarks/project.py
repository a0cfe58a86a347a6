"""`project` on an array of 1 GB in memory, beside scikit-learn and a lazy Gaussian matrix."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
from sklearn.random_projection import GaussianRandomProjection
from threadpoolctl import threadpool_limits

import daskrp as rp
from benchmarks.harness import GEMM, READS, gemm, over_limit, race, ratio, reads

OURS, TRAIN, INTEGER = "Khatri-Rao", "tensor train (8, 8)", "the integer 64"
SKLEARN, LAZY = "GaussianRandomProjection", "Dask array times a lazy Gaussian matrix"
TRAIN_GEMM = "limit: a square GEMM of the tensor train's flops"


def run() -> bool:
    x = np.random.default_rng(0).standard_normal((256, 1024, 1024), dtype=np.float32)
    flat, lazy = x.reshape(256, -1), da.from_array(x, chunks=(32, -1, -1), name=False)
    squares = np.vecdot(flat, flat)
    # With all samples in a chunk, each block of the Gaussian matrix is drawn once, and never kept.
    by_features = da.from_array(flat, chunks=(-1, 2**16), name=False)

    def lazy_gaussian() -> Any:
        omega = da.random.default_rng(0).standard_normal((2**20, 64), chunks=(2**16, 64), dtype=np.float32)
        with threadpool_limits(1):
            return (by_features @ omega).compute() / 8

    def distortion(call: Callable[[], Any]) -> Callable[[], float]:
        def measured() -> float:
            y = np.asarray(call())
            return float(np.sqrt(np.mean((np.vecdot(y, y) / squares - 1) ** 2)))

        return measured

    omega, train = rp.KhatriRaoMap((1024, 1024), 64), rp.TensorTrainMap((1024, 1024), (8, 8))
    calls = {
        OURS: lambda: rp.project(lazy, omega),
        f"{OURS}, on a NumPy array": lambda: rp.project(x, omega),
        INTEGER: lambda: rp.project(lazy, 64),
        TRAIN: lambda: rp.project(lazy, train),
        SKLEARN: lambda: GaussianRandomProjection(64, random_state=0).fit_transform(flat),
        LAZY: lazy_gaussian,
    }
    limits = {GEMM: gemm(2 * x.size * 64), TRAIN_GEMM: gemm(2 * x.size * 8), READS: reads(lazy, 1)}
    scores = race({name: distortion(call) for name, call in calls.items()} | limits, rounds=5)
    # Every unbiased map has the error √(2/k) here; over 256 samples it shows to within about 5%.
    worst = max(scores[name].error for name in calls) / np.sqrt(2 / 64)
    job, fitted = (
        "`project` of 256 x 1024 x 1024 float32 on Dask to k = 64",
        f"`{SKLEARN}`, fit and transform",
    )
    met = [
        ratio(f"{job}, {how}", text, scores[ours].seconds, scores[peer].seconds, 1 / times, worst < 1.15)
        for how, ours, text, peer, times in (
            ("by the default map", INTEGER, fitted, SKLEARN, 5),
            ("by `KhatriRaoMap`", OURS, fitted, SKLEARN, 7),
            ("by `KhatriRaoMap`", OURS, f"a {LAZY}", LAZY, 1.5),
            ("by `TensorTrainMap`", TRAIN, f"a {LAZY}", LAZY, 3),
        )
    ]
    over_limit(OURS, scores)
    over_limit(TRAIN, scores, TRAIN_GEMM)
    return all(met)
