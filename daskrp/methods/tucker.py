"""The Tucker decomposition."""

from dataclasses import replace
from typing import Any

from daskrp._core import checks
from daskrp._core.arrays import double, sum_of_squares
from daskrp.engine.passes import Passes
from daskrp.engine.plan import Plan
from daskrp.engine.source import Source
from daskrp.labels import View
from daskrp.labels.labels import Ranks, checked_ranks
from daskrp.linalg import accuracy
from daskrp.operators.array import ChunkedArray
from daskrp.operators.tensor import Tensor
from daskrp.operators.tensor_sketches import AllButOne
from daskrp.results import Layout, Report, TuckerResult
from daskrp.results.tucker import mode_names, round_off
from daskrp.routes.request import MOST_PASSES, Options
from daskrp.routes.tucker import one_pass, refine, two_passes
from daskrp.routes.tucker_costs import TuckerGoal, choose_route
from daskrp.routes.tucker_gram import direct, gram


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
        A hard limit on the passes over the chunks. Left out, passes go on until the error has settled.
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
    if ranks is None and tol is None:
        raise ValueError("give ranks, or a relative error as tol, such as tol=0.01")
    tol, options, view = checks.tolerance(tol), Options.of(passes, seed, memory), View.of(x)
    for axis, name in enumerate(mode_names(view.labels.names or ())):
        view.labels.reserve(name, [axis])
    source = Source.of(view.array, view.labels.names)
    most = checked_ranks(ranks, view.labels, source.shape)
    goal = TuckerGoal(most, tol, entries=options.budget.nbytes // 8 // double(source.dtype).itemsize)

    route = choose_route(source, goal, options)
    source = replace(source, sides=route.memory.sides)
    title = "tucker " + (f"at ranks {most}" if tol is None else f"to tol {tol:g}")
    plan = Plan._of(title, source, route, 1 if route.name == "direct" else options.passes or MOST_PASSES)

    with Passes(source, route.tiles, plan) as reads:
        tensor = Tensor(ChunkedArray(reads), route.settings.sketches)
        if route.name == "direct":
            found = direct(tensor, goal)
        elif route.name == "gram":
            found = gram(tensor, goal, route.settings, options.iteration_limit())
        elif route.name == "sketch":
            found = one_pass(tensor, goal)
        elif isinstance(tensor.sketches, AllButOne):
            found = two_passes(tensor, goal)
        else:
            found = refine(tensor, goal, options.iteration_limit())
        core, factors = round_off(found.core, found.factors, source.dtype)
        squared_error = found.squared_error
        estimated = squared_error is None and reads.count >= plan.max_passes
        if squared_error is None:
            squared_error = tensor.squared_error(core, factors, may_read=not estimated)

    error = accuracy.relative(squared_error, tensor.squared_norm)
    report = Report(error, estimated, reads.count, found.converged, options.seed, plan)
    if route.name != "sketch":
        report = report.as_projection(sum_of_squares(found.core, double(core.dtype)), tensor.squared_norm)
    capped = any(r == cap < n for r, cap, n in zip(core.shape, most, source.shape, strict=True))
    options.warn_if_short(report, tol, core.dtype, f"ranks {core.shape}", capped)
    return TuckerResult(core, factors, Layout.of(source, view.labels), report)
