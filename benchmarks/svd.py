"""`svd` in memory: of 1 GB beside Dask's own, and of a small and a sparse matrix beside scikit-learn's."""

from functools import partial

import dask.array as da
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import svds
from sklearn.utils.extmath import randomized_svd

import daskrp as rp
from benchmarks import matrices
from benchmarks.harness import GEMM, READS, gemm, over_limit, race, ratio, reads

# The iterations, columns and iterator with the fewest flops for an error near 1e-3, or near ours.
SETTINGS = (
    (2, 80, "power"),
    (3, 48, "power"),
    (3, 56, "power"),
    (3, 64, "power"),
    (4, 40, "QR"),
    (7, 30, "QR"),
)
CALLS = {"daskrp": rp.svd, "randomized_svd": partial(randomized_svd, random_state=0)}


def large() -> bool:
    left, right = matrices.factors(4096, 65536)
    # Blocks of 512 rows are the peer's fastest chunking.
    x = da.from_array(left @ right, chunks=(512, -1), name=False).persist()
    peers = {
        f"svd_compressed, {steps} {how} iterations on {columns} columns": matrices.peer(
            x, n_power_iter=steps, n_oversamples=columns - matrices.RANK, iterator=how
        )
        for steps, columns, how in SETTINGS
    }
    mine, result = "daskrp", rp.svd(x, matrices.RANK)
    passes, from_sketch = result.passes, "power steps" in str(result.plan)
    limits = {GEMM: gemm(matrices.flops(x, passes, from_sketch)), READS: reads(x, passes)}
    scores = race({mine: matrices.ours(x)} | peers | limits, rounds=5)
    best = min((name for name in peers if scores[name].error <= 1e-3), key=scores.__getitem__)
    over_limit(mine, scores)
    job, ours = "`svd` of 4096 x 65536 float32 on Dask, in memory, rank 20", scores[mine]
    return ratio(
        job, f"`{best}".replace(",", "`,"), ours.seconds, scores[best].seconds, 0.33, ours.error <= 1e-3
    )


def small() -> bool:
    left, right = matrices.factors(2000, 500)

    def ten_times(name: str, x: np.ndarray) -> float:
        return max(matrices.error(tuple(CALLS[name](x, 10))[1]) for _ in range(10))

    arrays = {dtype: (left @ right).astype(dtype) for dtype in ("float32", "float64")}
    contenders = {
        f"{name}, {dtype}": partial(ten_times, name, x) for dtype, x in arrays.items() for name in CALLS
    }
    scores = race(contenders, rounds=7)
    met = []
    for dtype in arrays:
        ours, theirs = (scores[f"{name}, {dtype}"] for name in CALLS)
        job = f"`svd` of 2000 x 500 {dtype}, rank 10"
        met.append(
            ratio(job, "`randomized_svd`", ours.seconds / 10, theirs.seconds / 10, 1, ours.error <= 1e-3)
        )
    return all(met)


def sparse() -> bool:
    flat = scipy.sparse.random_array((200_000, 50_000), density=1e-4, rng=0, format="csr")
    arrays = {"falling": flat @ scipy.sparse.diags_array(np.arange(1, 50_001) ** -0.5), "flat": flat}
    true = {kind: np.sort(svds(x, 10, tol=1e-6, rng=0)[1])[::-1] for kind, x in arrays.items()}

    def error(name: str, kind: str) -> float:
        return float(np.abs(tuple(CALLS[name](arrays[kind], 10))[1] / true[kind] - 1).max())

    scores = race(
        {f"{name}, {kind}": partial(error, name, kind) for kind in arrays for name in CALLS}, rounds=3
    )
    met = []
    for kind in arrays:
        ours, theirs = (scores[f"{name}, {kind}"] for name in CALLS)
        job = f"`svd` of 200,000 x 50,000 with a million entries, {kind} spectrum, rank 10"
        peer = "`randomized_svd`" + f", which is {theirs.error:.0%} off" * (theirs.error > 5e-3)
        met.append(ratio(job, peer, ours.seconds, theirs.seconds, right=ours.error <= 1e-3))
    return all(met)
