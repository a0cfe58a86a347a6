"""The range finder with variance reduction: Algorithm 10 of Sun, Guo, Tropp and Udell."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from daskrp._core import checks
from daskrp._core.arrays import Array, Offset, adjoint, squared_norm
from daskrp.decompositions import accuracy
from daskrp.decompositions.svd.job import Job
from daskrp.decompositions.svd.matrix import Matrix
from daskrp.decompositions.svd.methods import Triplets, triplets
from daskrp.decompositions.svd.solve import as_result, solve
from daskrp.labels.view import Dims
from daskrp.linalg.basis import Basis
from daskrp.linalg.krylov import Approximation
from daskrp.linalg.median import median_weights
from daskrp.linalg.sparse import Block
from daskrp.maps import RandomMap, derive_seed
from daskrp.maps.choice import MapChoice
from daskrp.results import SVDResult
from daskrp.sketches.matrix import ErrorProbe, RangeRecipe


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
    source, labels, split, policy = Job.inspect(x, sample_dims, missing, choice.feature_axes)
    omega = choice.map_for(split.shape, split.columns)
    maps = (omega, *(replace(omega, seed=derive_seed(omega.seed, f"run {t}")) for t in range(1, runs)))

    # The two passes are those of the alternating route, and cost no more.
    rank, title = min(omega.k * runs, split.m, split.n), f"the {average} of {runs} ranges"
    job = Job.planned(source, labels, split, policy, rank, None, 2, omega.seed, memory, "alternating", title)
    summary = f"{runs} bases of {omega.k} columns, then the projection on them all"
    job = replace(job, route=replace(job.route, name="averaged", summary=summary, split=split))
    return as_result(job, solve(job, method=partial(_average, maps, average == "median")))


def _average(maps: tuple[RandomMap, ...], median: bool, a: Matrix, job: Job) -> Triplets:
    """With one basis Q for all runs, Qₜ Qₜᴴ = Q Pₜ Qᴴ for a small projector Pₜ, and Qᴴ A = B Vᴴ."""
    a.sweeper.precise = True  # no pass is left to mend the rounding of the first
    recipe = _Ranges(a.split, len(maps) * maps[0].k, job.seed, False, ErrorProbe(a.split, job.seed), maps)
    q, v = Basis(), Basis()
    ranges = np.split(q.extend(a.sketch(recipe)["y"]), len(maps), axis=1)
    b = adjoint(v.extend(a.adjoint_times(q.blocks[0]) if q.width else a.no_columns()))

    bases = [scipy.linalg.orth(c, rcond=1e-13) if q.width else c for c in ranges]
    points = np.stack([basis @ (adjoint(basis) @ b) for basis in bases])
    flat = points.reshape(len(maps), b.size)
    core = np.tensordot(median_weights(flat) if median else np.full(len(maps), 1 / len(maps)), points, 1)

    best = Approximation.of(q, core, v)
    rank = max(1, min(job.goal.rank, int(np.count_nonzero(best.s > 1e-13 * best.s.max(initial=0)))))
    # The average is no projection: it misses what Q misses, and part of the rest.
    missed = a.energy - squared_norm(b) + squared_norm(b - core)
    found = triplets(a, job, best, rank, precise=True, converged=False)
    return found._replace(squared_error=accuracy.if_trusted(missed, a.energy, precise=True))


@dataclass(frozen=True)
class _Ranges(RangeRecipe):
    """Y = A [Ω₁ … Ω_T]."""

    maps: tuple[RandomMap, ...]

    def __call__(self, block: Block, offset: Offset, dtype: Any) -> dict[str, Array]:
        assert self.probe
        a = self.split.matrix(block)
        y = np.hstack([self.split.sample(a, block, offset, omega, dtype) for omega in self.maps])
        return {"y": self.split.by_rows(y, block), "p": self.probe.term(a, block, offset, dtype)}
