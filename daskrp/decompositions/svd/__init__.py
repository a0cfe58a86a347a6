"""The truncated singular value decomposition."""

from typing import Any

from daskrp.decompositions import accuracy
from daskrp.decompositions.svd.job import Job
from daskrp.decompositions.svd.solve import as_result, solve
from daskrp.labels.view import Dims
from daskrp.results import SVDResult


def svd(
    x: Any,
    rank: int | None = None,
    *,
    tol: float | None = None,
    passes: int | None = None,
    sample_dims: Dims = None,
    seed: int | None = 0,
    memory: int | str | None = None,
    route: str = "auto",
    missing: str = "raise",
) -> SVDResult:
    """Return the leading singular values and vectors of x, read as samples x features.

    Parameters
    ----------
    x : NumPy, Dask, xarray or sparse array, or an h5py or Zarr array
        The data, chunked in any way. It is not centred.
    rank : int, optional
        How many triplets to find or, with `tol`, the most that may be used.
    tol : float, optional
        Use the lowest rank whose relative Frobenius error is at most this.
    passes : int, optional
        A hard limit on the sweeps over the chunks. Left out, sweeps go on until every singular value
        has converged to 1e-3.
    sample_dims : name, number or a sequence of them, optional
        The axes that are rows; by default the first. All axes keep their shape in the result.
    seed : int or None
        Fixes the random start. None draws a seed, which the result records.
    memory : int or str, optional
        The bytes that one task, or the client, may use, such as "500MB". The default is 1 GiB.
    route : {"auto", "direct", "gram", "krylov", "alternating", "sketch"}
        The algorithm. By default the cheapest that fits is taken; `plan` shows which.
    missing : {"raise", "mask"}
        With "mask", cells that are missing in every sample, such as land, and samples that are missing
        everywhere are left out, and are NaN in the result. Other gaps are always refused.

    Returns
    -------
    SVDResult
        It unpacks as ``u, s, vt``, and has `error`, `passes` and `reconstruct()`.

    Warns
    -----
    AccuracyWarning
        If `tol` was not met, or if there was no pass limit and the iteration gave up.

    Examples
    --------
    >>> import numpy as np, daskrp as rp
    >>> r = rp.svd(np.diag([4.0, 3.0, 0.5]), 2)
    >>> r.s, round(r.error, 4)
    (array([4., 3.]), 0.0995)
    """
    job = Job.of(x, rank, tol, passes, sample_dims, seed, memory, route, missing)
    u, s, _, report, _ = solution = solve(job)
    accuracy.warn_if_short(report, job.goal.tol, job.passes, u.dtype, f"rank {len(s)}", capped=len(s) == rank)
    return as_result(job, solution)
