"""The truncated SVD of a preprocessed array, by each of its routes.

direct                LAPACK on the gathered matrix
gram                  the eigenvectors of Aᴴ A: Sirovich's method of snapshots
krylov, alternating   block Krylov steps from an incremental SVD, or from the randomized range finder
                      of Halko, Martinsson and Tropp; for a sparse matrix in memory, block Lanczos steps
sketch                the one-pass linear sketch of Tropp, Yurtsever, Udell and Cevher
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from daskrp._core.arrays import Array, adjoint, double, floating, squared_norm, sum_of_squares
from daskrp.engine.passes import Passes
from daskrp.engine.plan import Plan
from daskrp.engine.source import Samples
from daskrp.linalg import accuracy, tall
from daskrp.linalg.accuracy import Goal
from daskrp.linalg.blas import small_algebra
from daskrp.linalg.products import adjoint_times, times
from daskrp.linalg.solvers.krylov import (
    RANDOM_COLUMNS,
    Limits,
    TooWide,
    block_width,
    krylov_svd,
    single_suffices,
)
from daskrp.linalg.solvers.krylov_space import KrylovSpace, Triplets
from daskrp.linalg.solvers.lanczos import lanczos, lanczos_width, of_gram
from daskrp.linalg.tall import Tall, rows_of
from daskrp.maps import DenseMap, RandomMap, SparseSignMap, derive_seed
from daskrp.operators.array import ChunkedArray
from daskrp.operators.centring import range_less_fit, rows_less_fit
from daskrp.operators.matrix import Matrix
from daskrp.operators.matrix_sketches import LinearSketch, RangeSketch, error_map, random_map
from daskrp.operators.precision import is_steep
from daskrp.operators.preprocessing import Preprocessing
from daskrp.operators.statistics import Statistics
from daskrp.results import Report
from daskrp.results.factors import finish_factors, mark_missing
from daskrp.routes.request import MOST_PASSES, Options
from daskrp.routes.svd_costs import POWER_STEPS, SVDRoute, max_passes

Algorithm: TypeAlias = Callable[[Matrix, Goal, SVDRoute, Options], Triplets]


class Solution(NamedTuple):
    """A ≈ u diag(s) wᵀ, where A is the preprocessed array. What was left out has rows of NaN."""

    u: Tall
    s: Array
    w: Tall
    report: Report
    squared_norm: float
    statistics: Statistics | None


def truncated_svd(
    title: str,
    x: Samples,
    preprocessing: Preprocessing | None,
    goal: Goal,
    route: SVDRoute,
    options: Options,
    algorithm: Algorithm | None = None,
) -> Solution:
    """Run `algorithm`, or else that of the route, and find the error of its result."""
    source, settings = replace(x.source, sides=route.memory.sides), route.settings
    plan = Plan._of(title, source, route, max_passes(route, options))
    with Passes(source, route.tiles, plan) as passes:
        array = ChunkedArray(passes, preprocessing, on_workers=settings.statistics_stay)
        if settings.lead:
            array.fit()
        a = Matrix(array, settings.unfolding, settings.distributed, settings.double_columns)
        found = (algorithm or _ALGORITHMS[route.name])(a, goal, route, options)

        if np.max(found.s, initial=0) > np.finfo(floating(goal.dtype)).max:
            raise ValueError(f"the singular values are too large for {goal.dtype}; use x.astype(float)")

        # A small factor is fetched, so that it outlives the cluster.
        small = options.budget.nbytes // 4
        u, w = (np.asarray(f) if f.nbytes <= small else f for f in (found.u, found.w))
        fit = array.statistics and array.statistics.fetched(small)
        order = 1 if a.unfolding.rows == x.rows else -1  # A may be the transpose
        present, kept = (fit.present, fit.preprocessing.kept) if fit else (None, None)
        u, w = finish_factors(*(u, w)[::order], present=present, kept=kept)
        s, squared_error, estimated = found.s.astype(np.finfo(u.dtype).dtype), found.squared_error, False
        if squared_error is None:
            left, right = (u, w)[::order]
            squared_error, estimated = a.squared_error(
                left, s, right, may_read=passes.count < plan.max_passes
            )
        u, w = mark_missing(u, present), mark_missing(w, kept)

    error = accuracy.relative(squared_error, a.squared_norm)
    report = Report(error, estimated, passes.count, found.converged, options.seed, plan)
    if route.name != "sketch":
        report = report.as_projection(squared_norm(found.s), a.squared_norm)
    return Solution(u, s, w, report, a.squared_norm, fit)


def _direct(a: Matrix, goal: Goal, route: SVDRoute, options: Options) -> Triplets:
    """Gather the matrix, and truncate its full SVD."""
    matrix, dtype = a.gather(), floating(goal.dtype)
    wide = matrix.shape[0] < matrix.shape[1]  # LAPACK is faster on the tall one
    u, s, vh = np.linalg.svd(matrix.T if wide else matrix, full_matrices=False)
    rank = goal.rank_for(s, 0.0, a.squared_norm) or len(s)
    u, w = (factor[:, :rank].astype(dtype) for factor in ((vh.T, u) if wide else (u, vh.T)))
    squared_error = accuracy.if_trusted(squared_norm(s[rank:]), a.squared_norm, precise=True)
    return Triplets(a.unfolding.fold(u), s[:rank], a.unfolding.T.fold(w), squared_error, converged=True)


def _gram(a: Matrix, goal: Goal, route: SVDRoute, options: Options, precise: bool = False) -> Triplets:
    """Take V from the eigenvectors of Aᴴ A, and the rest from A V."""
    sketch, dtype = RangeSketch(a.unfolding, _error_maps(a, options), "g"), floating(goal.dtype)
    a.array.is_steep = partial(is_steep, a.unfolding, goal)
    precise = precise or not route.settings.tries_single
    g = a.sketch(sketch, precise=precise, may_repeat=max_passes(route, options) > route.passes)["g"]
    residual = (
        1e-12 if options.route == "gram" and dtype == double(dtype) else 1e-6
    )  # the values err by its square
    eigen = of_gram(g, len(g) if goal.tol else goal.rank, residual, options.seed)
    del g
    s, total, precise = eigen.s, a.squared_norm, a.array.was_precise
    wide = rank = goal.rank_for(s, 0.0 if precise else total - squared_norm(s), total) or len(s)
    # Rounding mixes the vectors whose σ² lie within ε σ₁². If that shows, A V sorts out those near the last.
    if not precise and (blur := accuracy.resolution(dtype) * s[0] ** 2) > 5e-4 * s[rank - 1] ** 2:
        wide = int(np.count_nonzero(s**2 > s[rank - 1] ** 2 - 20 * blur))
    if not precise and (
        min(len(s), rank + rank // 4 + 8) <= wide < a.unfolding.n
        or not single_suffices(s, total, rank, margin=1)
    ):
        return _gram(a, goal, route, options, precise=True)

    # Squaring blurs what lies near √ε σ₁. If that matters, V is only a very good start for the iteration.
    if s[rank - 1] <= 1e-6 * s[0] or (goal.tol or 1) < 1e-6:
        width = int(np.count_nonzero(s > 1e-6 * s[0])) * bool(goal.tol) + route.settings.width
        start = a.unfolding.T.fold(eigen.vectors(min(len(s), width)))
        return _iterate(a, goal, route, options, KrylovSpace.from_rows(start, precise=True))
    v = eigen.vectors(wide)
    del eigen
    return _from_right_vectors(a, s[:wide], v, rank, dtype, precise)


def _from_right_vectors(a: Matrix, s: Array, v: Array, rank: int, dtype: Any, precise: bool) -> Triplets:
    """Find U = A V S⁻¹, which is so nearly orthonormal that it can be kept in the `dtype` of the result.

    That halves the memory of the long side. If a few random columns show more than rounding, one Cholesky
    step mends it.
    """
    columns, v = a.unfolding.T, v * tall.phases(v)  # which spares U a change of signs
    u, w = a.matmat(columns.fold(v / s), precise=precise, dtype=dtype), v.conj()
    kept = squared_norm(s[:rank])
    if len(s) > rank or tall.departure(u) > max(20 * accuracy.resolution(dtype), 1e-12):
        r = np.linalg.cholesky(tall.inner([], u), upper=True)
        with small_algebra(len(r)):
            left, s, right = np.linalg.svd(r * s)
        u, s, w = tall.update(u, np.linalg.solve(r, left[:, :rank])), s[:rank], w @ right[:rank].T
    total = a.squared_norm
    squared_error = accuracy.if_trusted(total - (kept if precise else squared_norm(s)), total, precise)
    return Triplets(u, s, columns.fold(w).astype(dtype), squared_error, converged=True)


def _lanczos(a: Matrix, goal: Goal, route: SVDRoute, options: Options) -> Triplets:
    """Take V from Lanczos steps on Aᴴ A, and the rest from A V."""
    if not a.array.is_fitted:
        a.array.fit()
    rank, settings, fold = goal.rank, route.settings, a.unfolding.T.fold
    steps = settings.most_passes - 3 * MOST_PASSES  # the rest is for wide blocks
    limits = Limits(lanczos_width(rank), settings.lanczos, steps, True, options.seed)
    ritz = lanczos(lambda v: rows_of(a.gram_times(fold(v.copy()))), a.shape[1], goal.dtype, rank, limits)
    if not ritz.converged or ritz.s[rank - 1] <= 1e-5 * ritz.s[0]:  # wide blocks find copies and tiny values
        return _krylov(a, goal, replace(route, settings=settings._replace(lanczos=0)), options)
    found = _from_right_vectors(
        a, ritz.s[:rank], ritz.vectors(rank), rank, floating(goal.dtype), precise=True
    )
    asked = a.array.preprocessing
    if asked and asked.centre and a.unfolding.rows != asked.rows:  # the scores must be Aᴴ U, exactly
        space = KrylovSpace.from_range(found.u, precise=True)
        space.add_adjoint_product(a.rmatmat(space.next_q(), precise=True), fused=False)
        found = space.history[-1].triplets(goal.rank, goal.dtype)
        rest = accuracy.if_trusted(a.squared_norm - squared_norm(found.s), a.squared_norm, precise=True)
        found = found._replace(squared_error=rest, converged=True)
    return found


def _krylov(a: Matrix, goal: Goal, route: SVDRoute, options: Options) -> Triplets:
    """Sketch the range of A with a Khatri-Rao map, and refine it by block Krylov steps."""
    if route.settings.lanczos:
        return _lanczos(a, goal, route, options)
    if route.settings.sketch_width:
        return _iterate(a, goal, route, options, _after_power_steps(a, goal, route, options.seed))
    if route.settings.truncation:
        return _incremental(a, goal, route, options)
    maps = {"y": random_map(a.unfolding, route.settings.width, options.seed, "range")}
    sketch = RangeSketch(a.unfolding, maps | _error_maps(a, options), "w" if route.name == "krylov" else None)
    sums = _first_pass(a, sketch, goal, route, options)
    space = KrylovSpace.from_range(
        sums.pop("y"), sums.pop("w", None), precise=a.array.was_precise, noise=a.noise
    )
    return _iterate(a, goal, route, options, space)


def _first_pass(
    a: Matrix, sketch: RangeSketch, goal: Goal, route: SVDRoute, options: Options
) -> dict[str, Any]:
    """Even this needs double precision for a fine goal, or if no pass can follow to mend it."""
    most = max_passes(route, options)
    precise = most == route.settings.lead + 1 or (goal.tol or 1) < 2 * accuracy.SINGLE_ERROR
    return a.sketch(sketch, precise=precise, may_repeat=most > route.least_passes)


def _incremental(a: Matrix, goal: Goal, route: SVDRoute, options: Options) -> Triplets:
    """Spend the first pass on an incremental SVD, whose right vectors are so good that one more may do.

    It can drop for good a direction that is weak in every row block, so a few random columns go with it.
    """
    truncation, columns = route.settings.truncation, a.unfolding.T
    assert truncation
    maps = (
        {} if truncation.with_left else {"y": random_map(a.unfolding, RANDOM_COLUMNS, options.seed, "range")}
    )
    sketch = RangeSketch(a.unfolding, maps | _error_maps(a, options), "w" if maps else None, truncation)
    sums = _first_pass(a, sketch, goal, route, options)
    found, fit = sums.pop("svd").truncated(), a.array.statistics
    own = fit if fit and fit.preprocessing.rows == a.unfolding.rows else None
    unfitted = own if own and own.preprocessing.regressors and a.centred_afterwards else None
    if truncation.with_left:  # no pass follows, and B = Uᴴ A is as good as a product
        u = found.left(own.present if own else np.ones(columns.sample_shape, bool))
        w = columns.fold(adjoint(found.stack[0]))
        u, w = range_less_fit(unfitted, u, w) if unfitted else (u, w)
        return _iterate(
            a,
            goal,
            route,
            options,
            KrylovSpace.from_range(u, w, precise=True, noise=a.noise * bool(unfitted)),
        )

    b, s, lost = found.stack[0], found.s, found.lost
    if unfitted:
        b, s = rows_less_fit(unfitted, b, s)
        lost = max(0.0, a.squared_norm - squared_norm(s))
    total = lost + squared_norm(s)
    rank = goal.rank_for(s, lost, total) or len(s)
    if block_width(rank) > route.settings.widest:
        return _by_gram(a, goal, route, options)
    width = max(route.settings.width, min(block_width(rank), route.settings.most_width // 2) * bool(goal.tol))
    guess = columns.fold(adjoint(b[: width - RANDOM_COLUMNS]))
    precise = a.array.was_precise or not single_suffices(s, total, rank, margin=2)
    if a.array.was_precise or (not precise and a.noise < 1e-7):
        space = KrylovSpace.from_range(sums.pop("y"), sums.pop("w"), precise=precise, noise=a.noise)
    else:  # the first products are too coarse to keep, but still give directions
        space = KrylovSpace.from_rows(sums.pop("w"), precise=precise)
    space.add_guess(guess)
    del found, b, guess
    return _iterate(a, goal, replace(route, settings=route.settings._replace(width=width)), options, space)


def _after_power_steps(a: Matrix, goal: Goal, route: SVDRoute, seed: int) -> KrylovSpace:
    """Begin from power steps on a sketch B = A S of a few thousand columns, in place of products with A.

    Cutting B to its leading vectors would drop for good one that S happens to weaken. Power steps from a
    random start only give it less weight, so the iteration on A can still find it.
    """
    width, shape = route.settings.width, a.unfolding.sample_shape
    sparse = SparseSignMap(shape, route.settings.sketch_width, derive_seed(seed, "surrogate"), nonzeros=3)
    sketch = RangeSketch(a.unfolding, {"b": sparse}, whole_rows=True)
    b = rows_of(a.sketch(sketch, precise=False, may_repeat=True, dtype=a.array.dtype(precise=False))["b"])
    dtype = (double if a.array.was_precise else floating)(goal.dtype)
    b = b if b.dtype == dtype else tall.scale(b, 1.0, dtype)
    z = DenseMap(b.shape[1], width, seed=derive_seed(seed, "range"), entries="gaussian").matrix()
    for _ in range(POWER_STEPS):
        w = tall.summarize(b, apply=partial(_power_step, z.astype(dtype)), merge=np.add)
        with small_algebra(width):
            z = np.linalg.qr(w).Q
    y = tall.rowwise(b, apply=partial(times, v=z, dtype=dtype), width=z.shape[1], dtype=dtype)
    space = KrylovSpace.from_range(a.unfolding.fold(y), precise=a.array.was_precise)
    space.sketch_squared_norm = sum_of_squares(b, dtype)
    return space


def _power_step(z: Array, rows: Array) -> Array:
    return adjoint_times(rows, times(rows, z, z.dtype), z.dtype)


def _iterate(a: Matrix, goal: Goal, route: SVDRoute, options: Options, space: KrylovSpace) -> Triplets:
    settings, asked = route.settings, a.array.preprocessing
    left = options.iteration_limit(settings.most_passes) - a.array.passes.count
    limits = Limits(
        settings.width, settings.most_width, left, route.name == "krylov", options.seed, settings.widest
    )
    # The scores of a PCA must be what projecting the data on the components gives.
    forward = a.unfolding.rows == asked.rows if asked and asked.centre else None
    try:
        return krylov_svd(a, goal, space, limits, forward)
    except TooWide:
        return _by_gram(a, goal, route, options)


def _by_gram(a: Matrix, goal: Goal, route: SVDRoute, options: Options) -> Triplets:
    """Go over to the Gram matrix, since the rank for a `tol` has turned out to be high."""
    return _gram(a, goal, replace(route, settings=route.settings._replace(widest=math.inf)), options)


def _sketch(a: Matrix, goal: Goal, route: SVDRoute, options: Options) -> Triplets:
    """Recover the triplets from a linear sketch, and truncate last.

    This is no projection of A, so ‖A‖² - Σσ² is not its error.
    """
    sketch, rank = LinearSketch.of(a.unfolding, route.settings.width, options.seed), goal.rank
    best = sketch.recover(a.sketch(sketch, precise=True))
    if goal.tol is not None:
        u, s, w, *_ = best.triplets(max(1, min(rank, len(best.s))), goal.dtype)
        errors = np.array([error.upper for error in a.estimate(u, s, w)])
        rank = goal.lowest_rank(errors, a.squared_norm) or max(1, int(errors.argmin()))
    return best.triplets(rank, goal.dtype)


def _error_maps(a: Matrix, options: Options) -> dict[str, RandomMap]:
    """Under a pass limit, none may be left to measure a tiny error; a sketch in the first covers that."""
    return {} if options.passes is None else {"p": error_map(a.unfolding, options.seed)}


_ALGORITHMS: dict[str, Algorithm] = {
    "direct": _direct,
    "gram": _gram,
    "krylov": _krylov,
    "alternating": _krylov,
    "sketch": _sketch,
}
