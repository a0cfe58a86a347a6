"""The algorithm of each route, from the matrix to its leading triplets."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from daskrp._core.arrays import Array, double, floating, squared_norm, sum_of_squares
from daskrp.decompositions import accuracy
from daskrp.decompositions.svd.iteration import Iteration
from daskrp.decompositions.svd.job import Job
from daskrp.decompositions.svd.matrix import Matrix
from daskrp.decompositions.svd.routes import POWER_STEPS
from daskrp.linalg import tall
from daskrp.linalg.blas import small_algebra
from daskrp.linalg.krylov import Approximation, KrylovSpace
from daskrp.linalg.products import adjoint_times, times
from daskrp.linalg.tall import Tall
from daskrp.linalg.tensor import roots
from daskrp.maps import DenseMap, derive_seed
from daskrp.maps.comb import Comb
from daskrp.sketches.matrix import ErrorProbe, LinearRecipe, RangeRecipe


class Triplets(NamedTuple):
    """A ≈ u diag(s) wᵀ, with u and w in the dtype of the result. An unknown squared error is None."""

    u: Tall
    s: Array
    w: Tall
    squared_error: float | None
    converged: bool


def direct(a: Matrix, job: Job) -> Triplets:
    """Gather the matrix, and truncate its full SVD."""
    matrix, dtype = a.gather(), floating(job.source.dtype)
    wide = matrix.shape[0] < matrix.shape[1]  # LAPACK is faster on the tall one
    u, s, vh = np.linalg.svd(matrix.T if wide else matrix, full_matrices=False)
    u, w = (vh.T, u) if wide else (u, vh.T)
    rank = job.goal.rank_for(s, 0.0, a.energy) or len(s)
    u, w = (
        a.split.unflatten(u[:, :rank].astype(dtype)),
        a.split.transposed.unflatten(w[:, :rank].astype(dtype)),
    )
    return Triplets(u, s[:rank], w, accuracy.if_trusted(squared_norm(s[rank:]), a.energy, precise=True), True)


def gram(a: Matrix, job: Job) -> Triplets:
    """Take V from the eigenvectors of Aᴴ A, and the rest from A V."""
    g, goal, n = a.gram(_probe(a, job)), job.goal, a.split.n
    s, vectors = roots(g, n if goal.tol else goal.rank)
    rank = goal.rank_for(s, 0.0, a.energy) or n

    # Squaring blurs what lies near √ε σ₁. If that matters, V is only a very good start for the iteration.
    if s[rank - 1] <= 1e-6 * s[0] or (goal.tol or 1) < 1e-6:
        if not goal.tol:
            s, vectors = roots(g, min(n, job.route.width))
        width = min(len(s), np.count_nonzero(s > 1e-6 * s[0]) + job.route.width)
        space = KrylovSpace.from_rows(a.split.transposed.unflatten(vectors[:, :width]))
        return _iterate(a, job, Iteration(a, job, space, fused=False))

    # A V S⁻¹ is so nearly orthonormal that it can be kept in the dtype of the result, which halves the
    # memory of the long side. One Cholesky step then makes it orthonormal to rounding.
    dtype, s, v = floating(job.source.dtype), s[:rank], vectors[:, :rank]
    y = a.rounded_times(a.split.transposed.unflatten(v / s), dtype)
    r = np.linalg.cholesky(tall.inner([], y), upper=True)
    left, refined, right = np.linalg.svd(r * s)
    u = tall.combine([y], np.linalg.solve(r, left), dtype)
    w = a.split.transposed.unflatten(v.conj() @ right.T).astype(dtype)
    return Triplets(u, refined, w, accuracy.if_trusted(a.energy - squared_norm(s), a.energy, True), True)


def krylov(a: Matrix, job: Job) -> Triplets:
    """Sketch the range of A with a Khatri-Rao map, and refine it by block Krylov steps."""
    if job.route.surrogate:
        return _from_surrogate(a, job)
    fused = job.route.name == "krylov"
    sums = a.sketch(RangeRecipe(a.split, job.route.width, job.seed, fused, _probe(a, job)))
    space = KrylovSpace(a.sweeper.was_precise)
    space.weakest = max(space.weakest, min(0.1, math.sqrt(a.noise)))
    iteration = Iteration(a, job, space, fused)
    iteration.start(sums.pop("y"), sums.pop("w", None))
    return _iterate(a, job, iteration)


def _from_surrogate(a: Matrix, job: Job) -> Triplets:
    """Start the iteration from power steps on a narrow copy B = A S, in place of products with A.

    Cutting B to its leading vectors would drop for good one that S happens to weaken. Power steps from a
    random start only give it less weight, so the iteration on A can still find it.
    """
    b = a.surrogate(Comb(a.split.n, job.route.surrogate, derive_seed(job.seed, "surrogate")))
    space = KrylovSpace(a.sweeper.was_precise)
    dtype = double(b.dtype) if space.precise else floating(job.source.dtype)
    b = b if b.dtype == dtype else tall.scale(b, 1.0, dtype)
    omega = DenseMap(b.shape[1], job.route.width, seed=derive_seed(job.seed, "range"), entries="gaussian")
    z = omega.matrix()
    for _ in range(POWER_STEPS):
        w = tall.summarize(b, apply=partial(_power_step, z.astype(dtype)), merge=np.add)
        with small_algebra(job.route.width):
            z = np.linalg.qr(w).Q
    y = tall.rowwise(b, apply=partial(times, v=z, dtype=dtype), width=z.shape[1], dtype=dtype)
    squares = sum_of_squares(b, dtype)
    del b
    iteration = Iteration(a, job, space, fused=True)
    iteration.start(a.split.unflatten(y), None, squares)
    return _iterate(a, job, iteration)


def _power_step(z: Array, rows: Array) -> Array:
    return adjoint_times(rows, times(rows, z, z.dtype), z.dtype)


def sketch(a: Matrix, job: Job) -> Triplets:
    """Recover the triplets from a linear sketch, and truncate last."""
    recipe = LinearRecipe(a.split, job.route.width, job.seed, ErrorProbe(a.split, job.seed))
    best, rank = recipe.recover(a.sketch(recipe)), job.goal.rank
    if job.goal.tol is not None:
        most = max(1, min(rank, len(best.s)))
        whole = triplets(a, job, best, most, precise=True, converged=False)
        errors = np.array([error.upper for error in a.estimate(whole.u, whole.s, whole.w)])
        rank = job.goal.lowest_rank(errors, a.energy) or max(1, int(errors.argmin()))
    # This approximation is no projection of A, so ‖A‖² - Σσ² is not its error.
    return triplets(a, job, best, rank, precise=True, converged=False)._replace(squared_error=None)


Method: TypeAlias = Callable[[Matrix, Job], Triplets]

ROUTES: dict[str, Method] = {
    "direct": direct,
    "gram": gram,
    "krylov": krylov,
    "alternating": krylov,
    "sketch": sketch,
}


def _probe(a: Matrix, job: Job) -> ErrorProbe | None:
    """Under a pass limit, none may be left to measure a tiny error; a probe in the first pass covers that."""
    return None if job.passes is None else ErrorProbe(a.split, job.seed)


def _iterate(a: Matrix, job: Job, iteration: Iteration) -> Triplets:
    best, rank, converged = iteration.run()
    if job.centres:  # scores must be what projecting the data on the components gives
        best = iteration.one_sided(best, rank, forward=a.split == job.split)
    return triplets(a, job, best, rank, iteration.space.precise, converged)


def triplets(a: Matrix, job: Job, best: Approximation, rank: int, precise: bool, converged: bool) -> Triplets:
    """Return the leading `rank` triplets of a projection of A."""
    dtype, s = floating(job.source.dtype), best.values(rank)
    u, v = best.vectors(rank, dtype)
    w = tall.scale(v, 1.0, dtype, conjugate=True) if dtype.kind == "c" else v
    return Triplets(u, s, w, accuracy.if_trusted(a.energy - squared_norm(s), a.energy, precise), converged)
