"""`project` on an array of 1 GB in memory, beside scikit-learn and a lazy Gaussian matrix."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
from sklearn.random_projection import GaussianRandomProjection
from threadpoolctl import threadpool_limits

import daskrp as rp
from benchmarks.harness import GEMM, READS, faster, gemm, over_limit, race, reads, target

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
    met = [
        target(f"the largest error is {worst:.2f} times a dense map's √(2/k)", worst < 1.15),
        faster(OURS, SKLEARN, scores, 7),
        faster(INTEGER, SKLEARN, scores, 5),
        faster(OURS, LAZY, scores, 1.5),
        faster(TRAIN, LAZY, scores, 3),
    ]
    over_limit(OURS, scores)
    over_limit(TRAIN, scores, TRAIN_GEMM)
    return all(met)
