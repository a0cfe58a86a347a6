"""The truncated singular value decomposition."""

from typing import Any

from daskrp._core import checks
from daskrp.labels import Labels
from daskrp.labels.labels import Dims
from daskrp.operators.external import External, is_linear_operator
from daskrp.operators.inputs import as_samples
from daskrp.results import Layout, SVDResult
from daskrp.routes.external import external_svd
from daskrp.routes.request import Options, checked_goal
from daskrp.routes.svd import truncated_svd
from daskrp.routes.svd_choice import choose_route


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
    x : NumPy, Dask, xarray or sparse array, an h5py or Zarr array, or a SciPy LinearOperator
        The data, chunked in any way. It is not centred. Each product with a LinearOperator is a pass.
    rank : int, optional
        How many triplets to find or, with `tol`, the most that may be used.
    tol : float, optional
        Use the lowest rank whose relative Frobenius error is at most this.
    passes : int, optional
        A hard limit on the passes over the chunks. Left out, passes go on until every singular value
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
    if rank is None and tol is None:
        raise ValueError("give a rank, or a relative error as tol, such as tol=0.01")
    tol, options = checks.tolerance(tol), Options.of(passes, seed, memory, route)
    title = "svd " + (f"at rank {rank}" if tol is None else f"to tol {tol:g}")

    if is_linear_operator(x):
        if sample_dims is not None or missing != "raise":
            raise ValueError(
                "a LinearOperator takes neither sample_dims nor missing; for its transpose, give x.T"
            )
        operator = External(x)
        unfolding, layout = operator.unfolding, Layout(Labels(), None)
        goal = checked_goal(rank, tol, unfolding, layout.labels, operator.dtype)
        u, s, w, report, *_ = external_svd(title, operator, goal, options)
    else:
        samples, labels, mask = as_samples(x, sample_dims, missing)
        unfolding = samples.unfolding
        goal = checked_goal(rank, tol, unfolding, labels, samples.source.dtype)
        cheapest = choose_route(samples, mask, goal, options)
        u, s, w, report, *_ = truncated_svd(title, samples, mask, goal, cheapest, options)
        layout = Layout.of(samples.source, labels)

    options.warn_if_short(report, tol, u.dtype, f"rank {len(s)}", capped=len(s) == rank)
    return SVDResult(u, s, w, unfolding.rows, unfolding.columns, layout, report)
