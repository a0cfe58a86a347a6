"""The range finder with variance reduction: Algorithm 10 of Sun, Guo, Tropp and Udell."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from daskrp._core import checks
from daskrp._core.arrays import adjoint, squared_norm
from daskrp.labels.labels import Dims
from daskrp.linalg import accuracy, tall
from daskrp.linalg.accuracy import Goal
from daskrp.linalg.basis import Basis
from daskrp.linalg.median import median_weights
from daskrp.linalg.solvers.krylov_space import Approximation, Triplets
from daskrp.maps import RandomMap, derive_seed
from daskrp.maps.choice import MapChoice
from daskrp.operators.inputs import as_samples
from daskrp.operators.matrix import Matrix
from daskrp.operators.matrix_sketches import RangeSketch, error_map
from daskrp.results import Layout, SVDResult
from daskrp.routes.request import Options
from daskrp.routes.svd import truncated_svd
from daskrp.routes.svd_choice import choose_route
from daskrp.routes.svd_costs import SVDRoute


def averaged_range(
    x: Any,
    map_or_k: RandomMap | int,
    runs: int = 5,
    *,
    average: str = "mean",
    sample_dims: Dims = None,
    seed: int | None = 0,
    memory: int | str | None = None,
    missing: str = "raise",
) -> SVDResult:
    """Approximate x, in two passes, by the average of its projections on several random ranges.

    Run t takes an orthonormal basis Qₜ of x Ωₜ, and gives Qₜ Qₜᴴ x. Their average is never formed.

    Parameters
    ----------
    x : NumPy, Dask, xarray or sparse array, or an h5py or Zarr array
        The data, chunked in any way.
    map_or_k : map or int
        The map Ω₁, or its number of columns. The other runs take the same kind with seeds of their own.
    runs : int
        How many independent ranges to average.
    average : {"mean", "median"}
        The median is the geometric one, in the Frobenius norm, and shrugs off an unlucky run.
    sample_dims : name, number or a sequence of them, optional
        The axes that are rows: by default those before the map's shape or, for an integer, the first.
    seed : int or None
        The seed of the map chosen for an integer. A map brings its own.
    memory, missing
        As in `svd`.

    Returns
    -------
    SVDResult
        The SVD of the average, whose rank is at most k times `runs`. Its singular values are those of
        the average, and lie below those of x; to find those, use `svd`.

    Examples
    --------
    >>> import numpy as np, daskrp as rp
    >>> x = np.diag(0.9 ** np.arange(100))
    >>> one, five = rp.averaged_range(x, 10, 1), rp.averaged_range(x, 10, 5)
    >>> five.rank, five.passes, five.error < 0.9 * one.error
    (50, 2, True)
    """
    runs, average = checks.integer("runs", runs), checks.choice("average", average, ("mean", "median"))
    choice = MapChoice(map_or_k, seed)
    samples, labels, mask = as_samples(x, sample_dims, missing, choice.feature_axes)
    source, rows, columns = samples
    omega, a = choice.map_for(source.shape, columns), samples.unfolding
    maps = (omega, *(replace(omega, seed=derive_seed(omega.seed, f"run {t}")) for t in range(1, runs)))

    # The two passes are those of the alternating route, and cost no more.
    goal = Goal(min(omega.k * runs, a.m, a.n), None, source.dtype)
    options = Options.of(2, omega.seed, memory, "alternating")
    route = choose_route(samples, mask, goal, options)
    summary = f"{runs} bases of {omega.k} columns, then the projection on them all"
    route = replace(route, name="averaged", summary=summary, settings=route.settings._replace(unfolding=a))
    title, algorithm = f"the {average} of {runs} ranges", partial(_average, maps, average == "median")
    u, s, w, report, *_ = truncated_svd(title, samples, mask, goal, route, options, algorithm)
    return SVDResult(u, s, w, rows, columns, Layout.of(source, labels), report)


def _average(
    maps: tuple[RandomMap, ...], median: bool, a: Matrix, goal: Goal, route: SVDRoute, options: Options
) -> Triplets:
    """With one basis Q for all runs, Qₜ Qₜᴴ = Q Pₜ Qᴴ for a small projector Pₜ, and Qᴴ A = B Vᴴ."""
    named = {f"y{t}": omega for t, omega in enumerate(maps)} | {"p": error_map(a.unfolding, options.seed)}
    sums = a.sketch(RangeSketch(a.unfolding, named), precise=True)  # no pass is left to mend any rounding
    q, v = Basis(), Basis()
    y = tall.combine([sums.pop(name) for name in list(sums)], np.eye(len(maps) * maps[0].k))
    ranges = np.split(q.extend(y), len(maps), axis=1)
    b = adjoint(v.extend(a.rmatmat(q.blocks[0], precise=True)))

    bases = [scipy.linalg.orth(c, rcond=1e-13) if q.width else c for c in ranges]
    points = np.stack([basis @ (adjoint(basis) @ b) for basis in bases])
    flat = points.reshape(len(maps), b.size)
    core = np.tensordot(median_weights(flat) if median else np.full(len(maps), 1 / len(maps)), points, 1)

    best = Approximation.of(q, core, v)
    rank = max(1, min(goal.rank, int(np.count_nonzero(best.s > 1e-13 * best.s.max(initial=0)))))
    # The average is no projection: it misses what Q misses, and part of the rest.
    missed = a.squared_norm - squared_norm(b) + squared_norm(b - core)
    trusted = accuracy.if_trusted(missed, a.squared_norm, precise=True)
    return best.triplets(rank, goal.dtype)._replace(squared_error=trusted)
