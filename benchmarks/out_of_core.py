"""A Zarr array of 4.3 GB through two workers of 750 MB."""

import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import psutil
import zarr

import daskrp as rp
from benchmarks import matrices, pca
from benchmarks.harness import GEMM, READS, Score, figure, gemm, over_limit, race, ratio, reads
from daskrp._core.checks import byte_size
from daskrp.cluster.local import local_cluster

SHAPE, ROWS = (16384, 256, 256), 128


def factors() -> tuple[np.ndarray, np.ndarray]:
    """Return the test matrix, with right vectors of multilinear rank (20, 20) to suit Tucker too."""
    left, mixing = matrices.factors(SHAPE[0], 400)
    rng = np.random.default_rng(1)
    a, b = (np.linalg.qr(rng.standard_normal((n, 20))).Q.astype(np.float32) for n in SHAPE[1:])
    return left, mixing @ np.kron(a, b).T


def write(path: Path) -> None:
    left, right = factors()
    store = zarr.create_array(path, shape=SHAPE, chunks=(ROWS, *SHAPE[1:]), dtype="float32")
    for start in range(0, SHAPE[0], 4 * ROWS):
        store[start : start + 4 * ROWS] = (left[start : start + 4 * ROWS] @ right).reshape(-1, *SHAPE[1:])


def _state(dask_worker: Any) -> tuple[int, float, int]:
    """Return a worker's process id, the bytes that it has spilled, and its peak resident memory."""
    spilled = dask_worker.data.cumulative_metrics.get(("disk-write", "bytes"), 0)
    return psutil.Process().pid, spilled, max(dask_worker.monitor.quantities["memory"])


def run() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder) / "x.zarr")
        x = da.from_zarr(Path(folder) / "x.zarr")
        return all([_beside_peer(x), _within_memory(x)])


def race_within_memory(
    what: str, client: Any, contenders: Mapping[str, Callable[[], float]], rounds: int = 1
) -> tuple[dict[str, Score], bool]:
    """Race the contenders, and tell whether the workers neither spilled nor were restarted."""
    before = client.run(_state)
    scores = race(contenders, rounds)
    after = client.run(_state)
    spilled = sum(state[1] for state in after.values())
    same = {state[0] for state in before.values()} == {state[0] for state in after.values()}
    peak = byte_size(max(state[2] for state in after.values()))
    measured = f"{peak}, with {byte_size(spilled)} spilled" + ", and restarted" * (not same)
    return scores, figure(
        f"A worker's peak memory in {what}", measured, "nothing spilled", same and not spilled
    )


def _within_memory(x: da.Array) -> bool:
    best = np.linalg.norm(matrices.SPECTRUM[20:]) / np.linalg.norm(matrices.SPECTRUM)
    sea, mine, same = (
        pca.with_land(x),
        "pca, rank 20, with mask, coslat and centring",
        "svd of the same, masked",
    )
    with local_cluster(2, "750MB") as client:
        scores, held = race_within_memory(
            "`svd`, `pca` and `tucker` of the 4.3 GB Zarr array",
            client,
            {
                "tucker, ranks 20, 1 pass (error: estimated excess over the best)": lambda: (
                    rp.tucker(x, 20, passes=1).error / best - 1
                ),
                mine: pca.judged(*factors(), lambda: pca.ours(sea)),
                same: pca.masked_svd(*factors(), sea),
            },
        )
    job, accurate = (
        "`pca` of the same, with land and weights",
        max(scores[n].error for n in (mine, same)) <= 5e-4,
    )
    return (
        ratio(job, "our `svd` of it, masked", scores[mine].seconds, scores[same].seconds, 1.1, accurate)
        and held
    )


def _beside_peer(x: da.Array) -> bool:
    mine, peer = "daskrp", "svd_compressed, 4 iterations"
    # compute=True makes the peer read again in each pass; otherwise it holds the whole array, and spills.
    flat = x.reshape(SHAPE[0], -1)
    with (
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}),
        local_cluster(2, "750MB"),
    ):
        contenders = {
            mine: matrices.ours(x),
            GEMM: gemm(x.size * (8 * 64 + 4 * 56)),  # merging 64 rows, then two products of 56 columns
            READS: reads(x, 2),
        }
        scores = race(contenders, rounds=3)
        scores |= race({peer: matrices.peer(flat, n_power_iter=4, compute=True)}, rounds=1)
    over_limit(mine, scores)
    job = "`svd` of 16384 x 256 x 256 float32 in Zarr (4.3 GB) on two workers of 750 MB, rank 20"
    text = f"`svd_compressed`, 4 iterations, which is {scores[peer].error:.1%} off"
    return ratio(job, text, scores[mine].seconds, scores[peer].seconds, 0.22, scores[mine].error <= 1e-3)
