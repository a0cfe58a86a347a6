"""`tucker` of a noisy cube in memory, beside TensorLy."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
from tensorly.decomposition import tucker

import daskrp as rp
from benchmarks.harness import GEMM, READS, faster, gemm, over_limit, race, reads, target

RANKS = (10, 10, 10)


def cube(side: int) -> np.ndarray:
    """Return a float32 tensor of multilinear rank 10, with 10% noise."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal(RANKS, np.float32)
    for _ in RANKS:
        x = np.tensordot(x, np.linalg.qr(rng.standard_normal((side, 10), np.float32)).Q, (0, 1))
    return x + np.float32(0.1 * np.sqrt(np.mean(x**2))) * rng.standard_normal(x.shape, np.float32)


def peer(x: np.ndarray, **options: Any) -> Callable[[], float]:
    total = np.square(x).sum(dtype=float)

    def run() -> float:
        core, _ = tucker(x, RANKS, init="random", random_state=0, **options)
        return float(np.sqrt(1 - np.square(core).sum(dtype=float) / total))  # the core is a projection

    return run


def run() -> bool:
    x = cube(512)
    lazy, mine, default = da.from_array(x, chunks=(64, -1, -1), name=False), "daskrp, 2 passes", "TensorLy"
    peers = {f"TensorLy, n_iter_max={n}": peer(x, n_iter_max=n) for n in (1, 2)} | {default: peer(x)}
    # The sketch multiplies the cube by 40 columns, and the second pass by 21.
    limits = {GEMM: gemm(2 * x.size * (40 + 21)), READS: reads(lazy, 2)}
    scores = race({mine: lambda: rp.tucker(lazy, RANKS, passes=2).error} | peers | limits, rounds=5)
    excess = scores[mine].error / scores[default].error - 1
    best = min((name for name in peers if scores[name].error <= scores[mine].error), key=scores.__getitem__)
    met = [
        target(f"our error is {excess:.1%} above the peer's; target 5%", excess <= 0.05),
        faster(mine, best, scores, 3),
    ]
    print(
        f"- Beside TensorLy's own stopping rule, it is {scores[default].seconds / scores[mine].seconds:.2f}x."
    )
    over_limit(mine, scores)
    return all(met)
