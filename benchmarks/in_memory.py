"""`project` and `svd` on arrays of 1 GB in memory, on local threads."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
from sklearn.random_projection import GaussianRandomProjection

import daskrp as rp
from benchmarks import matrices
from benchmarks.harness import faster, race, target


def project() -> bool:
    print("\nproject: 256 x 1024 x 1024 float32 to k = 64. Error: root mean square of the squared norms")
    x = np.random.default_rng(0).standard_normal((256, 1024, 1024), dtype=np.float32)
    flat, lazy = x.reshape(256, -1), da.from_array(x, chunks=(32, -1, -1), name=False)
    squares = np.vecdot(flat, flat)

    def distortion(run: Callable[[], Any]) -> Callable[[], float]:
        def measured() -> float:
            y = np.asarray(run())
            return float(np.sqrt(np.mean((np.vecdot(y, y) / squares - 1) ** 2)))

        return measured

    omega, peer = rp.KhatriRaoMap((1024, 1024), 64), "GaussianRandomProjection"
    contenders = {
        "KhatriRaoMap, NumPy": lambda: rp.project(x, omega),
        "KhatriRaoMap, Dask chunks of 32 samples": lambda: rp.project(lazy, omega),
        "k=64, NumPy": lambda: rp.project(x, 64),
        "k=64, Dask chunks of 32 samples": lambda: rp.project(lazy, 64),
        peer: lambda: GaussianRandomProjection(64, random_state=0).fit_transform(flat),
    }
    scores = race({name: distortion(run) for name, run in contenders.items()}, rounds=5)
    # Every unbiased map has the error √(2/k) here; over 256 samples it shows to within about 5%.
    worst = max(score.error for score in scores.values()) / np.sqrt(2 / 64)
    accurate = target(f"every error is within {worst:.2f} of the dense map's √(2/k)", worst < 1.15)
    return all([accurate, *(faster(name, peer, scores, 5) for name in contenders if name != peer)])


def svd() -> bool:
    print("\nsvd: 4096 x 65536 float32, rank 20. Error: the largest of any singular value")
    left, right = matrices.factors(4096, 65536)
    # Bands of 512 rows are the peer's fastest chunking.
    x = da.from_array(left @ right, chunks=(512, -1), name=False).persist()
    mine, peer = "daskrp, defaults", "svd_compressed, 7 iterations"
    scores = race(
        {
            mine: matrices.ours(x),
            # The fewest iterations that are as accurate as we are. Without QR, more than four diverge.
            peer: matrices.peer(x, n_power_iter=7, iterator="QR"),
            "svd_compressed, 6 iterations": matrices.peer(x, n_power_iter=6, iterator="QR"),
            "svd_compressed, 5 iterations": matrices.peer(x, n_power_iter=5, iterator="QR"),
            "svd_compressed, 4 iterations without QR": matrices.peer(x, n_power_iter=4),
            "svd_compressed, 3 iterations without QR, 64 columns": matrices.peer(
                x, n_power_iter=3, n_oversamples=44
            ),
        },
        rounds=5,
    )
    fewer = scores["svd_compressed, 6 iterations"].error
    fair = target(
        "with one iteration fewer, the peer is less accurate than we are", scores[mine].error < fewer
    )
    return faster(mine, peer, scores, 2) and fair
