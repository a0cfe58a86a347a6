"""The test matrix, with σᵢ = 1/√i for i ≤ 400, and the two SVDs under comparison."""

from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np
from threadpoolctl import threadpool_limits

import daskrp as rp
from daskrp.linalg.solvers.krylov import block_width

RANK = 20
SPECTRUM = 1 / np.sqrt(np.arange(1, 401))


def factors(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Return float32 factors whose product has the spectrum."""
    rng = np.random.default_rng(0)
    u, v = (np.linalg.qr(rng.standard_normal((n, len(SPECTRUM)))).Q for n in (rows, columns))
    return (u * SPECTRUM).astype(np.float32), v.T.astype(np.float32)


def error(s: np.ndarray) -> float:
    return float(np.abs(s / SPECTRUM[: len(s)] - 1).max())


def flops(x: da.Array, passes: int, from_sketch: bool = False) -> int:
    """Return what our products with x take: two in each pass, less three if they start from a sketch."""
    return (2 * passes - 3 * from_sketch) * 2 * x.size * block_width(RANK)


def ours(x: Any, **options: Any) -> Callable[[], float]:
    return lambda: error(dask.compute(*rp.svd(x, RANK, **options))[1])


def peer(x: da.Array, **options: Any) -> Callable[[], float]:
    def run() -> float:
        with threadpool_limits(1):  # one BLAS thread per Dask thread, as we have
            return error(dask.compute(*da.linalg.svd_compressed(x, RANK, seed=0, **options))[1])

    return run
