"""The Tucker decomposition."""

from typing import Any

from daskrp._core.arrays import squared_norm
from daskrp.decompositions import accuracy
from daskrp.decompositions.tucker.job import Job
from daskrp.decompositions.tucker.one_pass import one_pass
from daskrp.decompositions.tucker.refine import refine
from daskrp.decompositions.tucker.tensor import Tensor
from daskrp.decompositions.tucker.two_passes import two_passes
from daskrp.engine.sweep import Sweeper
from daskrp.labels.ranks import Ranks
from daskrp.results import Layout, Report, TuckerResult
from daskrp.results.tucker import round_off
from daskrp.sketches.tucker import AllButOne


def tucker(
    x: Any,
    ranks: Ranks = None,
    *,
    tol: float | None = None,
    passes: int | None = None,
    seed: int | None = 0,
    memory: int | str | None = None,
) -> TuckerResult:
    """Return a small core and one orthonormal factor per axis, whose product approximates x.

    Parameters
    ----------
    x : NumPy, Dask, xarray or sparse array, or an h5py or Zarr array
        The data, of any order and chunked in any way.
    ranks : int, sequence of int or mapping, optional
        The shape of the core: one rank for all axes, one for each, or a mapping from dimensions to ranks
        in which those left out keep their length. With `tol`, the most that may be used.
    tol : float, optional
        Use the lowest ranks whose relative Frobenius error is at most this.
    passes : int, optional
        A hard limit on the sweeps over the chunks. Left out, sweeps go on until the error has settled.
    seed : int or None
        Fixes the random sketch. None draws a seed, which the result records.
    memory : int or str, optional
        The bytes that one task, or the client, may use, such as "500MB". The default is 1 GiB.

    Returns
    -------
    TuckerResult
        It unpacks as ``core, factors``, and has `error`, `passes`, `compression` and `reconstruct()`.

    Warns
    -----
    AccuracyWarning
        If `tol` was not met, or if there was no pass limit and the iteration gave up.

    Examples
    --------
    >>> import numpy as np, daskrp as rp
    >>> i, j, k = np.ogrid[:30, :40, :50]
    >>> rp.tucker(np.sin(0.1 * i + 0.2 * j + 0.3 * k), tol=1e-8).ranks
    (2, 2, 2)
    """
    job = Job.of(x, ranks, tol, passes, seed, memory)
    plan = job.plan()

    with Sweeper(job.source, job.route.tiles, plan=plan, precise=job.starts_precise) as sweeper:
        tensor = Tensor(sweeper, job.recipe, job.entries)
        if isinstance(job.recipe, AllButOne):
            found = two_passes(tensor, job, job.recipe.whole)
        else:
            found = one_pass(tensor, job) if job.passes == 1 else refine(tensor, job)
        core, factors = round_off(found.core, found.factors, job.source.dtype)
        squared_error, estimated = found.squared_error, False
        if squared_error is None:
            squared_error, estimated = tensor.measure(core, factors, may_read=sweeper.passes < job.max_passes)

    error = accuracy.relative(squared_error, sweeper.energy)
    report = Report(error, estimated, sweeper.passes, found.converged, job.recipe.seed, plan)
    if job.passes != 1:
        report = report.as_projection(squared_norm(found.core), sweeper.energy)
    capped = any(r == cap < n for r, cap, n in zip(core.shape, job.ranks, job.source.shape, strict=True))
    accuracy.warn_if_short(report, job.tol, passes, core.dtype, f"ranks {core.shape}", capped=capped)
    return TuckerResult(core, factors, Layout.of(job.source, job.labels), report)
