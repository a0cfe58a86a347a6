"""Principal components, which climate science calls empirical orthogonal functions: an SVD of anomalies."""

import math
from typing import Any

from daskrp._core import checks
from daskrp._core.arrays import squared_norm
from daskrp.labels.labels import Dims
from daskrp.labels.variables import is_dataset
from daskrp.linalg import tall
from daskrp.linalg.accuracy import resolution
from daskrp.operators.inputs import Joint
from daskrp.operators.preprocessing import Preprocessing
from daskrp.results import Layout, PCAResult
from daskrp.results.design import FittedDesign
from daskrp.results.field import Field
from daskrp.results.gaps import GapFit
from daskrp.results.pca import Fit, warn_if_inflated
from daskrp.routes.gaps import pca_with_gaps
from daskrp.routes.request import Options, checked_goal
from daskrp.routes.svd import truncated_svd
from daskrp.routes.svd_choice import choose_route


def pca(
    x: Any,
    rank: int | None = None,
    *,
    variance: float | None = None,
    seasonal: str | int | None = None,
    detrend: int = 0,
    covariates: Any = None,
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
    seasonal : {"month", "dayofyear", "hour"} or int, optional
        Remove each cell's mean for every such group of dates, or so many annual harmonics.
    detrend : int or bool
        Remove a polynomial in time of this degree from each cell; True is a straight line.
    covariates : array of shape (*samples, q), table, Dataset, dict, list, or names, optional
        Remove what these explain in each cell. Labelled ones are matched by label, and text or categories
        stand for a mean of each kind, such as a batch. Names are those of coordinates, or of columns of an
        AnnData's `obs`. All three options make one least-squares fit.
    weights : array, "coslat", or a Dataset or dict of them, optional
        Each cell's anomalies are multiplied by its weight; NaN leaves it out. "coslat" is the square root
        of the cosine of the latitude.
    standardize : bool
        Divide each cell by its standard deviation, before the weights. A constant cell counts as zero.
    missing : {"mask", "drop", "mean", "fit"}
        Samples that are missing everywhere are left out. Then "mask" leaves out the cells that are missing
        in every sample and refuses other gaps, "drop" leaves out each cell that has a gap, and "mean" fills
        gaps with the cell's mean. "fit" estimates the modes from the values that are there, as DINEOF does;
        the result can `fill` the gaps, and has a `held_out_error`.
    passes : int, optional
        A hard limit on the passes over the chunks, those for statistics included. Left out, passes go on
        until every explained variance has converged to 1e-3; "fit" takes up to 12 if the chunks allow.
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
    if rank is None and variance is None:
        raise ValueError("give a rank, or the share of the variance to explain, such as variance=0.9")
    if variance is not None and not 0 < checks.real("variance", variance) <= 1:
        raise ValueError(f"variance is a share, above 0 and at most 1, such as 0.9; not {variance}")
    missing = checks.choice("missing", missing, ("mask", "drop", "mean", "fit"))
    if missing == "fit" and variance is not None:
        raise ValueError('missing="fit" takes a rank, not a variance; choose the rank by held_out_error')
    standardize, options = checks.flag("standardize", standardize), Options.of(passes, seed, memory, route)

    # All variables side by side make one matrix, with a row for each sample.
    joint = Joint(x, sample_dims)
    source, rows, columns = samples = joint.samples
    if samples.size < 2:
        raise ValueError(
            f"a variance takes at least 2 samples, and shape {source.shape} has 1; check sample_dims"
        )
    design, regressors = joint.design(x, seasonal, detrend, covariates) or (None, None)
    preprocessing = Preprocessing(
        rows, columns, True, standardize, missing, joint.weights(weights), regressors=regressors
    )

    # A share of the variance is an error of √(1 - share), and all of it can only mean all but rounding.
    tol = None if variance is None else max(math.sqrt(1 - variance), 1e-7, 20 * resolution(source.dtype))
    goal = checked_goal(rank, tol, samples.unfolding, joint.labels, source.dtype)
    title = "pca " + (f"at rank {rank}" if variance is None else f"to variance {variance:g}")

    # The SVD of the anomalies, which fits the preprocessing on its way.
    gaps, sketched = None, False
    if missing == "fit":
        solution, ridge, held = pca_with_gaps(title, samples, preprocessing, goal.rank, options)
        assert solution.statistics
        gaps = GapFit.of(ridge, [part[2:] for part in joint.split(solution.statistics.preprocessing, held)])
    else:
        cheapest = choose_route(samples, preprocessing, goal, options)
        solution = truncated_svd(title, samples, preprocessing, goal, cheapest, options)
        sketched = cheapest.name == "sketch"
    u, s, w, report, total, found = solution
    assert found
    fit = Fit.of(found.samples, total, standardize, missing, is_dataset(x))
    if not gaps:
        options.warn_if_short(report, tol, u.dtype, f"rank {len(s)}", len(s) == rank, variance)
    if sketched:
        warn_if_inflated(squared_norm(s.astype(float)), report.error, total)

    # The scores are u diag(s), and each variable gets its own cells of the components.
    parts = joint.split(found.preprocessing, w)
    fields = [Field(Layout.of(own, labels), fitted, patterns) for own, labels, fitted, patterns in parts]
    fitted_design = FittedDesign.of(design, regressors, found.present) if design and regressors else None
    return PCAResult(tall.update(u, s), s, fields, fit, report, fitted_design, gaps)
