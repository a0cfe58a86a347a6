"""Principal components, which climate science calls empirical orthogonal functions."""

from typing import Any

from daskrp._core.arrays import squared_norm
from daskrp.decompositions import accuracy
from daskrp.decompositions.pca.job import Job
from daskrp.decompositions.svd.solve import solve
from daskrp.labels.view import Dims
from daskrp.linalg import tall
from daskrp.results import PCAResult
from daskrp.results.masks import mark_missing
from daskrp.results.pca import Fit
from daskrp.sketches.estimate import warn_if_inflated


def pca(
    x: Any,
    rank: int | None = None,
    *,
    variance: float | None = None,
    weights: Any = None,
    standardize: bool = False,
    missing: str = "mask",
    passes: int | None = None,
    sample_dims: Dims = None,
    seed: int | None = 0,
    memory: int | str | None = None,
    route: str = "auto",
) -> PCAResult:
    """Return the patterns that explain the most variance of x, with their scores.

    Parameters
    ----------
    x : NumPy, Dask, xarray or sparse array, or a Dataset
        The data, chunked in any way. The variables of a Dataset are analysed jointly.
    rank : int, optional
        How many components to find or, with `variance`, the most that may be used.
    variance : float, optional
        Use the fewest components that explain this share of the total variance.
    weights : array, "coslat", or a Dataset or dict of them, optional
        Each cell's anomalies are multiplied by its weight; NaN leaves it out. "coslat" is the square root
        of the cosine of the latitude.
    standardize : bool
        Divide each cell by its standard deviation, before the weights. A constant cell counts as zero.
    missing : {"mask", "drop", "mean"}
        Samples that are missing everywhere are left out. Then "mask" leaves out the cells that are missing
        in every sample and refuses other gaps, "drop" leaves out each cell that has a gap, and "mean" fills
        gaps with the cell's mean.
    passes : int, optional
        A hard limit on the sweeps over the chunks, those for statistics included. Left out, sweeps go on
        until every explained variance has converged to 1e-3.
    sample_dims : name, number or a sequence of them, optional
        The axes that count samples; by default the first.
    seed, memory, route
        As for `svd`.

    Returns
    -------
    PCAResult
        It has `components`, `scores`, `mean`, `explained_variance`, `explained_variance_ratio`,
        `transform` and `inverse_transform`.

    Warns
    -----
    AccuracyWarning
        If `variance` was not reached, or if there was no pass limit and the iteration gave up.

    Examples
    --------
    >>> import numpy as np, daskrp as rp
    >>> p = rp.pca([[287.0, 290.0, np.nan], [288.0, 289.0, np.nan], [289.0, 288.0, np.nan]], 1)
    >>> p.components.round(3), p.explained_variance
    (array([[ 0.707, -0.707,    nan]]), array([2.]))
    """
    job = Job.of(x, rank, variance, weights, standardize, missing, passes, sample_dims, seed, memory, route)
    u, s, w, report, found = solve(job.svd, job.weights, job.locate)
    assert found
    fit = Fit.of(found.samples, found.energy, bool(standardize), missing, job.dataset)
    size, tol = f"rank {len(s)}", job.svd.goal.tol
    accuracy.warn_if_short(
        report, tol, job.svd.passes, u.dtype, size, capped=len(s) == rank, variance=variance
    )
    if job.svd.route.name == "sketch":
        warn_if_inflated(squared_norm(s.astype(float)), report.error, found.energy)
    scores = mark_missing(tall.scale(u, s, u.dtype), found.present)
    return PCAResult(scores, s, job.fields(found.cells, mark_missing(w, found.cells.kept)), fit, report)
