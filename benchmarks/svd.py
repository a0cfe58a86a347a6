"""`svd` in memory: of 1 GB beside Dask's own, and of a small and a sparse matrix beside scikit-learn's."""

from functools import partial

import dask.array as da
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import svds
from sklearn.utils.extmath import randomized_svd

import daskrp as rp
from benchmarks import matrices
from benchmarks.harness import GEMM, READS, faster, gemm, over_limit, race, reads, target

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
    met = [
        target(f"within 1e-3, in {passes} passes", scores[mine].error <= 1e-3),
        faster(mine, best, scores, 3),
    ]
    over_limit(mine, scores)
    return all(met)


def small() -> bool:
    left, right = matrices.factors(2000, 500)

    def ten_times(name: str, x: np.ndarray) -> float:
        return max(matrices.error(tuple(CALLS[name](x, 10))[1]) for _ in range(10))

    arrays = {dtype: (left @ right).astype(dtype) for dtype in ("float32", "float64")}
    contenders = {
        f"{name}, {dtype}": partial(ten_times, name, x) for dtype, x in arrays.items() for name in CALLS
    }
    scores = race(contenders, rounds=7)
    met = [faster(f"daskrp, {dtype}", f"randomized_svd, {dtype}", scores, 1) for dtype in arrays]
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
    return target("ours are within 1e-3", all(scores[f"daskrp, {kind}"].error <= 1e-3 for kind in arrays))
